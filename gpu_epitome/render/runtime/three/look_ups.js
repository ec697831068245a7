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

function findOrAdd(list, matches, item) {
  if (!list.some(matches)) list.push(item);
  return list.find(matches);
}

// The place of an item in a list, to which it is added if it is new.
function placeIn(list, item) {
  if (!list.includes(item)) list.push(item);
  return list.indexOf(item);
}

const isDecoded = (texture) => texture?.isEpitomeTexture && !texture.isCached;

// A cached texture that is not read by tiles is a plain one.
const isTiled = (material, slot) =>
  material[slot]?.isCached && material[slot].owner.loader.holdsTiles && slot in DECODED_SLOTS && canDecode(material);

// The slots that share each look-up in the cache, as { texture, surface, slots }. `texture` is the first one's.
function tiledGroups(material, wanted = SLOTS) {
  const groups = [];
  for (const slot of SLOTS.filter((one) => isTiled(material, one))) {
    const texture = material[slot], { owner, record, isSrgb, wrapS, wrapT, flipY, channel, matrix } = texture;
    if (texture.matrixAutoUpdate) texture.updateMatrix();
    owner.usedBy(material);
    const place = [record.width, record.height, record.filter, wrapS, wrapT, flipY, channel].join();
    const name = `${owner.id} ${record.number} ${isSrgb}`;
    const takes = (group) => group.place === place && group.texture.matrix.equals(matrix) &&
      group.texture.owner.loader === owner.loader && (group.layers.has(name) || group.layers.size < MOST_TILED_LAYERS);
    const group = findOrAdd(groups, takes, { texture, place, layers: new Map(), slots: {} });
    group.layers.set(name, { image: record, isSrgb, owner });
    group.slots[slot] = { layer: [...group.layers.keys()].indexOf(name) };
  }
  return groups
    .filter(({ slots }) => wanted.some((slot) => slot in slots))
    .map((group) => ({ ...group, surface: group.texture.owner.loader.surfaceOf(group) }));
}

function tiledLookUp(plan, { texture: { owner: { loader }, flipY, channel, matrix }, surface, slots }) {
  const { tiles } = loader, atlases = [];
  const layers = surface.layers.map((layer) => [placeIn(atlases, tiles.atlasOf(layer)), hasCoverage(layer.image)]);
  const bound = [tiles.table, ...atlases].map((held) => placeIn(plan.textures, loader.bindingOf(held)));
  const recipe = { sampling: "cached", bound, flipY, channel, choice: null, style: surface.style, layers };
  return { recipe, job: tiles.numbersOf(surface), matrix, slots, loader };
}

// A coordinate, wrapped as the texture says although the shader wraps as the image does.
function wrapped(coordinate, wrap, image, side) {
  const repeats = image.wrap === "repeat";
  if (wrap === THREE.RepeatWrapping) return repeats ? coordinate : `fract(${coordinate})`;
  const inside = wrap === THREE.MirroredRepeatWrapping ? `1.0 - abs(1.0 - 2.0 * fract(0.5 * ${coordinate}))` : coordinate;
  return repeats ? `clamp(${inside}, 0.5 / ${side}.0, 1.0 - 0.5 / ${side}.0)` : inside;
}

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
  const lookUps = [], plan = { lookUps, shaders: [], sources: [], textures: [] }, groups = tiledGroups(material);
  for (const { texture } of groups) texture.owner.loader.flush();
  lookUps.push(...groups.map((group) => tiledLookUp(plan, group)));
  for (const slot of SLOTS.filter((one) => isDecoded(material[one]))) {
    const texture = material[slot], { choices, matrix, owner } = texture;
    if (texture.matrixAutoUpdate) texture.updateMatrix();
    owner.usedBy(material);
    (choices ?? [texture.record]).forEach((record, choice) => {
      const recipe = recipeOf(plan, texture, record, choices ? choice : null);
      const frameOrTaps = texture.sampling === "stochastic" ? owner.loader.frame : texture.taps;
      const job = [choices ? 0 : record.index, frameOrTaps, 0, 0];
      const place = JSON.stringify([recipe, job]);
      const isSame = (one) => one.place === place && one.matrix.equals(matrix);
      const lookUp = findOrAdd(lookUps, isSame, { recipe, job, place, matrix, slots: {} });
      lookUp.slots[slot] = { layer: record.layer, isSrgb: texture.isSrgb };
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
    atlas: "highp sampler2D",
    names: { vec2: "vec2", vec4: "vec4", ivec2: "ivec2", int: "int", dFdx: "dFdx", dFdy: "dFdy" },
  },
  wgsl: {
    types: ["texture_2d<u32>", "texture_2d<i32>", "texture_2d_array<f32>"],
    samplers: [["bilinear", "sampler"], ["farFilter", "sampler"]],
    head: (name, parameters) => `fn ${name}(${parameters.map((pair) => pair.join(": ")).join(", ")}) -> mat4x4f`,
    declared: () => "let",
    atlas: "texture_2d<f32>",
    names: { vec2: "vec2f", vec4: "vec4f", ivec2: "vec2i", int: "i32", dFdx: "dpdx", dFdy: "dpdy" },
  },
};

// The statement that gives the matrix. valueOf(use) is the RGBA of a slot that is in use.
function returned(slots, valueOf) {
  const [colour, normal, alpha, emissive, ...packed] = Object.entries(DECODED_SLOTS).map(([slot, { channels }]) =>
    (slots[slot] ? `${valueOf(slots[slot])}.${channels}` : Array(channels.length).fill("1.0").join(", ")));
  const columns = [colour, `${normal}, ${alpha}`, `${emissive}, 1.0`, `${packed.join(", ")}, 1.0`];
  return `return mat4x4(${columns.map((column) => `vec4(${column})`).join(", ")});`;
}

// A job is the image's index, and the taps or the frame. `own` is an instance's choice and index. A look-up that is not
// chosen gives 0, so a slot's value is the sum of all.
function bakedLookUpCode({ recipe, slots }, { types: [words, numbers, array], samplers, declared, names }) {
  const { vec2, ivec2, int, dFdx, dFdy } = names, { shader, flipY, choice, at: [u, v] } = recipe;
  const pages = recipe.bound.slice(FIRST_PAGES).map((_, layer) => [`pages${layer}`, array]);
  const textures = [["words", words], ["table", numbers], ["far", array], ...pages, ...samplers];
  const [mode, last] = recipe.sampling === "stochastic"
    ? ["Stochastic", `epitome${shader}Random(${ivec2}(pixel), ${int}(job.y))`]
    : ["Anisotropic", `${int}(job.y)`];
  const valueOf = ({ layer, isSrgb }) => (isSrgb ? `epitome${shader}Linear(layers.layer${layer})` : `layers.layer${layer}`);
  return [textures, `
    ${declared(vec2)} at = vec2(${u}, ${flipY ? `1.0 - (${v})` : v});
    ${declared(vec2)} upright = uv * vec2(1.0, ${flipY ? "-1.0" : "1.0"});
    ${declared(vec2)} across = ${dFdx}(upright);
    ${declared(vec2)} down = ${dFdy}(upright);
    if (${int}(own.x + 0.5) != ${choice ?? 0}) { return mat4x4(vec4(0.0), vec4(0.0), vec4(0.0), vec4(0.0)); }
    ${declared(`Epitome${shader}Layers`)} layers = epitome${shader}${mode}(
        ${textures.map(([name]) => name).join(", ")}, ${int}(job.x + own.y + 0.5), at, across, down, ${last});
    ${returned(slots, valueOf)}`];
}

// A job is the surface of tiles.glsl.
function tiledLookUpCode({ recipe, slots }, { types: [, numbers], atlas, samplers, declared, names }) {
  const { vec2, vec4, dFdx, dFdy } = names, filter = samplers.slice(0, 1);
  const textures = [["table", numbers], ...recipe.bound.slice(1).map((_, n) => [`atlas${n}`, atlas]), ...filter];
  const samples = recipe.layers.map(([place, isCoverage], n) => {
    const sample = `epitomeTileSample(${[`atlas${place}`, ...filter.map(([name]) => name)]}, job, spot, places[${n}])`;
    return `${declared(vec4)} layer${n} = ${isCoverage ? `epitomeStraightAlpha(${sample})` : sample};`;
  });
  return [textures, `
    ${declared(vec2)} at = vec2(uv.x, ${recipe.flipY ? "1.0 - uv.y" : "uv.y"});
    ${declared("EpitomeSpot")} spot = epitomeFindSpot(
        table, job, vec3(${recipe.style.map((number) => number.toFixed(1))}), at, ${dFdx}(at), ${dFdy}(at));
    ${declared("ivec4")} places = epitomeTableEntry(table, spot.entry);
    ${samples.join("\n    ")}
    ${returned(slots, ({ layer }) => `layer${layer}`)}`];
}

// Every export numbers its baked shaders from 0, in the names of all their functions, structs and constants.
const NUMBERED_NAME = /\b(epitome|Epitome|EPITOME)\d+(?=[A-Z_])/g;
const renumbered = (source, number) => source.replace(NUMBERED_NAME, (_, start) => start + number);

// The functions epitomeLookUpN(textures, uv, pixel, job, own), after the shaders that they call.
function planCode({ sources, lookUps }, language) {
  const syntax = SYNTAX[language], { vec2, vec4 } = syntax.names, isCached = ({ recipe }) => recipe.sampling === "cached";
  const functions = lookUps.map((lookUp, n) => {
    const [textures, body] = (isCached(lookUp) ? tiledLookUpCode : bakedLookUpCode)(lookUp, syntax);
    const parameters = [...textures, ["uv", vec2], ["pixel", vec2], ["job", vec4], ["own", vec2]];
    return `${syntax.head(`epitomeLookUp${n}`, parameters)} {${body}\n}\n`;
  });
  const tiles = (language === "glsl" ? "#define EPITOME_WHOLE_QUADS\n" : "") + TILE_SHADERS[language].sampling;
  return [lookUps.some(isCached) ? tiles : "", ...sources.map(renumbered), ...functions].join("\n");
}
