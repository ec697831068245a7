// Loads a gpu-epitome export into a MeshStandardMaterial, through the export's own three-epitome.js.
//
// New programs should import that module: see docs/three.md. This file is for those that were written for the first
// release, whose exports have no such module. It draws those with their epitome.glsl, on WebGLRenderer only.

import * as THREE from "three";
import { read as readKtx2 } from "three/addons/libs/ktx-parse.module.js";

const NEWEST_VERSION = 2; // of the format
// The chunk of three's shader that reads each of a material's textures.
const CHUNKS = {
  map: "map_fragment",
  normalMap: "normal_fragment_maps",
  roughnessMap: "roughnessmap_fragment",
  metalnessMap: "metalnessmap_fragment",
};

async function get(folder, name) {
  const response = await fetch(`${folder}/${name}`);
  if (!response.ok) throw new Error(`${response.url}: ${response.status} ${response.statusText}`);
  return response;
}

async function loadMap(folder, { map_file, map_width, map_height }) {
  const bytes = new Uint8Array(map_file ? await (await get(folder, map_file)).arrayBuffer() : 4);
  return Object.assign(new THREE.DataTexture(bytes, map_width || 1, map_height || 1), { needsUpdate: true });
}

async function loadPages(renderer, folder, { page_files, width, height, pages, gl_format }) {
  const files = await Promise.all(page_files.map(async (name) => (await get(folder, name)).blob()));
  const settings = { magFilter: THREE.LinearFilter, minFilter: THREE.LinearFilter, needsUpdate: true };
  if (gl_format) { // three's numbers for the compressed formats are OpenGL's
    const blocks = [];
    for (const file of files) blocks.push(readKtx2(new Uint8Array(await file.arrayBuffer())).levels[0].levelData);
    const level = { data: new Uint8Array(await new Blob(blocks).arrayBuffer()), width, height };
    return Object.assign(new THREE.CompressedArrayTexture([level], width, height, pages, gl_format), settings);
  }
  const array = new THREE.DataArrayTexture(new Uint8Array(4 * width * height * pages), width, height, pages);
  Object.assign(array, settings);
  for (const [page, file] of files.entries()) { // not through a 2D canvas, which would change colour under alpha
    const bitmap = await createImageBitmap(file, { premultiplyAlpha: "none", colorSpaceConversion: "none" });
    renderer.copyTextureToTexture(new THREE.Texture(bitmap), array, null, new THREE.Vector3(0, 0, page));
  }
  return array;
}

// The first colour image, the first normal map, and the layers called roughness and metalness.
function usualNames(images) {
  return {
    map: images.find(({ kind }) => kind === "color")?.name,
    normalMap: images.find(({ kind }) => kind.startsWith("normal"))?.name,
    roughnessMap: images.find(({ name }) => name === "roughness")?.name,
    metalnessMap: images.find(({ name }) => name === "metalness")?.name,
  };
}

// Scripts are run only from the page's own origin. Under a bundler, one that is fetched cannot import "three".
async function runtimeOf(folder) {
  const url = new URL(`${folder}/three-epitome.js`, globalThis.document?.baseURI ?? location.href);
  try {
    if (url.origin !== location.origin) throw new Error("it is on another origin");
    return await import(/* webpackIgnore: true */ /* @vite-ignore */ url.href);
  } catch (error) {
    console.warn(`${url} is not used, so the first release's shader draws the export: ${error.message}`);
  }
}

// `names` says which of the export's images stands for each texture, as in { map: "brick" }.
export async function loadEpitomeMaterial(renderer, folder, names, options) {
  const manifest = await (await get(folder, "manifest.json")).json();
  const runtime = manifest.batches && (await runtimeOf(folder));
  if (runtime) return runtime.loadEpitomeMaterial(renderer, folder, names, options);
  if (!renderer.isWebGLRenderer) throw new Error(`${folder}: this renderer needs the three-epitome.js of a new export`);
  return releasedMaterial(renderer, folder, manifest, names, options);
}

async function releasedMaterial(renderer, folder, manifest, names, { flipY = true } = {}) {
  const { images, atlases, container, version, slot_rows: rows = 57 } = manifest;
  if (version > NEWEST_VERSION) throw new Error(`the export is of version ${version}, which is newer than this code`);
  if (container !== "ktx2") throw new Error("export it with --container ktx2");
  const source = await (await get(folder, "epitome.glsl")).text();
  const used = Object.entries(names ?? usualNames(images)).filter(([, name]) => name !== undefined);
  if (!used.length) throw new Error("it has no colour image, so say which image is which texture");
  const material = new THREE.MeshStandardMaterial(), slotLength = 4 * rows;
  const numbers = new Int32Array(slotLength * used.length);
  const uniforms = { epitomeUniforms: { value: numbers } }, maps = {};
  for (const [slot, [role, name]] of used.entries()) {
    if (!CHUNKS[role]) throw new Error(`${role} needs the three-epitome.js of a new export`);
    const image = images.find((one) => one.name === name);
    if (!image) throw new Error(`the export has no image called ${name}`);
    const atlas = atlases[image.atlas];
    numbers.set([...image.uniforms, ...atlas.uniforms], slotLength * slot);
    numbers[slotLength * slot] = flipY; // three counts v from the bottom, and glTF from the top
    uniforms[`epitomeMap${slot}`] = { value: (maps[atlas.map_file] ??= await loadMap(folder, atlas)) };
    uniforms[`epitomePages${slot}`] = { value: await loadPages(renderer, folder, atlas) };
    material[role] = new THREE.Texture(); // empty: it switches three's code on, and carries `repeat` and `offset`
    if (role === "map") material.transparent = image.coverage && image.channels % 2 === 0;
    if (role === "normalMap" && image.kind === "normal-dx") material.normalScale.y = -1;
    if (role === "metalnessMap") material.metalness = 1;
  }
  if (!flipY) material.normalScale.y *= -1;
  material.customProgramCacheKey = () => `epitome ${version} ${rows} ${used.map(([role]) => role)}`;
  material.onBeforeCompile = (shader) => {
    let head = `#define EPITOME_SLOTS ${used.length}\n${source}`;
    for (const [slot, [role]] of used.entries()) {
      head += `uniform highp sampler2D epitomeMap${slot};\nuniform highp sampler2DArray epitomePages${slot};\n`;
      const chunk = THREE.ShaderChunk[CHUNKS[role]]
        .replaceAll(`texture2D( ${role},`, `epitomeSample( epitomeMap${slot}, epitomePages${slot}, ${slot},`);
      shader.fragmentShader = shader.fragmentShader.replace(`#include <${CHUNKS[role]}>`, chunk);
    }
    shader.fragmentShader = head + shader.fragmentShader;
    Object.assign(shader.uniforms, uniforms);
  };
  return material;
}
