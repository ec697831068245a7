// The scene's sampling modes. Trilinear is the export's general shader; the others are its baked one and its runtime.

const MOST_TAPS = 8; // of an anisotropic sample
const AVERAGED_FRAMES = 16; // of stochastic samples, while nothing moves
// On the cache's slider, in bytes. With the last, it follows the screen alone.
const BUDGETS = [...Array.from({ length: 17 }, (_, n) => Math.round(25e4 * Math.SQRT2 ** n)), Infinity];

const SAMPLING_MODES = {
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

function whyNotSampling(sampling, { picture, textures, image }) {
  if (sampling === "trilinear") return "";
  if (picture) return "It draws only the Result";
  if (sampling === "anisotropic" && isCompact(image)) return "For the compact form, the cache does this";
  return textures.includes(null) ? "This browser cannot hold all of the file's textures" : "";
}

const bakedTextures = remembered((level) => EpitomeTextures.load(gl, filesOf(level), { linear: false }));

// What `sampled` returns. The cache's feedback counts as a mode here.
function sampleCode(sampling, { batch, layer }) {
  const { prefix } = batch, footprint = `${glslBindings(batch).textures}, index, uv, across, down`;
  return {
    stochastic: `${prefix}Stochastic(${footprint}, ${prefix}Random(ivec2(gl_FragCoord.xy), frame)).layer${layer}`,
    anisotropic: `${prefix}Anisotropic(${footprint}, ${MOST_TAPS}).layer${layer}`,
    cached: "epitomeCached(epitomeSpot(uv, across, down), 0)",
    feedback: "epitomeFeedback(epitomeSpot(uv, across, down))",
  }[sampling];
}

const samplingPrograms = remembered(() => new Map()); // by the source that comes first

// One of the viewer's shaders, after this source, with a function `sampled` that returns `sample`.
function samplingProgram(name, source, sample, declarations = "") {
  return getOrInsert(samplingPrograms(source), `${name} ${sample}`, () => new ViewerProgram(`precision highp float;
    ${source}${declarations}
    uniform int index;  // of the image in its batch
    uniform int frame;
    vec4 sampled(vec2 uv, vec2 across, vec2 down) { return ${sample}; }
    ${name === "floor" ? data.shaders.floor : onSurface(name)}`));
}

const bareWallProgram = () => samplingProgram("sampled", "", "vec4(0.2, 0.215, 0.25, 1.0)");

// Makes ready to draw one of the runtime's images with the shader of this name.
function useSampling(name, sampling, textures, image, values) {
  const sample = sampleCode(sampling, image), isFeedback = sampling === "feedback", { batch, index } = image;
  if (sampling === "cached" || isFeedback) {
    const program = samplingProgram(name, TILES_GLSL, sample), surface = textures.surface(image);
    textures.bindSurface(program.program, surface, program.use(values), { isFeedback });
  } else {
    const program = samplingProgram(name, batch.source, sample, glslBindings(batch).declarations);
    textures.bind(program.program, batch, program.use({ ...values, index }));
  }
}

// Draws the feedback of these surfaces, and lets the cache decode some of what is missing.
function fillTiles(textures, surfaces, { width, height }) {
  const images = surfaces.map(({ image }) => image && textures.images[image.number]), any = images.find(Boolean);
  for (const image of images.filter(Boolean)) textures.surface(image); // the cache must not change during the pass
  textures.feedback.pass([width, height], ({ size, scale, shift }) => {
    if (!any) return;
    const pane = [shift[0], size[1] + shift[1]], [across, down] = scale;
    gl.enable(gl.SCISSOR_TEST);
    surfaces.forEach(({ matrix, bounds, tiling, box }, n) => {
      const [left, top, right, bottom] = box.map((at, side) => Math.round(at * scale[side % 2]));
      const small = matrix.map((value, at) => value / [across, down, 1][at % 3]);
      const values = { matrix: small, bounds, tiling, pane, grid: scale, isBare: !images[n] };
      useSampling("feedback", "feedback", textures, images[n] ?? any, values);
      gl.scissor(left - 1, size[1] - bottom - 1, right - left + 2, bottom - top + 2); // with a pixel for the shift
      gl.drawArrays(gl.TRIANGLES, 0, 3);
    });
  });
  textures.tiles.update(width * height);
}
