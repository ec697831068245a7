// Which image goes in which of a material's slots.

// The slots of a layer of data, by the last words of its name. The first that matches counts.
const DATA_LAYERS = [
  [/(\b[oa]rm|occlusion ?roughness ?metal\w*)$/, ["aoMap", "roughnessMap", "metalnessMap"]],
  [/(metal(lic|ness)? ?rough(ness)?|rough(ness)? ?metal(lic|ness)?)$/, ["roughnessMap", "metalnessMap"]],
  [/rough(ness)?$/, ["roughnessMap"]],
  [/metal(lic|ness)?$/, ["metalnessMap"]],
  [/(\bao|occlusion)$/, ["aoMap"]],
  [/(alpha|opacity)$/, ["alphaMap"]],
];

function usualSlots({ name, kind }) {
  const spaced = name.replace(/([a-z])([A-Z])/g, "$1 $2").toLowerCase().replace(/[^a-z]+/g, " ");
  const words = spaced.trim().replace(/ ?map$/, "");
  if (kind.startsWith("normal")) return ["normalMap"];
  if (name === "roughness" || name === "metalness") return [`${name}Map`];
  if (words.includes("emissi")) return ["emissiveMap"];
  if (kind === "color") return ["map"];
  return DATA_LAYERS.find(([pattern]) => pattern.test(words))?.[1] ?? [];
}

// The images that could go in each slot, of those that have not been given one.
function claimsOf(loaded, given) {
  const placed = Object.values(given).filter((name) => loaded.has(name) && usualSlots(loaded.image(name)).length < 2);
  const claims = {};
  for (const image of loaded.images.filter(({ name }) => !placed.includes(name))) {
    const slots = usualSlots(image);
    if (!slots.length) warnOnce(`the layer ${image.name} is not drawn. Name its slot, as in { aoMap: "${image.name}" }.`);
    for (const slot of slots.filter((one) => !(one in given))) (claims[slot] ??= []).push(image.name);
  }
  return claims;
}

const texturesOf = (material) => Object.entries(material).filter(([, texture]) => texture?.isTexture);

function unsure(why) {
  return new Error(`${why}, so say which image is which texture: give fit one material and its images, ` +
    'as in { map: "brick" }; or use `gpu-epitome model`, which needs no names');
}

// What GLTFLoader's parser knows a texture's image as: its URI, and the name that `gpu-epitome model` gives it.
function namesInModel(parser, texture) {
  const made = [...(parser?.associations ?? [])]; // each of its objects, with its place in the model
  const found = made.find(([object, place]) => object.source === texture.source && place?.textures >= 0);
  if (!found) return [];
  const [, place] = found, { source, extensions } = parser.json.textures[place.textures];
  const index = extensions?.EXT_texture_webp?.source ?? source;
  const { uri = "" } = parser.json.images[index] ?? {};
  return [uri.startsWith("data:") ? "" : uri, `image-${index}`];
}

// The image that was made from a texture's file. GLTFLoader names a texture after its image, or else its URI.
function imageOfTexture(loaded, texture, parser) {
  const unescaped = (name) => name.replace(/(%[0-9a-f]{2})+/gi, (escaped) => new URLSearchParams(`a=${escaped}`).get("a"));
  const tailsOf = (folders) => folders.map((_, n) => folders.slice(n).join("/"));
  const tails = [...namesInModel(parser, texture), texture.name].flatMap((name) => tailsOf(unescaped(name).split("/")));
  return tails.flatMap((tail) => [tail, tail.replace(/\.\w+$/, "")]).find((name) => loaded.has(name));
}

function matchedByName(loaded, material, parser) {
  const names = texturesOf(material).map(([slot, texture]) => [slot, imageOfTexture(loaded, texture, parser)]);
  return Object.fromEntries(names.filter(([, name]) => name));
}

// For a lone material. Only layers say what they are: any other image is of the kind color unless its maker said more.
function matchedByKind(loaded, material, given) {
  const isPlain = loaded.images.length === 1 && texturesOf(material).every(([slot]) => slot === "map");
  if (!loaded.hasLayers && !isPlain) return {};
  const claims = Object.entries(claimsOf(loaded, given)).filter(([slot]) => slot in material);
  for (const [slot, names] of claims) if (names.length > 1) throw unsure(`${names.join(" and ")} could each be the ${slot}`);
  return Object.fromEntries(claims.map(([slot, [name]]) => [slot, name]));
}

// Among several materials, a slot that is given means the one texture that any of them has there.
function givenFor(material, materials, given) {
  return Object.fromEntries(Object.entries(given).filter(([slot, name]) => {
    const images = new Set(materials.map((one) => one[slot]).filter(Boolean).map((old) => old.record ?? old.source));
    if (name && images.size > 1) throw unsure(`the materials have ${images.size} different textures as their ${slot}`);
    return !name || !images.size || material[slot];
  }));
}

function put(material, slot, texture) {
  const old = material[slot], isDirectX = (one) => one?.record?.kind === "normal-dx";
  if (old) {
    for (const key of ["offset", "repeat", "center", "matrix"]) texture[key].copy(old[key]);
    for (const key of ["rotation", "matrixAutoUpdate", "channel", "wrapS", "wrapT", "colorSpace"]) texture[key] = old[key];
  }
  if (slot === "normalMap" && isDirectX(old) !== isDirectX(texture)) material.normalScale.y *= -1;
  // These two multiply their textures, and are 0 unless they have been set.
  if (slot === "metalnessMap" && !old) material.metalness ||= 1;
  if (slot === "emissiveMap" && !old && !material.emissive.getHex()) material.emissive.set(0xffffff);
  material[slot] = texture;
}

function materialsOf(target) {
  if (target?.isMaterial) return [target];
  const materials = new Set(), roots = target?.isObject3D ? [target] : target?.scenes;
  if (!roots) throw new TypeError("fit takes a material, an object, or what GLTFLoader gave");
  for (const root of roots) root.traverse((object) => [object.material ?? []].flat().forEach((one) => materials.add(one)));
  return [...materials];
}

// Gives the function that changes the material, if anything is to change. All is checked before that is called.
function changeOf(loaded, material, names, { sampling = loaded.sampling, flipY }, isGltf = false) {
  const textures = Object.entries(names).filter(([, name]) => name).map(([slot, name]) => {
    if (!(slot in material)) throw new Error(`a ${material.type} has no ${slot}`);
    const model = material[slot] ?? SLOTS.map((other) => material[other]).find(Boolean);
    const own = { sampling: slot in DECODED_SLOTS ? sampling : "cached", flipY: flipY ?? model?.flipY ?? !isGltf };
    return [slot, loaded.texture(name, own)]; // glTF counts v from the top
  });
  if (!textures.length) return null;
  return () => {
    for (const [slot, texture] of textures) put(material, slot, texture);
    material.needsUpdate = true;
    loaded.usedBy(material);
    loaded.hooks.prepare(material);
    return material;
  };
}

// A new material, in which the first image for a slot takes it.
function fillMaterial(loaded, material, given, options) {
  const usual = Object.entries(claimsOf(loaded, given)).map(([slot, [first]]) => [slot, first]);
  const change = changeOf(loaded, material, { ...Object.fromEntries(usual), ...given }, options);
  if (!change) throw unsure("no image fits by its name");
  change();
}

// The materials of variants are made only when they are asked for.
function fitLaterMaterials(loaded, parser, options) {
  const { getDependency } = parser, seen = new WeakSet();
  parser.getDependency = async (type, index) => {
    const made = await getDependency.call(parser, type, index);
    if (type !== "material" || seen.has(made)) return made;
    seen.add(made);
    changeOf(loaded, made, matchedByName(loaded, made, parser), options, true)?.();
    return made;
  };
}

function fitMaterials(loaded, target, given, options) {
  const materials = materialsOf(target), { parser } = target;
  const changes = materials.map((material) => {
    const matched = matchedByName(loaded, material, parser);
    const usual = materials.length === 1 ? Object.entries(matchedByKind(loaded, material, { ...matched, ...given })) : [];
    // Where textures match by name, the model says which slots it wants.
    const wanted = usual.filter(([slot]) => material[slot] || !Object.keys(matched).length);
    const names = { ...Object.fromEntries(wanted), ...matched, ...givenFor(material, materials, given) };
    return changeOf(loaded, material, names, options, Boolean(target.scenes));
  }).filter(Boolean);
  if (!changes.length) throw unsure("no image fits by its name");
  if (parser) fitLaterMaterials(loaded, parser, options);
  return changes.map((change) => change());
}
