// Serves GLTFLoader the textures of a model that `gpu-epitome model` wrote, each by its index. See docs/textures.md.

const GLTF_EXTENSION = "EPITOME_textures";
const GLTF_WRAPS = { 33071: THREE.ClampToEdgeWrapping, 33648: THREE.MirroredRepeatWrapping, 10497: THREE.RepeatWrapping };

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
    const { wrapS = 10497, wrapT = 10497 } = json.samplers?.[record.sampler] ?? {};
    Object.assign(texture, {
      name: record.name || json.images[record.source]?.name || own.image,
      wrapS: GLTF_WRAPS[wrapS],
      wrapT: GLTF_WRAPS[wrapT],
      colorSpace: THREE.NoColorSpace, // GLTFLoader sets it for the slots of colour
    });
    associations.set(texture, { textures: index });
    return Promise.resolve(texture);
  }

  async #bytesOf(file, name) {
    if (!file) throw new Error(`the model's ${this.name} lacks ${name}`);
    const stored = await this.#parser.getDependency("bufferView", file.bufferView);
    if (!file.deflated) return new Uint8Array(stored);
    const inflated = new Blob([stored]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Uint8Array(await new Response(inflated).arrayBuffer());
  }
}
