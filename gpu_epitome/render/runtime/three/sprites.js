// Any of an export's images as flat sprites, with one draw for each batch. A sprite's unit is one of its pixels.
class EpitomeSprites extends THREE.Group {
  #loaded;
  #capacity;
  #meshes = new Map(); // by batch and layer

  constructor(loaded, capacity) {
    super();
    if (!Number.isInteger(capacity) || capacity < 1) throw new RangeError(`sprites takes their greatest number, not ${capacity}`);
    this.#loaded = loaded;
    this.#capacity = capacity;
  }

  // Shows these, and no others. Within a batch, later ones are drawn on top.
  set(sprites) {
    if (sprites.length > this.#capacity) throw new RangeError(`${sprites.length} sprites are more than ${this.#capacity}`);
    const images = sprites.map(({ name }) => this.#loaded.image(name));
    const matrix = new THREE.Matrix4(), size = new THREE.Vector3();
    for (const mesh of this.#meshes.values()) mesh.count = 0;
    sprites.forEach(({ x = 0, y = 0, scale = 1, rotation = 0, flipX = false }, n) => {
      const { width, height, index } = images[n], mesh = this.#meshOf(images[n]);
      size.set((flipX ? -width : width) * scale, height * scale, 1);
      mesh.geometry.attributes.epitomeIndex.setX(mesh.count, index);
      mesh.setMatrixAt(mesh.count++, matrix.makeRotationZ(rotation).scale(size).setPosition(x, y, 0));
    });
    for (const mesh of this.#meshes.values()) {
      mesh.visible = mesh.count > 0;
      mesh.instanceMatrix.needsUpdate = true;
      mesh.geometry.attributes.epitomeIndex.needsUpdate = true;
    }
    return this;
  }

  dispose() {
    for (const mesh of this.#meshes.values()) {
      for (const part of [mesh.geometry, mesh.material, mesh]) part.dispose();
      mesh.removeFromParent();
    }
    this.#meshes.clear();
  }

  #meshOf({ name, batch, layer }) {
    const key = batch.images[layer], loaded = this.#loaded;
    if (this.#meshes.has(key)) return this.#meshes.get(key);
    // A cached texture is one image, so it cannot serve a batch.
    const sampling = loaded.loader.sampling === "cached" ? "anisotropic" : loaded.loader.sampling;
    const map = Object.assign(loaded.texture(name, { sampling }), { isPerInstance: true });
    const flat = { transparent: true, depthWrite: false, toneMapped: false, side: THREE.DoubleSide, forceSinglePass: true };
    const indices = new THREE.InstancedBufferAttribute(new Float32Array(this.#capacity), 1);
    const geometry = new THREE.PlaneGeometry().setAttribute("epitomeIndex", indices);
    const mesh = new THREE.InstancedMesh(geometry, new THREE.MeshBasicMaterial({ map, ...flat }), this.#capacity);
    this.#meshes.set(key, Object.assign(mesh, { count: 0, frustumCulled: false }));
    this.add(mesh);
    return mesh;
  }
}
