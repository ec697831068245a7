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
  const footprint = `${textures}, ${index}, uv, across, down`, decoder = batch.source + declarations;
  const random = `${prefix}Random(ivec2(gl_FragCoord.xy), frame)`;
  const [source, call] = {
    stochastic: [decoder, `${prefix}Stochastic(${footprint}, ${random}).layer${layer}`],
    anisotropic: [decoder, `${prefix}Anisotropic(${footprint}, ${FLOOR_TAPS}).layer${layer}`],
    cached: [runtime.TILES_GLSL, "epitomeCached(epitomeSpot(uv, across, down), 0)"],
    feedback: [runtime.TILES_GLSL, "epitomeFeedback(epitomeSpot(uv, across, down))"],
  }[sampling];
  return runtime.fillingProgram(gl, `${source}
    uniform vec4 grid; // the scale and the shift of the pixels
    uniform int frame;
    out vec4 colour;
    void main() {
      vec2 pixel = (gl_FragCoord.xy + grid.zw) / grid.xy;
      vec2 uv = vec2((pixel.x - 256.0) / 4.0, 128.0) / (256.0 - pixel.y + 16.0);
      vec2 across = dFdx(uv) * grid.x, down = dFdy(uv) * grid.y;
      colour = ${call};
    }`);
}

function useFloor(program, { scale, shift }) {
  gl.useProgram(program);
  gl.uniform4f(gl.getUniformLocation(program, "grid"), ...scale, ...shift);
}

function settleFloor(textures, image) {
  const program = floorProgram(image, "feedback"), surface = textures.surface(image);
  while (!textures.tiles.settled) {
    textures.feedback.pass(FLOOR_SIZE, (grid) => {
      useFloor(program, grid);
      textures.bindSurface(program, surface, 0, { isFeedback: true });
      gl.drawArrays(gl.TRIANGLES, 0, 3);
    }, { wait: true });
    textures.tiles.update(FLOOR_SIZE[0] * FLOOR_SIZE[1]);
  }
  return surface;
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
  const asked = settings.get("sampling") ?? "anisotropic", frames = Number(settings.get("frames") ?? 1);
  if (!["anisotropic", "stochastic", "cached"].includes(asked)) {
    throw new Error("The sampling must be anisotropic, stochastic or cached.");
  }
  if (!Number.isInteger(frames) || frames < 1) throw new Error("The frames must be a whole number, from 1.");
  const textures = await runtime.EpitomeTextures.load(gl, filesOf(data.levels.at(-1)), { linear: false, only: [0] });
  const [image] = textures.images, sampling = asked === "anisotropic" && runtime.isCompact(image) ? "cached" : asked;
  const program = floorProgram(image, sampling), [width, height] = FLOOR_SIZE;
  Object.assign(gl.canvas, { width, height }).style.width = `${width / devicePixelRatio}px`;
  const surface = sampling === "cached" && settleFloor(textures, image);
  useFloor(program, { scale: [1, 1], shift: [0, 0] });
  if (surface) textures.bindSurface(program, surface);
  else textures.bind(program, image.batch);
  gl.viewport(0, 0, width, height);
  showMean(frames, image.light, (frame) => {
    gl.uniform1i(gl.getUniformLocation(program, "frame"), frame);
    gl.drawArrays(gl.TRIANGLES, 0, 3);
  });
  Object.assign(document.body.dataset, { state: "drawn", bytes: textures.bytes });
}
