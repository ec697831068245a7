// A loaded export. Like three's own textures, it is uploaded again if it is drawn after it has been freed.
class EpitomeExport extends THREE.EventDispatcher {
  id = THREE.MathUtils.generateUUID();
  forms = new Map(); // of its images, as plain textures
  hasLayers = false; // its images are those of one material
  #batches;
  #contents;
  #named;
  #uploaded = null;
  #bindings = new Map(); // by the device's texture
  #materials = new Set();

  constructor(loader, device, batches, contents) {
    super();
    const images = batches.flatMap((batch) => batch.images).sort((a, b) => a.number - b.number);
    const sampling = loader.sampling ?? (images.some(isCompact) ? "cached" : "anisotropic");
    Object.assign(this, { loader, device, images, sampling });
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
    const record = this.image(name), wrap = record.wrap === "repeat" ? THREE.RepeatWrapping : THREE.ClampToEdgeWrapping;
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
    const colour = material.map?.record;
    material.transparent = Boolean(material.alphaMap || (colour?.coverage && colour.channels % 2 === 0));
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
    this.#uploaded ??= this.device.upload(this.#batches, this.#contents);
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
    return batch.textures.map((texture, place) => this.#bindings.get(texture) ?? this.#bind(batch, place));
  }

  #bind(batch, place) {
    const wrap = batch.images[0].wrap === "repeat" ? THREE.RepeatWrapping : THREE.ClampToEdgeWrapping;
    const unfiltered = { minFilter: THREE.NearestFilter, magFilter: THREE.NearestFilter };
    const settings = [
      { ...unfiltered, type: THREE.UnsignedIntType },
      { ...unfiltered, type: THREE.IntType },
      { isArrayTexture: true, wrapS: wrap, wrapT: wrap, anisotropy: MOST_ANISOTROPY },
    ][place] ?? { isArrayTexture: true, minFilter: THREE.LinearFilter };
    const texture = Object.assign(new THREE.ExternalTexture(batch.textures[place]), settings);
    this.#bindings.set(texture.sourceTexture, texture);
    return texture;
  }
}
