const BATCHES_IN_A_DRAW = 4; // each binds up to four textures, of a shader's 16

// Any of an export's images as flat sprites, in as few draws as can be. A sprite's unit is one of its pixels.
class EpitomeSprites extends THREE.Group {
  #loaded;
  #capacity;
  #choices; // the first image of each batch, or each layer of a material
  #meshes = []; // made when they are first needed

  constructor(loaded, capacity) {
    super();
    if (!Number.isInteger(capacity) || capacity < 1) {
      throw new RangeError(`sprites() takes the most that will be shown, not ${capacity}`);
    }
    this.#loaded = loaded;
    this.#capacity = capacity;
    this.#choices = loaded.images.filter((image) => image === image.batch.images[image.layer]);
  }

  // Shows these, and no others. Within a draw, later ones lie on top.
  set(sprites) {
    if (sprites.length > this.#capacity) throw new RangeError(`${sprites.length} sprites are more than ${this.#capacity}`);
    const images = sprites.map(({ name }) => this.#loaded.image(name));
    const matrix = new THREE.Matrix4(), size = new THREE.Vector3();
    this.#meshes.forEach((mesh) => { mesh.count = 0; });
    sprites.forEach(({ x = 0, y = 0, scale = 1, rotation = 0, flipX = false }, n) => {
      const { width, height, batch, layer, index } = images[n], choice = this.#choices.indexOf(batch.images[layer]);
      const draw = Math.floor(choice / BATCHES_IN_A_DRAW), mesh = (this.#meshes[draw] ??= this.#newMesh(draw));
      size.set((flipX ? -width : width) * scale, height * scale, 1);
      mesh.geometry.attributes.epitomeImage.setXY(mesh.count, choice % BATCHES_IN_A_DRAW, index);
      mesh.setMatrixAt(mesh.count++, matrix.makeRotationZ(rotation).scale(size).setPosition(x, y, 0));
    });
    this.#meshes.forEach((mesh) => {
      mesh.visible = mesh.count > 0;
      mesh.instanceMatrix.needsUpdate = true;
      mesh.geometry.attributes.epitomeImage.needsUpdate = true;
    });
    return this;
  }

  dispose() {
    this.#meshes.splice(0).forEach((mesh) => {
      for (const part of [mesh.geometry, mesh.material, mesh]) part.dispose();
      mesh.removeFromParent();
    });
  }

  #newMesh(draw) {
    const loaded = this.#loaded, choices = this.#choices.slice(BATCHES_IN_A_DRAW * draw, BATCHES_IN_A_DRAW * (draw + 1));
    // A cached texture is one image, so it cannot serve a batch.
    const sampling = loaded.sampling === "cached" ? "anisotropic" : loaded.sampling;
    const map = Object.assign(loaded.texture(choices[0].name, { sampling }), { choices });
    const flat = { transparent: true, depthWrite: false, toneMapped: false, side: THREE.DoubleSide, forceSinglePass: true };
    const images = new THREE.InstancedBufferAttribute(new Float32Array(2 * this.#capacity), 2);
    const geometry = new THREE.PlaneGeometry().setAttribute("epitomeImage", images);
    const mesh = new THREE.InstancedMesh(geometry, new THREE.MeshBasicMaterial({ map, ...flat }), this.#capacity);
    this.add(mesh);
    return Object.assign(mesh, { count: 0, frustumCulled: false });
  }
}
