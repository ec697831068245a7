// Serves GLTFLoader the textures of a model that `gpu-epitome model` wrote, each by its index.

const GLTF_EXTENSION = "EPITOME_textures";
const GLTF_WRAPS = { 33071: THREE.ClampToEdgeWrapping, 33648: THREE.MirroredRepeatWrapping }; // else it repeats

class GltfPlugin {
  name = GLTF_EXTENSION;
  #loader;
  #parser;
  #loaded = null;

  constructor(loader, parser) {
    this.#loader = loader;
    this.#parser = parser;
    // three asks its own plugin for WebP first, which would give the fallback.
    for (const { extensions } of parser.json.textures ?? []) if (extensions?.[this.name]) delete extensions.EXT_texture_webp;
  }

  async beforeRoot() {
    const own = this.#parser.json.extensions?.[this.name];
    if (own) this.#loaded = await this.#loader.open(await exportOf((name) => this.#bytesOf(own.files[name], name)));
  }

  afterRoot(model) { model.epitome = this.#loaded; }

  // Cached sampling serves every slot of every material.
  loadTexture(index) {
    const { json, associations } = this.#parser, record = json.textures[index], own = record.extensions?.[this.name];
    if (!own) return null;
    const texture = this.#loaded.texture(own.image, { sampling: "cached", flipY: false });
    const { wrapS, wrapT } = json.samplers?.[record.sampler] ?? {};
    Object.assign(texture, {
      name: record.name || json.images[record.source]?.name || own.image,
      wrapS: GLTF_WRAPS[wrapS] ?? THREE.RepeatWrapping,
      wrapT: GLTF_WRAPS[wrapT] ?? THREE.RepeatWrapping,
      colorSpace: THREE.NoColorSpace, // GLTFLoader sets it for the slots of colour
    });
    associations.set(texture, { textures: index });
    return Promise.resolve(texture);
  }

  async #bytesOf(file, name) {
    if (!file) throw new Error(`the model's ${this.name} lacks ${name}`);
    const stored = new Uint8Array(await this.#parser.getDependency("bufferView", file.bufferView));
    return file.deflated ? inflated([stored]) : stored;
  }
}
