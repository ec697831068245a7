// Draws gpu-epitome exports with three.js, on WebGLRenderer or WebGPURenderer. See docs/reference.md in gpu-epitome.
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
  #device;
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
    const unpack = (form, level) => form.owner.upload().unpack(form, level);
    const drop = (cached, form) => {
      for (const texture of form.shownBy) if (texture.cached === cached) texture.show(null);
      form.shownBy.clear();
      form.owner.upload().drop(cached);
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
    if (!this.#loads.has(url)) {
      this.#loads.set(url, this.#read(url).catch((error) => {
        this.#loads.delete(url);
        throw new Error(`${folder}: ${error.message}`, { cause: error });
      }));
    }
    return this.#loads.get(url);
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
    const device = await deviceOf(this.renderer);
    const { format, version, batches: listed } = files.manifest;
    if (format !== "gpu-epitome") throw new Error("it is not a gpu-epitome export");
    if (version > NEWEST_VERSION) throw new Error(`the export is of version ${version}, which is newer than this code`);
    if (!listed) throw new Error("the export is older than this code; export its .epi file again");
    const batches = batchesOf(files.manifest), contents = await readBatches(files, batches, device.language);
    mergeLoneImages(batches, contents);
    this.#device = device;
    this.tiles ??= new TileCache(device.tiles);
    const loaded = new EpitomeExport(this, device, batches, contents);
    loaded.hasLayers = Boolean(files.manifest.settings?.material);
    loaded.upload();
    return loaded;
  }

  // Asks the next update for a plain texture that it would not find: one in a shader of your own.
  want(texture, lod = 0) {
    this.cache.want(texture.form(), lod);
    this.#wanted.add(texture);
  }

  // Before each frame: fills the caches for this view, and moves the stochastic samples on.
  update(scene, camera) {
    const isFirst = !this.frame++;
    if (!this.held.size || this.renderer.getContext()?.isContextLost?.()) return;
    const isWanted = (form) => [...this.#wanted].some((texture) => texture.form() === form);
    if (isFirst && this.holdsTiles) this.cache.clear((form) => !isWanted(form)); // tiles take over from these
    this.#wantPlain(scene, camera);
    this.#sharesBudget ||= this.#wanted.size > 0;
    this.tiles.budget = this.#sharesBudget ? this.budget / 2 : this.budget;
    if (this.holdsTiles) {
      this.tiles.update(this.feedback.screenPixels(scene, camera));
      this.feedback.pass(this.#device);
    } else if (this.#surfaces.size) this.#dropSurfaces(() => true);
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
    } while (!this.renderer.getContext()?.isContextLost?.());
  }

  // What follows is for the module's own use.

  beforeRender(scene, camera) {
    if (this.frame) return;
    this.#wantPlain(scene, camera);
    this.#fillPlain();
  }

  hold(loaded) {
    this.held.add(loaded);
    this.#device.loaders.add(this);
  }

  release(loaded) {
    this.cache.clear((form) => form.owner === loaded);
    this.#dropSurfaces(({ layers }) => layers.some(({ owner }) => owner === loaded));
    this.held.delete(loaded);
    if (this.held.size) return;
    this.feedback.dispose();
    this.#device.loaders.delete(this);
  }

  // Of one of tiledGroups. It can be drawn after flush().
  surfaceOf({ texture, layers }) {
    const modes = { [THREE.RepeatWrapping]: REPEAT, [THREE.MirroredRepeatWrapping]: MIRROR };
    const wraps = [texture.wrapS, texture.wrapT].map((wrap) => modes[wrap] ?? CLAMP);
    const key = [...layers.keys(), wraps].join();
    if (!this.#surfaces.has(key)) {
      const uploaded = [...layers.values()].map((layer) => ({ ...layer, textures: layer.owner.upload() }));
      this.#surfaces.set(key, this.tiles.add(uploaded, wraps));
      this.#isFlushed = false;
    }
    return this.#surfaces.get(key);
  }

  flush() {
    if (!this.#isFlushed) this.tiles.flush();
    this.#isFlushed = true;
  }

  // The page table or an atlas, as three's texture. WebGPURenderer makes its sampler from this.
  bindingOf(held) {
    const unfiltered = { type: THREE.IntType, minFilter: THREE.NearestFilter, magFilter: THREE.NearestFilter };
    if (!this.#bindings.has(held.texture)) {
      const settings = held === this.tiles.table ? unfiltered : { anisotropy: TILE_ANISOTROPY };
      this.#bindings.set(held.texture, Object.assign(new THREE.ExternalTexture(held.texture), settings));
    }
    return this.#bindings.get(held.texture);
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
      const form = texture.form(), held = this.cache.get(form);
      if (held) form.shownBy.add(texture);
      else warnOnce(`${form.name} does not fit the cache's budget, and is drawn white. Factor it with --mipmaps.`);
      texture.show(held?.texture ?? null);
    }
    this.#wanted.clear();
  }

  dispose() { for (const one of this.held) one.dispose(); }
}

const loaders = new WeakMap(); // by renderer

// A MeshStandardMaterial in one call. `names` says which image is which texture, as in { map: "brick" }.
export async function loadEpitomeMaterial(renderer, folder, names, options) {
  if (!loaders.has(renderer)) loaders.set(renderer, new EpitomeLoader(renderer));
  return (await loaders.get(renderer).load(folder)).material(names, options);
}
