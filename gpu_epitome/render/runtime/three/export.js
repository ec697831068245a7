const UNFILTERED = { minFilter: THREE.NearestFilter, magFilter: THREE.NearestFilter };

// A loaded export. Like three's own textures, it is uploaded again if it is drawn after it has been freed.
class EpitomeExport extends THREE.EventDispatcher {
  id = THREE.MathUtils.generateUUID();
  plainImages = new Map(); // as its textures' plainImage() gives them
  hasLayers = false; // its images are those of one material
  #batches;
  #contents;
  #named;
  #uploaded = null;
  #bindings = new Map(); // by the device's texture
  #materials = new Set();

  constructor(loader, hooks, batches, contents) {
    super();
    const images = batches.flatMap((batch) => batch.images).sort((a, b) => a.number - b.number);
    const sampling = loader.sampling ?? (images.some(isCompact) ? "cached" : "anisotropic");
    Object.assign(this, { loader, hooks, images, sampling });
    this.#batches = batches;
    this.#contents = contents;
    this.#named = new Map(images.map((image) => [image.name, image]));
  }

  // On the GPU, without the cache.
  get bytes() { return this.#uploaded?.residentBytes ?? 0; }

  has(name) { return this.#named.has(name); }

  // An image's record in the manifest.
  image(name) {
    if (!this.has(name)) throw new Error(`the export has no image called ${name}`);
    return this.#named.get(name);
  }

  texture(name = this.images[0].name, { sampling = this.sampling, flipY = true } = {}) {
    const record = this.image(name), wrap = THREE_WRAPS[wrapOf(record)];
    return Object.assign(new EpitomeTexture(), {
      owner: this, record, name, sampling, flipY, taps: this.loader.taps, wrapS: wrap, wrapT: wrap,
      magFilter: record.filter === "nearest" ? THREE.NearestFilter : THREE.LinearFilter,
      colorSpace: record.kind === "color" ? THREE.SRGBColorSpace : THREE.NoColorSpace,
    });
  }

  material(names, options = {}) {
    const material = new THREE.MeshStandardMaterial();
    if (options.flipY === false) material.normalScale.y = -1; // as GLTFLoader does for a mesh with no tangents
    fillMaterial(this, material, names ?? {}, options);
    material.transparent = Boolean(material.alphaMap || (material.map && hasCoverage(material.map.record)));
    return material;
  }

  // `target` is a material, an object with all that is under it, or what GLTFLoader gave. Gives the changed materials.
  fit(target, names, options = {}) { return fitMaterials(this, target, names ?? {}, options); }

  sprites(capacity) { return new EpitomeSprites(this, capacity); }

  dispose() {
    if (!this.#uploaded) return;
    this.loader.release(this);
    for (const texture of this.#bindings.values()) texture.dispose();
    this.#bindings.clear();
    this.#uploaded.dispose();
    this.#uploaded = null;
    this.dispatchEvent({ type: "dispose" });
  }

  upload() {
    this.#uploaded ??= new ResidentExport(this.hooks.device, this.#batches, this.#contents);
    this.loader.hold(this);
    return this.#uploaded;
  }

  // The export is freed with the last material that has used it.
  usedBy(material) {
    if (this.#materials.has(material)) return;
    const leave = () => {
      material.removeEventListener("dispose", leave);
      this.#materials.delete(material);
      if (!this.#materials.size) this.dispose();
    };
    this.#materials.add(material);
    material.addEventListener("dispose", leave);
  }

  // A batch's map, table, far chain and pages, as three's textures. WebGPURenderer makes their samplers from these.
  bindings(batch) {
    this.upload().uploadFar(batch);
    return batch.textures.map((texture, place) => getOrInsert(this.#bindings, texture, () => {
      const wrap = THREE_WRAPS[wrapOf(batch.images[0])];
      const map = { ...UNFILTERED, type: THREE.UnsignedIntType }, table = { ...UNFILTERED, type: THREE.IntType };
      const far = { isArrayTexture: true, wrapS: wrap, wrapT: wrap, anisotropy: MOST_ANISOTROPY };
      const pages = { isArrayTexture: true, minFilter: THREE.LinearFilter };
      return Object.assign(new THREE.ExternalTexture(texture), [map, table, far][place] ?? pages);
    }));
  }
}
