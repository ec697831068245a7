// The scene's ways to sample. Trilinear is the export's general shader; the others are its baked one and its runtime.

const MOST_TAPS = 8; // of the anisotropic way
const AVERAGED_FRAMES = 16; // of the stochastic way, while nothing moves
// On the cache's slider, in bytes. With the last, it follows the screen alone.
const BUDGETS = [...Array.from({ length: 17 }, (_, n) => Math.round(25e4 * Math.SQRT2 ** n)), Infinity];

const WAYS = {
  trilinear: {
    name: "Trilinear",
    caption: "Trilinear: two mip levels are blended, which blurs what is seen at an angle.",
  },
  anisotropic: {
    name: "Anisotropic",
    caption: `Anisotropic: up to ${MOST_TAPS} samples along each pixel's footprint keep the distance sharp.`,
  },
  stochastic: {
    name: "Stochastic",
    caption: "Stochastic: one random texel for each pixel. Temporal anti-aliasing averages the noise away; " +
      `pause to see the mean of ${AVERAGED_FRAMES} frames.`,
  },
  cached: {
    name: "Cached",
    caption: "Cached: only the tiles in sight are decoded, into a cache whose size follows the screen, however many " +
      "images there are.",
  },
};

function whyNotWay(way, { picture, textures, image }) {
  if (way === "trilinear") return "";
  if (picture) return "It draws only the Result";
  if (way === "anisotropic" && runtime.isCompact(image)) return "For the compact form, the cache does this";
  return textures.includes(null) ? "This browser cannot hold all of the file's textures" : "";
}

const bakedTextures = remembered((level) => runtime.EpitomeTextures.load(gl, filesOf(level), { linear: false }));

// programsAfter(source)(sampled) is way.glsl after that source, with `sampled` as an expression of uv, across and down.
const programsAfter = remembered((source) => remembered((sampled, declarations = "") => {
  const { common, surface, way } = data.shaders;
  return new Program(source + declarations + common + surface + way.replace("SAMPLED", sampled));
}));

const bareWallProgram = () => programsAfter("")("BARE_WALL");

const feedbackProgram = remembered(() => {
  const { common, surface, feedback } = data.shaders;
  return new Program(runtime.TILES_GLSL + common + surface + feedback);
});

// Makes ready to draw one of the runtime's images.
function useWay(way, textures, image, values) {
  if (way === "cached") {
    const program = programsAfter(runtime.TILES_GLSL)("epitomeCached(epitomeSpot(uv, across, down), 0)");
    const surface = textures.surface(image);
    textures.bindSurface(program.program, surface, program.use(values));
    return;
  }
  const { batch, index, layer } = image;
  const bindings = runtime.glslBindings(batch), footprint = `${bindings.textures}, index, uv, across, down`;
  const call = way === "stochastic"
    ? `Stochastic(${footprint}, ${batch.prefix}Random(ivec2(gl_FragCoord.xy), frame))`
    : `Anisotropic(${footprint}, ${MOST_TAPS})`;
  const program = programsAfter(batch.source)(`${batch.prefix}${call}.layer${layer}`, bindings.declarations);
  textures.bind(program.program, batch, program.use({ ...values, index }));
}

// Draws the feedback of these surfaces, and lets the cache decode some of what is missing.
function fillTiles(textures, surfaces, { width, height }) {
  const cached = surfaces.map(({ image }) => image && textures.surface(textures.images[image.number]));
  const program = feedbackProgram(), any = cached.find(Boolean);
  textures.feedback.pass([width, height], ({ size, scale, shift }) => {
    gl.enable(gl.SCISSOR_TEST);
    (any ? surfaces : []).forEach(({ matrix, bounds, tiling, box }, n) => {
      const [left, top, right, bottom] = box.map((at, side) => Math.round(at * scale[side % 2]) + (side < 2 ? -1 : 1));
      const small = matrix.map((value, at) => value / (scale[at % 3] ?? 1));
      const pane = [shift[0], size[1] + shift[1]];
      const unit = program.use({ matrix: small, bounds, tiling, pane, grid: scale, isBare: !cached[n] });
      textures.bindSurface(program.program, cached[n] ?? any, unit, { isFeedback: true });
      gl.scissor(left, size[1] - bottom, right - left, bottom - top);
      gl.drawArrays(gl.TRIANGLES, 0, 3);
    });
  });
  textures.tiles.update(width * height);
}
