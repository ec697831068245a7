// What the tests of the three.js runtime draw with. `stage(kind)` has one renderer, which all of them share.

import * as THREE from "three";
import { GLTFLoader } from "three/addons/loaders/GLTFLoader.js";
import { EpitomeLoader, loadEpitomeMaterial } from "./material/three-epitome.js";

const SIDE = 64; // of the canvas

// The bytes of the textures that are alive, by the graphics API's own calls. three's own do not change in a test.
const alive = new Map();
const SIZES = { r32uint: 4, rgba32sint: 16, rgba8unorm: 4, "rgba8unorm-srgb": 4, r8unorm: 1, "bc1-rgba-unorm": 0.5 };
const GL_SIZES = { 0x8236: 4, 0x8d82: 16, 0x8058: 4, 0x8c43: 4, 0x8229: 1, 0x83f0: 0.5 };

function chainBytes(texel, levels, width, height, slices = 1) {
  const level = (_, n) => texel * Math.max(width >> n, 1) * Math.max(height >> n, 1) * slices;
  return Array.from({ length: levels }, level).reduce((sum, bytes) => sum + bytes);
}

function after({ prototype }, method, note) {
  const original = prototype[method];
  prototype[method] = function (...parameters) {
    const result = original.apply(this, parameters);
    note.call(this, result, ...parameters);
    return result;
  };
}

for (const [method, binding] of [["texStorage2D", "TEXTURE_BINDING_2D"], ["texStorage3D", "TEXTURE_BINDING_2D_ARRAY"]]) {
  after(WebGL2RenderingContext, method, function (_, target, levels, format, ...size) {
    alive.set(this.getParameter(this[binding]), chainBytes(GL_SIZES[format] ?? 0, levels, ...size));
  });
}
after(WebGL2RenderingContext, "deleteTexture", (_, texture) => alive.delete(texture));
after(GPUDevice, "createTexture", (made) => {
  alive.set(made, chainBytes(SIZES[made.format] ?? 0, made.mipLevelCount, made.width, made.height, made.depthOrArrayLayers));
});
after(GPUTexture, "destroy", function () { alive.delete(this); });

// Gives a function that tells the bytes that have been taken since, and not given back.
function watchMemory() {
  const before = new Set(alive.keys());
  return () => [...alive].reduce((sum, [texture, bytes]) => sum + (before.has(texture) ? 0 : bytes), 0);
}

const plain = async (url, settings) => Object.assign(await new THREE.TextureLoader().loadAsync(url), settings);

async function makeStage(kind) {
  const renderer = kind === "webgl"
    ? new THREE.WebGLRenderer()
    : await new (await import("three/webgpu")).WebGPURenderer({ forceWebGL: kind === "fallback" }).init();
  if (kind === "webgpu" && !renderer.backend.isWebGPUBackend) throw new Error("the browser has no WebGPU");
  renderer.setSize(SIDE, SIDE);
  renderer.setClearColor(0x000000, 1);
  renderer.shadowMap.enabled = true;
  const camera = new THREE.OrthographicCamera(-SIDE / 2, SIDE / 2, SIDE / 2, -SIDE / 2, 1, 200);
  camera.position.z = 100;
  const sun = new THREE.DirectionalLight(0xffffff, 2), scene = new THREE.Scene();
  sun.position.set(-30, 40, 50);
  const lights = new THREE.Group().add(sun, new THREE.AmbientLight(0xffffff, 1));
  const copy = new OffscreenCanvas(SIDE, SIDE).getContext("2d", { willReadFrequently: true });

  // The pixels of these objects, from the top left. A unit is a pixel.
  function draw(objects, { loader, lit = lights, view = camera } = {}) {
    scene.clear().add(lit, ...[objects].flat());
    loader?.update(scene, view);
    renderer.render(scene, view);
    copy.drawImage(renderer.domElement, 0, 0);
    return new Uint8Array(copy.getImageData(0, 0, SIDE, SIDE).data.buffer).toBase64();
  }

  // The same, once the cache of tiles has settled. The first frame tells the feedback of mirrors and shadows.
  async function settled(objects, loader, options) {
    draw(objects, { ...options, loader });
    await loader.settle(scene, options?.view ?? camera);
    return draw(objects, { ...options, loader });
  }

  const quad = (material, side = SIDE) => new THREE.Mesh(new THREE.PlaneGeometry(side, side), material);
  const modules = { THREE, GLTFLoader, EpitomeLoader, loadEpitomeMaterial };
  return { ...modules, renderer, camera, draw, settled, quad, plain, watchMemory };
}

const stages = {};
window.stage = (kind) => (stages[kind] ??= makeStage(kind));
