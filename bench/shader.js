
// Runs inside the viewer's page, for shader.py.

const SIDE = 256;
// Counts in the shader's own text, so that the figures cannot drift from it.
const COUNTING = `
highp vec4 fetches = vec4(0.0);
highp vec4 counted(highp sampler2D of, ivec2 at, int lod) { fetches.x++; return texelFetch(of, at, lod); }
highp vec4 counted(highp sampler2DArray of, ivec3 at, int lod) { fetches.y++; return texelFetch(of, at, lod); }
highp vec4 counted(highp sampler2DArray of, highp vec3 at, highp float lod) {
    fetches.y++;
    return textureLod(of, at, lod);
}
#define texelFetch counted
#define textureLod counted
`;

// The image is turned, so that samples fall anywhere between texels, and mirrored beyond its edge.
function program(call, head = "", result = "value") {
  const { epitome } = data.shaders;
  data.shaders.bench = `
    uniform highp sampler2D original;
    uniform float lod;
    void main() {
        vec2 size = vec2(epitomeImage(0).size), at = mat2(0.96, 0.28, -0.28, 0.96) * inPane() * exp2(lod) + 0.4 * size;
        vec2 uv = 1.0 - abs(1.0 - mod(at / size, 2.0));
        vec4 value = ${call};
        colour = ${result};
    }`;
  data.shaders.epitome = `precision highp float;\nprecision highp int;\n${head}${epitome}`;
  const made = new Program("bench");
  data.shaders.epitome = epitome;
  return made;
}

window.measure = async (cases) => {
  const { images: [image], atlases: [atlas] } = data.levels[0], pixels = new Uint8Array(4 * SIDE * SIDE);
  for (const upload of [await prepareAtlas(atlas), await prepareOriginal(data.originals[0], image)]) upload();
  Object.assign(gl.canvas, { width: SIDE, height: SIDE });
  function draw(drawing, lod, frames) {
    const start = performance.now();
    for (let n = 0; n < frames; n++) drawing.draw([0, 0, SIDE, SIDE], { image, atlas }, { lod: [lod] });
    gl.readPixels(0, 0, SIDE, SIDE, gl.RGBA, gl.UNSIGNED_BYTE, pixels);
    return performance.now() - start;
  }
  function frameTime(drawing, lod) {
    let frames = 1;
    draw(drawing, lod, 1); // compiles it
    while (draw(drawing, lod, frames) < 100) frames *= 2;
    return Math.min(...[0, 1, 2, 3].map(() => draw(drawing, lod, frames))) / frames;
  }
  const plain = program("textureLod(original, uv, lod)"), programs = {};
  const rows = cases.map(([call, lod]) => {
    programs[call] ??= [program(call), program(call, COUNTING, "vec4(fetches.xy / 255.0, value.zw)")];
    draw(programs[call][1], lod, 1);
    const means = [0, 1].map((channel) => pixels.reduce((sum, v, n) => sum + (n % 4 === channel) * v, 0) / SIDE ** 2);
    return [...means, frameTime(programs[call][0], lod) / frameTime(plain, lod)];
  });
  const renderer = gl.getParameter(gl.getExtension("WEBGL_debug_renderer_info").UNMASKED_RENDERER_WEBGL);
  return JSON.stringify([renderer, ...rows]);
};
