// What a material's shader must decode. Slots that read the same place of one batch share a look-up, whose function
// gives all their values in the columns of a matrix: that is the largest type that three's nodes can take apart.

// Where each slot's value lies in the matrix, and the channels that three reads for it.
const DECODED_SLOTS = {
  map: { column: 0, lanes: "xyzw", channels: "xyzw" },
  normalMap: { column: 1, lanes: "xyz", channels: "xyz" },
  alphaMap: { column: 1, lanes: "w", channels: "y" },
  emissiveMap: { column: 2, lanes: "xyz", channels: "xyz" },
  aoMap: { column: 3, lanes: "x", channels: "x" },
  roughnessMap: { column: 3, lanes: "y", channels: "y" },
  metalnessMap: { column: 3, lanes: "z", channels: "z" },
};
const SLOTS = Object.keys(DECODED_SLOTS);

const isDecoded = (texture) => texture?.isEpitomeTexture && texture.sampling !== "cached";

// A coordinate, wrapped as the texture says although the shader wraps as the image does.
function wrapped(coordinate, wrap, image, side) {
  const repeats = image.wrap === "repeat";
  if (wrap === THREE.RepeatWrapping) return repeats ? coordinate : `fract(${coordinate})`;
  const inside = wrap === THREE.MirroredRepeatWrapping ? `1.0 - abs(1.0 - 2.0 * fract(0.5 * ${coordinate}))` : coordinate;
  return repeats ? `clamp(${inside}, 0.5 / ${side}.0, 1.0 - 0.5 / ${side}.0)` : inside;
}

// All that a look-up's code depends on, apart from its slots. `set` numbers the batches of a material.
function recipeOf(texture, set) {
  const { owner, record, sampling, flipY, channel, isPerInstance } = texture, { shader, layers } = record.batch;
  const at = [wrapped("uv.x", texture.wrapS, record, record.width), wrapped("uv.y", texture.wrapT, record, record.height)];
  return { shader: `${owner.id} ${shader}`, set, layers, sampling, flipY, channel, isPerInstance, at };
}

// `sets` has a texture for each batch. Two plans with the same `key` need the same shader.
function planOf(material) {
  const sets = [], lookUps = [];
  for (const slot of SLOTS.filter((one) => isDecoded(material[one]))) {
    const texture = material[slot], { batch, index, layer } = texture.record;
    if (texture.matrixAutoUpdate) texture.updateMatrix();
    if (!sets.some((one) => one.record.batch === batch)) sets.push(texture);
    const recipe = recipeOf(texture, sets.findIndex((one) => one.record.batch === batch));
    const count = texture.sampling === "stochastic" ? texture.owner.loader.frame : texture.taps;
    const job = [texture.isPerInstance ? 0 : index, count], place = JSON.stringify([recipe, job]);
    let lookUp = lookUps.find((one) => one.place === place && one.matrix.equals(texture.matrix));
    if (!lookUp) lookUps.push((lookUp = { recipe, job, place, matrix: texture.matrix, slots: {} }));
    lookUp.slots[slot] = { layer, isSrgb: texture.colorSpace === THREE.SRGBColorSpace };
  }
  return { sets, lookUps, key: JSON.stringify(lookUps.map(({ recipe, slots }) => [recipe, slots])) };
}

// The batches' shaders, numbered by set, since two exports both number theirs from 0.
function setsCode(sets) {
  return sets.map(({ record }, set) => record.batch.source.replace(/\b([Ee]pitome)\d+(?=[A-Z])/g, `$1${set}`)).join("\n");
}

const SYNTAX = {
  glsl: {
    types: ["highp usampler2D", "highp isampler2D", "highp sampler2DArray"],
    samplers: [],
    head: (name, parameters) => `mat4 ${name}(${parameters.map(([own, type]) => `${type} ${own}`).join(", ")})`,
    declared: (type) => type,
    names: { vec2: "vec2", ivec2: "ivec2", int: "int", dFdx: "dFdx", dFdy: "dFdy" },
  },
  wgsl: {
    types: ["texture_2d<u32>", "texture_2d<i32>", "texture_2d_array<f32>"],
    samplers: [["bilinear", "sampler"], ["farFilter", "sampler"]],
    head: (name, parameters) => `fn ${name}(${parameters.map((pair) => pair.join(": ")).join(", ")}) -> mat4x4f`,
    declared: () => "let",
    names: { vec2: "vec2f", ivec2: "vec2i", int: "i32", dFdx: "dpdx", dFdy: "dpdy" },
  },
};

// The function epitomeLookUpN(textures, uv, pixel, job). A job is the image's index, and the taps or the frame.
function lookUpCode({ recipe, slots }, n, language) {
  const { types: [words, numbers, array], samplers, head, declared, names } = SYNTAX[language];
  const { vec2, ivec2, int, dFdx, dFdy } = names, { set, flipY, at: [u, v] } = recipe;
  const pages = Array.from({ length: recipe.layers }, (_, layer) => [`pages${layer}`, array]);
  const textures = [["words", words], ["table", numbers], ["far", array], ...pages, ...samplers];
  const [way, last] = recipe.sampling === "stochastic"
    ? ["Stochastic", `epitome${set}Random(${ivec2}(pixel), ${int}(job.y))`]
    : ["Anisotropic", `${int}(job.y)`];
  const values = Object.entries(DECODED_SLOTS).map(([slot, { channels }]) => {
    if (!slots[slot]) return Array(channels.length).fill("1.0").join(", ");
    const stored = `layers.layer${slots[slot].layer}`;
    return `${slots[slot].isSrgb ? `epitome${set}Linear(${stored})` : stored}.${channels}`;
  });
  const [colour, normal, alpha, emissive, ...packed] = values;
  return `
${head(`epitomeLookUp${n}`, [...textures, ["uv", vec2], ["pixel", vec2], ["job", vec2]])} {
    ${declared("vec2")} at = vec2(${u}, ${flipY ? `1.0 - (${v})` : v});
    ${declared("vec2")} upright = uv * vec2(1.0, ${flipY ? "-1.0" : "1.0"});
    ${declared(`Epitome${set}Layers`)} layers = epitome${set}${way}(
        ${textures.map(([name]) => name).join(", ")}, ${int}(job.x + 0.5), at, ${dFdx}(upright), ${dFdy}(upright), ${last});
    return mat4x4(vec4(${colour}), vec4(${normal}, ${alpha}), vec4(${emissive}, 1.0), vec4(${packed.join(", ")}, 1.0));
}
`;
}

function planCode({ sets, lookUps }, language) {
  return setsCode(sets) + lookUps.map((lookUp, n) => lookUpCode(lookUp, n, language)).join("");
}
