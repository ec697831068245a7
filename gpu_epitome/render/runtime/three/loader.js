// Draws gpu-epitome exports with three.js, on WebGLRenderer or WebGPURenderer. See gpu-epitome's docs.
//
//     const loader = new EpitomeLoader(renderer);
//     const wall = await loader.load("wall");
//     scene.add(new THREE.Mesh(geometry, wall.material()));
//
//     renderer.setAnimationLoop(() => { loader.update(scene, camera); renderer.render(scene, camera); });
//
// An EpitomeTexture stands in a material's slot. The material's shader is rewritten before it is drawn, to read the
// cache of tiles or decode the export where it would have sampled that slot. Where that cannot be done, a cached
// texture points at a plain one.

import * as THREE from "three";

const NEWEST_VERSION = 3; // of the format
const LEAST_TILED_BUDGET = 1e6; // bytes; in less than some 30 slots, plain textures show more

const warned = new Set();

function warnOnce(message) {
  if (!warned.has(message)) console.warn(`gpu-epitome: ${message}`);
  warned.add(message);
}

// The exports of one renderer, and the caches that they share: one of tiles, and one of plain textures.
export class EpitomeLoader {
  frame = 0; // the number of updates
  held = new Set(); // the exports that are on the GPU
  tiles = null; // once an export is loaded
  feedback = new SceneFeedback(this);
  #hooks;
  #loads = new Map(); // by URL
  #wanted = new Set(); // textures, as plain ones
  #sharesBudget = false; // between the caches
  #surfaces = new Map(); // by their layers and wraps
  #isFlushed = true;
  #bindings = new WeakMap(); // by the device's texture

  // With no `sampling`, each export has the one that suits its form.
  constructor(renderer, { budget = Infinity, sampling, taps = 8, keepFrames } = {}) {
    if (budget < Infinity) sampling ??= "cached";
    if (!renderer?.isWebGLRenderer && !renderer?.isWebGPURenderer) {
      throw new TypeError("EpitomeLoader takes a WebGLRenderer or a WebGPURenderer");
    }
    if (!(taps >= 1)) throw new RangeError(`taps must be at least 1, not ${taps}`);
    const unpack = (image, level) => image.owner.upload().unpack(image, level, image);
    const drop = (cached, { shownBy }) => {
      for (const texture of shownBy) if (texture.cached === cached) texture.show(null);
      shownBy.clear();
      this.#hooks.device.free(cached);
    };
    Object.assign(this, { renderer, budget, sampling, taps, cache: new Cache({ budget, keepFrames, unpack, drop }) });
    if (sampling !== undefined) checkSampling(sampling);
    renderer.domElement.addEventListener("webglcontextlost", () => this.dispose());
  }

  get cachedBytes() { return this.cache.bytes + (this.tiles?.bytes ?? 0); }

  // All that it holds on the GPU, with the caches and the feedback's targets.
  get bytes() { return [...this.held].reduce((sum, one) => sum + one.bytes, this.cachedBytes + this.feedback.bytes); }

  // Tiles come over several frames, so they are only for a program that calls update.
  get holdsTiles() { return this.frame > 0 && this.budget >= LEAST_TILED_BUDGET; }

  // Whether the latest views have all the tiles that they will get.
  get settled() { return !this.#surfaces.size || this.tiles.settled; }

  // Until it is freed, a folder gives the same export each time.
  load(folder) {
    const url = new URL(folder, globalThis.document?.baseURI ?? location.href).href.replace(/\/+$/, "");
    return getOrInsert(this.#loads, url, () => this.#read(url).catch((error) => {
      this.#loads.delete(url);
      throw new Error(`${folder}: ${error.message}`, { cause: error });
    }));
  }

  // For GLTFLoader's register.
  gltfPlugin = (parser) => new GltfPlugin(this, parser);

  async #read(url) {
    const loaded = await this.open(await openExport(url));
    loaded.addEventListener("dispose", () => this.#loads.delete(url));
    return loaded;
  }

  // An export whose files come as openExport gives them.
  async open(files) {
    const hooks = await hooksOf(this.renderer), { device } = hooks;
    const { format, version, batches: listed } = files.manifest;
    if (format !== "gpu-epitome") throw new Error("it is not a gpu-epitome export");
    if (version > NEWEST_VERSION) throw new Error(`the export is of version ${version}, which is newer than this code`);
    if (!listed) throw new Error("the export is older than this code; export its .epi file again");
    const batches = batchesOf(files.manifest), contents = await readBatches(files, batches, device.language);
    mergeLoneImages(batches, contents);
    this.#hooks = hooks;
    this.tiles ??= new TileCache(device);
    const loaded = new EpitomeExport(this, hooks, batches, contents);
    loaded.hasLayers = Boolean(files.manifest.settings?.material);
    loaded.upload();
    return loaded;
  }

  // Asks the next update for a plain texture that it would not find: one in a shader of your own.
  want(texture, lod = 0) {
    this.cache.want(texture.plainImage(), lod);
    this.#wanted.add(texture);
  }

  // Before each frame: fills the caches for this view, and moves the stochastic samples on.
  update(scene, camera) {
    const isFirst = !this.frame++;
    if (!this.held.size || this.#isLost) return;
    if (isFirst && this.holdsTiles) { // tiles take over from the plain textures that were not asked for
      const wanted = [...this.#wanted].map((texture) => texture.plainImage());
      this.cache.clear((image) => !wanted.includes(image));
    }
    this.#wantPlain(scene, camera);
    this.#sharesBudget ||= this.#wanted.size > 0;
    this.tiles.budget = this.#sharesBudget ? this.budget / 2 : this.budget;
    if (this.holdsTiles) {
      this.tiles.update(this.feedback.screenPixels(scene, camera));
      this.feedback.pass(this.#hooks);
    } else if (this.#surfaces.size) {
      this.#dropSurfaces(() => true);
    }
    this.#fillPlain();
  }

  // For a still picture: updates until this view has all its tiles.
  async settle(scene, camera) {
    await this.feedback.returned(); // of earlier views
    this.tiles?.unsettle();
    do {
      this.update(scene, camera);
      if (this.settled) return;
      await this.feedback.returned();
    } while (!this.#isLost);
  }

  // What follows is for the module's own use.

  get #isLost() { return this.renderer.getContext()?.isContextLost?.(); }

  beforeRender(scene, camera) {
    if (this.frame) return;
    this.#wantPlain(scene, camera);
    this.#fillPlain();
  }

  hold(loaded) {
    this.held.add(loaded);
    this.#hooks.loaders.add(this);
  }

  release(loaded) {
    this.cache.clear(({ owner }) => owner === loaded);
    this.#dropSurfaces(({ layers }) => layers.some(({ owner }) => owner === loaded));
    this.held.delete(loaded);
    if (this.held.size) return;
    this.feedback.dispose();
    this.#hooks.loaders.delete(this);
  }

  // Of one of tiledGroups. It can be drawn after flush().
  surfaceOf({ texture: { wraps }, layers }) {
    return getOrInsert(this.#surfaces, [...layers.keys(), wraps].join(), () => {
      const uploaded = [...layers.values()].map((layer) => ({ ...layer, textures: layer.owner.upload() }));
      this.#isFlushed = false;
      return this.tiles.add(uploaded, wraps);
    });
  }

  flush() {
    if (!this.#isFlushed) this.tiles.flush();
    this.#isFlushed = true;
  }

  // The page table or an atlas, as three's texture. WebGPURenderer makes its sampler from this.
  bindingOf(held) {
    return getOrInsert(this.#bindings, held.texture, () => {
      const settings = held === this.tiles.table ? { ...UNFILTERED, type: THREE.IntType } : { anisotropy: TILE_ANISOTROPY };
      return Object.assign(new THREE.ExternalTexture(held.texture), settings);
    });
  }

  #dropSurfaces(isChosen) {
    this.tiles.remove(isChosen);
    for (const [key, surface] of this.#surfaces) if (isChosen(surface)) this.#surfaces.delete(key);
  }

  #wantPlain(scene, camera) {
    forPlainTextures(this.renderer, scene, camera, (texture, material, lod) => {
      if (texture.owner.loader !== this) return;
      texture.owner.usedBy(material);
      this.want(texture, lod);
    });
  }

  #fillPlain() {
    this.cache.budget = Math.max(this.budget - this.tiles.bytes, 0);
    this.cache.update();
    for (const texture of this.#wanted) {
      const image = texture.plainImage(), held = this.cache.get(image);
      if (held) image.shownBy.add(texture);
      else warnOnce(`${image.name} does not fit the cache's budget, and is drawn white. Factor it with --mipmaps.`);
      texture.show(held?.texture ?? null);
    }
    this.#wanted.clear();
  }

  dispose() { for (const one of this.held) one.dispose(); }
}

const loaders = new WeakMap(); // by renderer

// A MeshStandardMaterial in one call. `names` says which image is which texture, as in { map: "brick" }.
export async function loadEpitomeMaterial(renderer, folder, names, options) {
  const loader = getOrInsert(loaders, renderer, () => new EpitomeLoader(renderer));
  return (await loader.load(folder)).material(names, options);
}
