// The feedback pass: each view of the last frame is drawn again, small, with stand-ins for its materials.
// Mirrors and the shadows of cut-outs are views too, so whatever the renderer draws asks for its own tiles.

const HIDDEN = new THREE.MeshBasicMaterial({ visible: false });
const OCCLUDERS = [THREE.FrontSide, THREE.BackSide, THREE.DoubleSide].map((side) =>
  new THREE.MeshBasicMaterial({ side, color: 0x000000, fog: false }));
const CUT_OUT_SLOTS = ["map", "alphaMap"];
const MOST_VIEWS = 32; // a frame's; more are left from frames that had no update
const UPSIDE_DOWN = new THREE.Matrix3(1, 0, 0, 0, -1, 1, 0, 0, 1);
const DEPTH_FROM_ZERO = new THREE.Matrix4(1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0.5, 0.5, 0, 0, 0, 1);

const cutsOut = (material) => material.alphaTest > 0 || material.alphaHash;

const isSeeThrough = (material) => cutsOut(material) || material.transparent || material.transmission > 0 ||
  !material.depthWrite || material.wireframe || material.stencilWrite || material.clippingPlanes?.length > 0;

// Only what certainly lies where a plain stand-in would may hide other things.
function hidesWhatIsBehind(object, material) {
  const isMoved = material.isShaderMaterial || material.displacementMap || material.positionNode || material.vertexNode;
  return object.isMesh && !isSeeThrough(material) && !isMoved && !Object.hasOwn(material, "onBeforeCompile");
}

// The size of what is being drawn into, in pixels.
function viewportOf(renderer) {
  const target = renderer.getRenderTarget();
  const { z, w } = target?.viewport ?? renderer.getViewport(new THREE.Vector4()).multiplyScalar(renderer.getPixelRatio());
  return [z, w];
}

function viewOf(scene, camera, size, isShadow = false) {
  return { scene, camera, size, isShadow, pose: camera.matrixWorld.clone(), projection: camera.projectionMatrix.clone() };
}

// What a stand-in has on any renderer, beside `setTable`.
const feedbackValues = () => ({
  epitomeMatrix: new THREE.Matrix3(),
  epitomeSurface: new THREE.Vector4(),
  epitomeStyle: new THREE.Vector3(),
  epitomeGrid: new THREE.Vector4(),
});

// Sets these members, and gives what puts them back.
function borrowed(owner, members) {
  const before = Object.fromEntries(Object.keys(members).map((key) => [key, owner[key]]));
  Object.assign(owner, members);
  return () => Object.assign(owner, before);
}

// A promise of a target's pixels, after a render with no background or shadows. The renderer is left as it was.
function renderedPlainly(renderer, scene, camera, target) {
  const colour = renderer.getClearColor(new THREE.Color()), alpha = renderer.getClearAlpha();
  const before = [renderer.getRenderTarget(), renderer.getActiveCubeFace(), renderer.getActiveMipmapLevel()];
  const undo = [
    () => renderer.setRenderTarget(...before),
    () => renderer.setClearColor(colour, alpha),
    borrowed(scene, { background: null, backgroundNode: null, overrideMaterial: null }),
    borrowed(renderer, { autoClear: true, autoClearColor: true, autoClearDepth: true }),
    borrowed(renderer.shadowMap, { autoUpdate: false, needsUpdate: false }),
    borrowed(renderer.xr, { enabled: false }),
  ];
  try {
    const { width, height } = target, into = renderer.isWebGLRenderer ? [new Uint8Array(4 * width * height)] : [];
    renderer.setRenderTarget(target);
    renderer.setClearColor(0x000000, 1);
    renderer.render(scene, camera);
    return renderer.readRenderTargetPixelsAsync(target, 0, 0, width, height, ...into);
  } finally {
    undo.forEach((step) => step());
  }
}

class SceneFeedback {
  #loader;
  #views = []; // of the frame before the latest update
  #drawn = []; // and since
  #next = [];
  #phase = 0;
  #waiting = new Set(); // promises of the passes that have not come back
  #targets = new Map(); // by size
  #standIns = new Map(); // by material
  #cameras = new WeakMap(); // by the camera that each stands for

  constructor(loader) { this.#loader = loader; }

  get bytes() { return [...this.#targets.values()].reduce((sum, target) => sum + feedbackBytes(target), 0); }

  // Some tiles are being drawn from here.
  note(scene, camera, isShadow) {
    const size = viewportOf(this.#loader.renderer);
    const isSame = (view) => view.scene === scene && view.camera === camera && view.pose.equals(camera.matrixWorld) &&
      view.size[0] === size[0] && view.size[1] === size[1];
    if (this.#drawn.findLast(isSame)) return;
    this.#drawn = [...this.#drawn.slice(1 - MOST_VIEWS), viewOf(scene, camera, size, isShadow)];
  }

  // Takes the views to come: this camera's from where it is now, and the others as they last were.
  // It gives the pixels that they have on the screen.
  screenPixels(scene, camera) {
    if (this.#drawn.length) this.#views = this.#drawn.splice(0);
    const isOwn = (view) => view.scene === scene && view.camera === camera, own = this.#views.filter(isOwn);
    const sizes = own.length ? own.map(({ size }) => size) : [viewportOf(this.#loader.renderer)];
    const distinct = [...new Map(sizes.map((size) => [size.join(), size])).values()];
    this.#next = [...distinct.map((size) => viewOf(scene, camera, size)), ...this.#views.filter((view) => !isOwn(view))];
    return this.#next.reduce((sum, { size, isShadow }) => sum + (isShadow ? 0 : size[0] * size[1]), 0);
  }

  // Starts one phase of those views, unless the GPU is behind.
  pass(hooks) {
    if (this.#waiting.size >= MOST_WAITING) return;
    const { tiles } = this.#loader, phase = this.#phase++ % FEEDBACK_PHASES, unused = new Set(this.#targets.keys());
    const reads = this.#next.map((view) => this.#draw(hooks, view, phase, unused));
    // A read fails if the context is lost, and the cache is then gone too.
    const done = Promise.all(reads).then((pixels) => tiles.see(pixels), () => {}).then(() => this.#waiting.delete(done));
    this.#waiting.add(done);
    for (const key of unused) this.#dropTarget(key);
  }

  returned() { return Promise.all(this.#waiting); }

  dispose() {
    for (const key of this.#targets.keys()) this.#dropTarget(key);
    for (const material of this.#standIns.keys()) this.#dropStandIn({ target: material });
    [this.#views, this.#drawn, this.#next] = [[], [], []];
  }

  #dropTarget(key) {
    this.#targets.get(key).dispose();
    this.#targets.delete(key);
  }

  #dropStandIn = ({ target: material }) => {
    material.removeEventListener("dispose", this.#dropStandIn);
    this.#standIns.get(material).forEach((standIn) => standIn.dispose());
    this.#standIns.delete(material);
  };

  // Its pixels, or a promise of them. `unused` loses the target that it takes.
  #draw(hooks, view, phase, unused) {
    const loader = this.#loader, { renderer } = loader, grid = feedbackGrid(view.size, phase), key = grid.size.join();
    const standIns = new Map(), undo = [];
    const standInOf = (object, material) => {
      if (!material?.visible || (view.isShadow && !(object.castShadow && cutsOut(material)))) return HIDDEN;
      const standIn = getOrInsert(standIns, material, () => this.#standIn(hooks, material, view, grid, phase));
      if (standIn) return standIn;
      return hidesWhatIsBehind(object, material) ? OCCLUDERS[material.side] : HIDDEN;
    };
    try {
      view.scene.traverseVisible((object) => {
        if (!object.material) return;
        const materials = [object.material].flat().map((material) => standInOf(object, material));
        undo.push(borrowed(object, { material: Array.isArray(object.material) ? materials : materials[0] }));
      });
      const inUse = [...standIns.values()].filter(Boolean);
      if (!inUse.length) return new Uint8Array(0);
      loader.flush();
      for (const standIn of inUse) standIn.setTable(loader.bindingOf(loader.tiles.table));
      const target = getOrInsert(this.#targets, key, () => new THREE.WebGLRenderTarget(...grid.size));
      unused.delete(key);
      return renderedPlainly(renderer, view.scene, this.#shiftedCamera(view, grid), target);
    } finally {
      undo.forEach((step) => step());
    }
  }

  // It shows one of the material's look-ups, each in its turn. There is none if the material reads no tiles.
  #standIn(hooks, material, view, { scale }, phase) {
    const loader = this.#loader, isOurs = ({ texture }) => texture.owner.loader === loader;
    const groups = tiledGroups(material, view.isShadow ? CUT_OUT_SLOTS : SLOTS).filter(isOurs);
    if (!groups.length) return undefined;
    const { texture, surface } = groups[this.#phase % groups.length], { channel, matrix, flipY } = texture;
    if (!this.#standIns.has(material)) {
      this.#standIns.set(material, []);
      material.addEventListener("dispose", this.#dropStandIn);
    }
    const standIn = (this.#standIns.get(material)[channel] ??= hooks.feedbackMaterial(material.isSpriteMaterial, channel));
    const { side, depthTest, rotation, sizeAttenuation, positionNode } = material;
    Object.assign(standIn, { side, depthTest, blending: THREE.NoBlending, transparent: false, fog: false });
    if (material.isSpriteMaterial) Object.assign(standIn, { rotation, sizeAttenuation });
    if (positionNode) standIn.positionNode = positionNode;
    if (view.isShadow) standIn.side = THREE.DoubleSide;
    standIn.epitomeMatrix.copy(matrix);
    if (flipY) standIn.epitomeMatrix.premultiply(UPSIDE_DOWN);
    standIn.epitomeSurface.fromArray(loader.tiles.numbersOf(surface, true));
    standIn.epitomeStyle.fromArray(surface.style);
    standIn.epitomeGrid.set(...scale, phase, Number(Boolean(isSeeThrough(material))));
    return standIn;
  }

  #shiftedCamera({ camera, pose, projection }, { size, shift }) {
    const Kind = camera.isOrthographicCamera ? THREE.OrthographicCamera : THREE.PerspectiveCamera;
    const shifted = getOrInsert(this.#cameras, camera, () => new Kind());
    const { coordinateSystem } = this.#loader.renderer, { near, far } = camera;
    // A camera that has not drawn yet may count depth otherwise than the renderer, which would then reset its projection.
    const isStale = camera.coordinateSystem !== coordinateSystem;
    Object.assign(shifted, { near, far, coordinateSystem, _reversedDepth: camera.reversedDepth });
    shifted.layers.mask = camera.layers.mask;
    pose.decompose(shifted.position, shifted.quaternion, shifted.scale);
    shifted.projectionMatrix.makeTranslation((2 * shift[0]) / size[0], (2 * shift[1]) / size[1], 0);
    if (isStale) shifted.projectionMatrix.multiply(DEPTH_FROM_ZERO);
    shifted.projectionMatrix.multiply(projection);
    return shifted;
  }
}
