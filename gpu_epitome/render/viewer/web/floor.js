// The test scene #floor: the first image on a receding floor, drawn by the code that an export carries.

const FLOOR_SIZE = [512, 256], FLOOR_TAPS = 8;

// One of the page's levels, in the form that the runtime's `openExport` gives.
const filesOf = (level) => ({
  manifest: level,
  shader: async (batch) => level.baked[`baked-${batch.shader}.glsl`],
  map: (atlas) => inflate(atlas.map, Uint32Array),
  pages: async (atlas) => (atlas.texture !== "raw" && canSample(atlas.texture)
    ? { blocks: await inflate(atlas.blocks) }
    : { samples: await inflate(atlas.texels, atlas.depth === 16 ? Uint16Array : Uint8Array) }),
});

function floorProgram({ batch, index, layer }, sampling) {
  const { declarations, textures } = runtime.glslBindings(batch), { prefix } = batch;
  const footprint = `${textures}, ${index}, uv, dFdx(uv), dFdy(uv)`;
  const call = {
    stochastic: `${prefix}Stochastic(${footprint}, ${prefix}Random(ivec2(gl_FragCoord.xy), frame)).layer${layer}`,
    anisotropic: `${prefix}Anisotropic(${footprint}, ${FLOOR_TAPS}).layer${layer}`,
    cached: "texture(cached, uv)",
  }[sampling];
  if (typeof call !== "string") throw new Error("The sampling must be anisotropic, stochastic or cached.");
  return runtime.fillingProgram(gl, `${batch.source}${declarations}
    uniform highp sampler2D cached;
    uniform int frame;
    out vec4 colour;
    void main() {
      vec2 uv = vec2((gl_FragCoord.x - 256.0) / 4.0, 128.0) / (256.0 - gl_FragCoord.y + 16.0);
      colour = ${call};
    }`);
}

// Puts the mean of some frames on the canvas. Colour is averaged as the image's mip levels are.
function showMean(frames, asLight, draw) {
  const pixels = new Uint8Array(4 * FLOOR_SIZE[0] * FLOOR_SIZE[1]), sums = new Float32Array(pixels.length);
  for (let frame = 0; frame < frames; frame++) {
    draw(frame);
    gl.readPixels(0, 0, ...FLOOR_SIZE, gl.RGBA, gl.UNSIGNED_BYTE, pixels);
    for (let n = 0; n < sums.length; n++) sums[n] += asLight ? LIGHT[pixels[n]] : pixels[n];
  }
  sums.forEach((sum, n) => { pixels[n] = (asLight ? fromLight(sum / frames) : sum / frames) + 0.5; });
  gl.bindTexture(gl.TEXTURE_2D, gl.createTexture());
  gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA8, ...FLOOR_SIZE, 0, gl.RGBA, gl.UNSIGNED_BYTE, pixels);
  gl.bindFramebuffer(gl.READ_FRAMEBUFFER, gl.createFramebuffer());
  gl.framebufferTexture2D(gl.READ_FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.TEXTURE_2D, gl.getParameter(gl.TEXTURE_BINDING_2D), 0);
  gl.blitFramebuffer(0, 0, ...FLOOR_SIZE, 0, 0, ...FLOOR_SIZE, gl.COLOR_BUFFER_BIT, gl.NEAREST);
  gl.bindFramebuffer(gl.READ_FRAMEBUFFER, null);
}

async function drawFloor(settings) {
  const sampling = settings.get("sampling") ?? "anisotropic", frames = Number(settings.get("frames") ?? 1);
  if (!Number.isInteger(frames) || frames < 1) throw new Error("The frames must be a whole number, from 1.");
  const options = { budget: Infinity, linear: false, only: [0] };
  const textures = await runtime.EpitomeTextures.load(gl, filesOf(data.levels.at(-1)), options);
  const [image] = textures.images, program = floorProgram(image, sampling), [width, height] = FLOOR_SIZE;
  Object.assign(gl.canvas, { width, height }).style.width = `${width / devicePixelRatio}px`;
  if (sampling === "cached") textures.cache.want(image, 0);
  textures.cache.update();
  gl.useProgram(program);
  const unit = textures.bind(program, image.batch);
  gl.activeTexture(gl.TEXTURE0 + unit);
  gl.bindTexture(gl.TEXTURE_2D, textures.cache.get(image)?.texture ?? null);
  gl.uniform1i(gl.getUniformLocation(program, "cached"), unit);
  gl.viewport(0, 0, width, height);
  showMean(frames, Boolean(image.compact) && image.kind === "color", (frame) => {
    gl.uniform1i(gl.getUniformLocation(program, "frame"), frame);
    gl.drawArrays(gl.TRIANGLES, 0, 3);
  });
  Object.assign(document.body.dataset, { state: "drawn", bytes: textures.bytes });
}
