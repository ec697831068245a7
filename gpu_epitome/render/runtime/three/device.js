// What differs between renderers, and the one place where a renderer is changed: each draw first calls prepare().
// Only so can a shader be rewritten for materials that three makes itself: clones, and those that draw shadows.

// On the renderer, so that the copies of this module in several exports share it.
const DEVICE = Symbol.for("gpu-epitome device");

class WebGlTextures extends EpitomeTextures {
  unpack(form, level) {
    const { gl } = this, texture = this.cache.unpack(form, level);
    const modes = { [THREE.RepeatWrapping]: gl.REPEAT, [THREE.MirroredRepeatWrapping]: gl.MIRRORED_REPEAT };
    undisturbed(gl, 1, () => {
      gl.bindTexture(gl.TEXTURE_2D, texture);
      gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_WRAP_S, modes[form.wraps[0]] ?? gl.CLAMP_TO_EDGE);
      gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_WRAP_T, modes[form.wraps[1]] ?? gl.CLAMP_TO_EDGE);
    });
    return texture;
  }

  drop(texture) { this.cache.drop(texture); }
}

const WHITE = new Uint8Array([255, 255, 255, 255]);

function webGlDevice(gl) {
  let white = null;
  gl.canvas.addEventListener("webglcontextlost", () => { white = null; });
  const makeWhite = () => {
    const texture = gl.createTexture();
    gl.bindTexture(gl.TEXTURE_2D, texture);
    gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA8, 1, 1, 0, gl.RGBA, gl.UNSIGNED_BYTE, WHITE);
    return texture;
  };
  return {
    language: "glsl",
    upload: (batches, contents) => new WebGlTextures(gl, batches, contents),
    white: () => (white ??= undisturbed(gl, 1, makeWhite)),
  };
}

function webGpuDevice(gpu) {
  const white = webGpuTexture(gpu, "rgba8unorm", [{ data: WHITE, width: 1, height: 1 }]);
  return { language: "wgsl", upload: (batches, contents) => new WebGpuTextures(gpu, batches, contents), white: () => white };
}

// Points have no uv to decode at. Shadows share one material, which needs no texture, unless they are cut out.
function canDecode(material) {
  if (material.isMeshDepthMaterial || material.isMeshDistanceMaterial) return material.alphaTest > 0 || material.alphaHash;
  return !material.isPointsMaterial && !material.isShaderMaterial;
}

function warnOfWhite(material) {
  for (const [slot, texture] of Object.entries(material)) {
    if (!isDecoded(texture) || (slot in DECODED_SLOTS && !material.isPointsMaterial)) continue;
    warnOnce(`${texture.name} is drawn white: the ${slot} of a ${material.type} needs cached sampling.`);
  }
}

function preparer(Rewriter) {
  const rewriters = new WeakMap(), checked = new WeakMap(); // by material
  return (material) => {
    if (checked.get(material) !== material.version) {
      checked.set(material, material.version);
      warnOfWhite(material);
    }
    if (!canDecode(material)) return;
    if (!rewriters.has(material)) {
      if (!SLOTS.some((slot) => material[slot]?.isEpitomeTexture)) return;
      rewriters.set(material, new Rewriter(material));
    }
    rewriters.get(material).follow(planOf(material));
  };
}

function warnOfNoUpdate(material) {
  for (const slot of SLOTS) {
    const texture = material[slot];
    if (texture?.sampling !== "cached" || texture.owner.loader.frame) continue;
    warnOnce("cached textures are white until loader.update(scene, camera) is called, before each frame.");
  }
}

async function makeDevice(renderer) {
  await renderer.init?.();
  const gl = renderer.isWebGLRenderer ? renderer.getContext() : renderer.backend.gl; // WebGPURenderer can fall back
  const device = gl ? webGlDevice(gl) : webGpuDevice(renderer.backend.device);
  const [method, place, Rewriter] = renderer.isWebGLRenderer
    ? ["renderBufferDirect", 3, ChunkRewriter]
    : ["renderObject", 4, nodeRewriterClass(await import("three/webgpu"), device.language)];
  const draw = renderer[method];
  device.prepare = preparer(Rewriter);
  renderer[method] = (...parameters) => {
    warnOfNoUpdate(parameters[place]);
    device.prepare(parameters[place]);
    return draw.apply(renderer, parameters);
  };
  return device;
}

const deviceOf = (renderer) => (renderer[DEVICE] ??= makeDevice(renderer));
