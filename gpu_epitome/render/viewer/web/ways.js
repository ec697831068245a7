// The scene's ways to sample. Trilinear is the export's general shader; the others are its baked one and its runtime.

const MOST_TAPS = 8; // of the anisotropic way
const AVERAGED_FRAMES = 16; // of the stochastic way, while nothing moves
const BUDGET_STEPS = 12; // of the cache's slider, each larger by the root of 2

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
    caption: "Cached: what is in sight is unpacked, as finely as it needs and the budget allows, so a sample is one " +
      "fetch. It saves memory where many textures are far away.",
  },
};

function whyNotWay(way, { picture, textures }) {
  if (way === "trilinear") return "";
  if (picture) return "It draws only the Result";
  return textures.includes(null) ? "This browser cannot hold all of the file's textures" : "";
}

const bakedTextures = remembered((level) => runtime.EpitomeTextures.load(gl, filesOf(level), { linear: false }));

// The budgets that the slider offers, up to room for everything, and the first of them that has room for two images.
const budgetsOf = remembered(({ images }) => {
  const sizes = images.map((image) => runtime.unpackedBytes(image, 0)), all = sumOf(sizes, Number);
  const two = Math.min(2 * sizes.reduce((a, b) => Math.max(a, b)), all), steps = Math.ceil(2 * Math.log2(all / two));
  const budgets = Array.from({ length: steps + BUDGET_STEPS + 1 }, (_, n) =>
    Math.min(Math.round(two * Math.SQRT2 ** (n - BUDGET_STEPS)), all));
  return { budgets, usual: BUDGET_STEPS };
});

// programsAfter(source)(sampled) is way.glsl after that source, with `sampled` as an expression of uv, across and down.
const programsAfter = remembered((source) => remembered((sampled, declarations = "") => {
  const { common, surface, way } = data.shaders;
  return new Program(source + declarations + common + surface + way.replace("SAMPLED", sampled));
}));

const bareWallProgram = () => programsAfter("")("BARE_WALL");

// Makes ready to draw one of the runtime's images. One that the cache has no room for is drawn anisotropically.
function useWay(way, textures, image, values) {
  const cached = way === "cached" && textures.cache.get(image)?.texture, { batch, index, layer } = image;
  if (cached) return programsAfter("")("textureGrad(cached, uv, across, down)").use({ ...values, cached });
  const bindings = runtime.glslBindings(batch), footprint = `${bindings.textures}, index, uv, across, down`;
  const call = way === "stochastic"
    ? `Stochastic(${footprint}, ${batch.prefix}Random(ivec2(gl_FragCoord.xy), frame))`
    : `Anisotropic(${footprint}, ${MOST_TAPS})`;
  const program = programsAfter(batch.source)(`${batch.prefix}${call}.layer${layer}`, bindings.declarations);
  textures.bind(program.program, batch, program.use({ ...values, index }));
}
