// An export on a device: its textures, and the draws that decode them. It calls no graphics API.
//
// A device is a WebGlDevice or a WebGpuDevice, which have the same members. The first says what each does.

export const CLAMP = 0, REPEAT = 1, MIRROR = 2; // how a texture wraps, as in the shaders
const FAR = 2, FIRST_PAGES = 3; // in a batch's `textures`, which start with the map and the table

const wrapOf = ({ wrap }) => (wrap === "repeat" ? REPEAT : CLAMP);

// One draw of tile_texels.glsl, which fills the `box` of a texture from a level of a layer. `shift` takes that
// texture's texels to the level's. Each is the mean of `side` by `side` texels of the level `source`.
function decodingJob(layer, level, box, { shift, wraps, source = level, side = 1, premultiplies = false }) {
  const { image, isSrgb } = layer;
  const numbers = [
    ...shift, image.index, level,
    image.width, image.height, side, source,
    ...wraps, Number(isSrgb), Number(premultiplies),
  ];
  return { layer, numbers, box };
}

// tile_texels.glsl for one layer of a batch, whose textures have these names.
function decodingCode({ batch, layer }, language, names) {
  return TILE_SHADERS[language].filling
    .replace("UNPACK", `${batch.prefix}Unpack`)
    .replace("LINEAR", `${batch.prefix}Linear`)
    .replace("TEXTURES", names)
    .replace("LAYER", `layer${layer}`);
}

class ResidentExport {
  residentBytes = 0; // the maps, pages, tables and far chains, as uploaded
  #held = new Map(); // the device's textures and decoders, by what they are for

  // Uploads what readBatches gave. Batches that bring the same `table` and `far` texels share those textures.
  constructor(device, batches, contents) {
    this.device = device;
    try {
      batches.forEach((batch, n) => this.#upload(batch, ...contents[n]));
    } catch (error) {
      this.#freeAll();
      throw error;
    }
  }

  // One of the device's objects, which is made when it is first needed and freed with the export.
  once(key, make) { return getOrInsert(this.#held, key, make); }

  // The compact form is mostly drawn from the caches, which need no far chain. So it gets one only when it is sampled.
  uploadFar(batch) {
    const texels = () => batch.far ?? farTexels(batch, batch.words, this.device.mostSlices);
    batch.textures[FAR] = this.#texture(batch.far ?? batch.images, texels);
  }

  // An ordinary texture with this level of an image, and all coarser ones.
  unpack(image, first, { isSrgb, wraps, bottomUp = false }) {
    const levels = lastMip(image) + 1 - first, smooth = image.filter !== "nearest" || first > 0;
    const texture = this.device.target(isSrgb, mipSize(image, first), { levels, smooth, wraps });
    const layer = { image, isSrgb, textures: this };
    for (let level = first; level <= lastMip(image); level++) {
      const [width, height] = mipSize(image, level);
      const shift = [0, bottomUp ? height : 0]; // the image's mirror lies below it
      const job = decodingJob(layer, level, [0, 0, width, height], { shift, wraps: [CLAMP, MIRROR] });
      this.device.fill(texture, level - first, [job]);
    }
    return texture;
  }

  dispose() { this.#freeAll(); }

  #freeAll() {
    for (const held of this.#held.values()) this.device.free(held);
    this.#held.clear();
    this.residentBytes = 0;
  }

  #upload(batch, source, words, ...pages) {
    Object.assign(batch, { source, words });
    batch.textures = [
      this.#texture(words, () => mapTexels(batch, words)),
      this.#texture(batch.table ?? batch, () => batch.table ?? tableTexels(batch)),
      this.#texture(NO_FAR, () => NO_FAR),
      ...batch.pageOwners.map((atlas, layer) => this.#texture(atlas, () => anyPageTexels(atlas, pages[layer]))),
    ];
    if (!batch.images.some(isCompact)) this.uploadFar(batch);
  }

  #texture(key, makeTexels) {
    return this.once(key, () => {
      const texels = makeTexels(), texture = this.device.upload(texels);
      for (const { data } of levelsOf(texels)) this.residentBytes += data.byteLength;
      return texture;
    });
  }
}
