// The test scene #floor: the first image on a receding floor, drawn by the code that an export carries.

const FLOOR_SIZE = [512, 256];

// Between sRGB codes from 0 to 255, and light from 0 to 1.
const LIGHT = Float32Array.from({ length: 256 }, (_, code) =>
  (code <= 10 ? code / 255 / 12.92 : ((code / 255 + 0.055) / 1.055) ** 2.4));
const fromLight = (light) => 255 * (light <= 0.0031308 ? 12.92 * light : 1.055 * light ** (1 / 2.4) - 0.055);

function settleFloor(textures, image) {
  textures.surface(image); // now, since the cache must not change during the feedback's pass
  while (!textures.tiles.settled) {
    textures.feedback.pass(FLOOR_SIZE, ({ scale, shift }) => {
      useSampling("floor", "feedback", textures, image, { grid: [...scale, ...shift] });
      gl.drawArrays(gl.TRIANGLES, 0, 3);
    }, { wait: true });
    textures.tiles.update(FLOOR_SIZE[0] * FLOOR_SIZE[1]);
  }
}

// Puts the mean of some frames on the canvas. Colour is averaged as the image's mip levels are.
function showMean(frames, asLight, draw) {
  const [width, height] = FLOOR_SIZE, pixels = new Uint8Array(4 * width * height), sums = new Float32Array(pixels.length);
  for (let frame = 0; frame < frames; frame++) {
    draw(frame);
    gl.readPixels(0, 0, width, height, gl.RGBA, gl.UNSIGNED_BYTE, pixels);
    for (let n = 0; n < sums.length; n++) sums[n] += asLight ? LIGHT[pixels[n]] : pixels[n];
  }
  sums.forEach((sum, n) => { pixels[n] = (asLight ? fromLight(sum / frames) : sum / frames) + 0.5; });
  attached(gl, gl.READ_FRAMEBUFFER, unfilteredTexture(pixels, width, height), 0);
  gl.blitFramebuffer(0, 0, width, height, 0, 0, width, height, gl.COLOR_BUFFER_BIT, gl.NEAREST);
  gl.bindFramebuffer(gl.READ_FRAMEBUFFER, null);
}

async function drawFloor(settings) {
  const asked = settings.get("sampling") ?? "anisotropic", frames = Number(settings.get("frames") ?? 1);
  if (!["anisotropic", "stochastic", "cached"].includes(asked)) {
    throw new Error("The sampling must be anisotropic, stochastic or cached.");
  }
  if (!Number.isInteger(frames) || frames < 1) throw new Error("The frames must be a whole number, from 1.");
  const textures = await EpitomeTextures.load(gl, filesOf(data.levels.at(-1)), { linear: false, only: [0] });
  const [image] = textures.images, sampling = asked === "anisotropic" && isCompact(image) ? "cached" : asked;
  const [width, height] = FLOOR_SIZE;
  Object.assign(gl.canvas, { width, height });
  gl.canvas.style.width = `${width / devicePixelRatio}px`;
  if (sampling === "cached") settleFloor(textures, image);
  showMean(frames, image.light, (frame) => {
    useSampling("floor", sampling, textures, image, { grid: [1, 1, 0, 0], frame });
    fill([0, 0, width, height]);
  });
  Object.assign(document.body.dataset, { state: "drawn", bytes: textures.bytes });
}
