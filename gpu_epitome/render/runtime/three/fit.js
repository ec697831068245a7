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
  const words = name.replace(/([a-z])([A-Z])/g, "$1 $2").toLowerCase().replace(/[^a-z]+/g, " ").trim().replace(/ ?map$/, "");
  if (kind.startsWith("normal")) return ["normalMap"];
  if (name === "roughness" || name === "metalness") return [`${name}Map`];
  if (words.includes("emissi")) return ["emissiveMap"];
  if (kind === "color") return ["map"];
  return DATA_LAYERS.find(([pattern]) => pattern.test(words))?.[1] ?? [];
}

// The first image for each slot, of those that have not been placed.
function usualNames(loaded, placed) {
  const names = {};
  for (const image of loaded.images.filter(({ name }) => !placed.includes(name))) {
    const slots = usualSlots(image);
    if (!slots.length) warnOnce(`the layer ${image.name} is not drawn. Name its slot, as in { aoMap: "${image.name}" }.`);
    for (const slot of slots) names[slot] ??= image.name;
  }
  return names;
}

// The image that was made from a texture's file. GLTFLoader names a texture after its image, or else its URI.
function imageOfTexture(loaded, texture) {
  const path = texture.name.replace(/(%[0-9a-f]{2})+/gi, (escaped) => new URLSearchParams(`a=${escaped}`).get("a"));
  const folders = path.split("/"), tails = folders.map((_, n) => folders.slice(n).join("/"));
  return tails.flatMap((tail) => [tail, tail.replace(/\.\w+$/, "")]).find((name) => loaded.has(name));
}

function namesFor(loaded, material, given, { canDraw, isAlone }) {
  const matched = {};
  for (const [slot, texture] of Object.entries(material)) {
    const name = texture?.isTexture && canDraw(slot) && imageOfTexture(loaded, texture);
    if (name) matched[slot] = name;
  }
  // Layers are one material's. Where textures match by name, the export is a collection, which must fill no empty slot.
  const isCollection = Object.keys(matched).length > 0;
  const placed = Object.values(given).filter((name) => loaded.has(name) && usualSlots(loaded.image(name)).length < 2);
  const usual = Object.entries(isAlone ? usualNames(loaded, [...placed, ...Object.values(matched)]) : {});
  const fitting = usual.filter(([slot]) => slot in material && (material[slot] || !isCollection));
  return Object.entries({ ...Object.fromEntries(fitting), ...matched, ...given }).filter(([, name]) => name);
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

function fitMaterials(loaded, target, given, { sampling = loaded.sampling, flipY }) {
  const materials = materialsOf(target), canDraw = (slot) => sampling === "cached" || slot in DECODED_SLOTS;
  // All is checked before anything changes.
  const changes = materials.map((material) => {
    const names = namesFor(loaded, material, given ?? {}, { canDraw, isAlone: materials.length === 1 });
    const textures = names.map(([slot, name]) => {
      if (!(slot in material)) throw new Error(`a ${material.type} has no ${slot}`);
      if (!canDraw(slot)) throw new Error(`${slot} needs cached sampling`);
      const model = material[slot] ?? Object.keys(DECODED_SLOTS).map((other) => material[other]).find(Boolean);
      // glTF counts v from the top.
      return [slot, loaded.texture(name, { sampling, flipY: flipY ?? model?.flipY ?? !target.scenes })];
    });
    return { material, textures };
  }).filter(({ textures }) => textures.length);
  if (!changes.length) throw new Error("no image fits by its name, so say which image is which texture");
  for (const { material, textures } of changes) {
    for (const [slot, texture] of textures) put(material, slot, texture);
    material.needsUpdate = true;
    loaded.usedBy(material);
    loaded.device.prepare(material);
  }
  return changes.map(({ material }) => material);
}
