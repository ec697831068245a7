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

// The place of an item in a list, to which it is added if it is new.
const placeIn = (list, item) => (list.includes(item) ? list.indexOf(item) : list.push(item) - 1);

// All that a look-up's code depends on, apart from its slots. `choice` is null unless each instance has its own image.
function recipeOf(plan, texture, record, choice) {
  const { owner, sampling, flipY, channel } = texture;
  const shader = placeIn(plan.shaders, `${owner.id} ${record.batch.shader}`);
  const bound = owner.bindings(record.batch).map((one) => placeIn(plan.textures, one));
  const at = [wrapped("uv.x", texture.wrapS, record, record.width), wrapped("uv.y", texture.wrapT, record, record.height)];
  plan.sources[shader] = record.batch.source;
  return { shader, bound, sampling, flipY, channel, choice, at };
}

// A material's look-ups, with the shaders and the textures that they need. Plans with one `key` have the same code.
function planOf(material) {
  const lookUps = [], plan = { lookUps, shaders: [], sources: [], textures: [] };
  for (const slot of SLOTS.filter((one) => isDecoded(material[one]))) {
    const texture = material[slot], { choices, matrix, owner } = texture;
    if (texture.matrixAutoUpdate) texture.updateMatrix();
    owner.usedBy(material);
    (choices ?? [texture.record]).forEach((record, choice) => {
      const recipe = recipeOf(plan, texture, record, choices && choice);
      const job = [choices ? 0 : record.index, texture.sampling === "stochastic" ? owner.loader.frame : texture.taps];
      const place = JSON.stringify([recipe, job]);
      let lookUp = lookUps.find((one) => one.place === place && one.matrix.equals(matrix));
      if (!lookUp) lookUps.push((lookUp = { recipe, job, place, matrix, slots: {} }));
      lookUp.slots[slot] = { layer: record.layer, isSrgb: texture.colorSpace === THREE.SRGBColorSpace };
    });
  }
  plan.key = JSON.stringify([plan.shaders, lookUps.map(({ recipe, slots }) => [recipe, slots])]);
  return plan;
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

// The function epitomeLookUpN(textures, uv, pixel, job, own). A job is the image's index, and the taps or the frame.
// `own` is an instance's choice and index. A look-up that is not chosen gives 0, so a slot's value is the sum of all.
function lookUpCode({ recipe, slots }, n, language) {
  const { types: [words, numbers, array], samplers, head, declared, names } = SYNTAX[language];
  const { vec2, ivec2, int, dFdx, dFdy } = names, { shader, flipY, choice, at: [u, v] } = recipe;
  const pages = recipe.bound.slice(3).map((_, layer) => [`pages${layer}`, array]);
  const textures = [["words", words], ["table", numbers], ["far", array], ...pages, ...samplers];
  const [way, last] = recipe.sampling === "stochastic"
    ? ["Stochastic", `epitome${shader}Random(${ivec2}(pixel), ${int}(job.y))`]
    : ["Anisotropic", `${int}(job.y)`];
  const values = Object.entries(DECODED_SLOTS).map(([slot, { channels }]) => {
    if (!slots[slot]) return Array(channels.length).fill("1.0").join(", ");
    const stored = `layers.layer${slots[slot].layer}`;
    return `${slots[slot].isSrgb ? `epitome${shader}Linear(${stored})` : stored}.${channels}`;
  });
  const [colour, normal, alpha, emissive, ...packed] = values;
  return `
${head(`epitomeLookUp${n}`, [...textures, ["uv", vec2], ["pixel", vec2], ["job", vec2], ["own", vec2]])} {
    ${declared("vec2")} at = vec2(${u}, ${flipY ? `1.0 - (${v})` : v});
    ${declared("vec2")} upright = uv * vec2(1.0, ${flipY ? "-1.0" : "1.0"});
    ${declared("vec2")} across = ${dFdx}(upright);
    ${declared("vec2")} down = ${dFdy}(upright);
    if (${int}(own.x + 0.5) != ${choice ?? 0}) { return mat4x4(vec4(0.0), vec4(0.0), vec4(0.0), vec4(0.0)); }
    ${declared(`Epitome${shader}Layers`)} layers = epitome${shader}${way}(
        ${textures.map(([name]) => name).join(", ")}, ${int}(job.x + own.y + 0.5), at, across, down, ${last});
    return mat4x4(vec4(${colour}), vec4(${normal}, ${alpha}), vec4(${emissive}, 1.0), vec4(${packed.join(", ")}, 1.0));
}
`;
}

// The shaders are numbered anew, since every export numbers its own from 0.
function planCode({ sources, lookUps }, language) {
  const shaders = sources.map((source, n) => source.replace(/\b([Ee]pitome)\d+(?=[A-Z])/g, (_, name) => name + n));
  return [...shaders, ...lookUps.map((lookUp, n) => lookUpCode(lookUp, n, language))].join("\n");
}
