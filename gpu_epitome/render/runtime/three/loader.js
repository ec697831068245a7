// Draws gpu-epitome exports with three.js, on WebGLRenderer or WebGPURenderer. See docs/three.md in gpu-epitome.
//
//     const loader = new EpitomeLoader(renderer);
//     const wall = await loader.load("wall");
//     scene.add(new THREE.Mesh(geometry, wall.material()));
//
// An EpitomeTexture stands in a material's slot. If it is cached, it points at an ordinary texture. If not, the
// material's shader is rewritten before it is drawn, to decode the export where it would have sampled that slot.

import * as THREE from "three";

const NEWEST_VERSION = 2; // of the format

const warned = new Set();

function warnOnce(message) {
  if (!warned.has(message)) console.warn(`gpu-epitome: ${message}`);
  warned.add(message);
}

// The exports of one renderer, and the cache that they share.
export class EpitomeLoader {
  frame = 0; // the number of updates
  held = new Set(); // the exports that are on the GPU
  #loads = new Map(); // by URL
  #wanted = new Set();

  constructor(renderer, { budget, sampling = budget === undefined ? "anisotropic" : "cached", taps = 8, keepFrames } = {}) {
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
    Object.assign(this, { renderer, sampling, taps, cache: new Cache({ budget: budget ?? 0, keepFrames, unpack, drop }) });
    checkSampling(sampling, this);
    renderer.domElement.addEventListener("webglcontextlost", () => this.dispose());
  }

  get cachedBytes() { return this.cache.bytes; }

  // All that it holds on the GPU, with the cache.
  get bytes() { return [...this.held].reduce((sum, one) => sum + one.bytes, this.cachedBytes); }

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

  async #read(url) {
    const [device, files] = await Promise.all([deviceOf(this.renderer), openExport(url)]);
    const { format, version, batches: listed } = files.manifest;
    if (format !== "gpu-epitome") throw new Error("it is not a gpu-epitome export");
    if (version > NEWEST_VERSION) throw new Error(`the export is of version ${version}, which is newer than this code`);
    if (!listed) throw new Error("the export is older than this code; export its .epi file again");
    const batches = batchesOf(files.manifest), contents = await readBatches(files, batches, device.language);
    mergeLoneImages(batches, contents);
    const loaded = new EpitomeExport(this, device, batches, contents);
    loaded.upload();
    loaded.addEventListener("dispose", () => this.#loads.delete(url));
    return loaded;
  }

  // Asks the next update for a cached texture that it would not find: one in a shader of your own.
  want(texture, lod = 0) {
    this.cache.want(texture.form(), lod);
    this.#wanted.add(texture);
  }

  // Before each frame: fills the cache for this view, and moves the stochastic samples on.
  update(scene, camera) {
    this.frame++;
    if (!this.cache.budget || this.renderer.getContext()?.isContextLost?.()) return;
    forCachedTextures(this.renderer, scene, camera, (texture, material, lod) => {
      if (texture.owner.loader !== this) return;
      texture.owner.usedBy(material);
      this.want(texture, lod);
    });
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
