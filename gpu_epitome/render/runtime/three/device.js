// What differs between renderers, and the one place where a renderer is changed: each draw first calls prepare().
// Only so can a shader be rewritten for materials that three makes itself: clones, and those that draw shadows.
// The draws also tell the feedback which views there are.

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
    tiles: new WebGlTiles(gl),
    white: () => (white ??= undisturbed(gl, 1, makeWhite)),
  };
}

function webGpuDevice(gpu) {
  const white = webGpuTexture(gpu, "rgba8unorm", [{ data: WHITE, width: 1, height: 1 }]);
  const upload = (batches, contents) => new WebGpuTextures(gpu, batches, contents);
  return { language: "wgsl", upload, tiles: new WebGpuTiles(gpu), white: () => white };
}

// Points have no uv to decode at. Shadows share one material, which needs no texture, unless they are cut out.
function canDecode(material) {
  if (material.isMeshDepthMaterial || material.isMeshDistanceMaterial) return cutsOut(material);
  return !material.isPointsMaterial && !material.isShaderMaterial;
}

function warnOfWhite(material) {
  for (const [slot, texture] of Object.entries(material)) {
    if (!isDecoded(texture) || (slot in DECODED_SLOTS && !material.isPointsMaterial)) continue;
    warnOnce(`${texture.name} is drawn white: the ${slot} of a ${material.type} needs cached sampling.`);
  }
}

// What it makes gives the material's look-ups.
function preparer(Rewriter) {
  const rewriters = new WeakMap(), checked = new WeakMap(); // by material
  return (material) => {
    if (checked.get(material) !== material.version) {
      checked.set(material, material.version);
      warnOfWhite(material);
    }
    if (!canDecode(material)) return [];
    if (!rewriters.has(material)) {
      if (!SLOTS.some((slot) => material[slot]?.isEpitomeTexture)) return [];
      rewriters.set(material, new Rewriter(material));
    }
    const plan = planOf(material);
    rewriters.get(material).follow(plan);
    return plan.lookUps;
  };
}

function hookInto(renderer, device) {
  const { render, isWebGLRenderer } = renderer, method = isWebGLRenderer ? "renderBufferDirect" : "renderObject";
  const draw = renderer[method], scenes = []; // of the renders under way, such as a mirror's within the main one
  renderer.render = (scene, camera) => {
    if (!scenes.length) for (const loader of device.loaders) loader.beforeRender(scene, camera);
    scenes.push(scene);
    try {
      return render.call(renderer, scene, camera);
    } finally {
      scenes.pop();
    }
  };
  renderer[method] = (...parameters) => {
    const [camera, material] = isWebGLRenderer ? [parameters[0], parameters[3]] : [parameters[2], parameters[4]];
    const scene = scenes.at(-1), shader = scene?.overrideMaterial ?? material;
    const isShadow = Boolean(shader.isMeshDepthMaterial || shader.isMeshDistanceMaterial || shader.isShadowPassMaterial);
    for (const { loader } of device.prepare(material)) {
      if (scene && (!isShadow || cutsOut(material))) loader?.feedback.note(scene, camera, isShadow);
    }
    return draw.apply(renderer, parameters);
  };
}

async function makeDevice(renderer) {
  await renderer.init?.();
  const gl = renderer.isWebGLRenderer ? renderer.getContext() : renderer.backend.gl; // WebGPURenderer can fall back
  const device = gl ? webGlDevice(gl) : webGpuDevice(renderer.backend.device);
  const { Rewriter, feedbackMaterial } = renderer.isWebGLRenderer
    ? { Rewriter: ChunkRewriter, feedbackMaterial: chunkFeedbackMaterial }
    : nodeParts(await import("three/webgpu"), device.language);
  Object.assign(device, { prepare: preparer(Rewriter), feedbackMaterial, loaders: new Set() }); // those that hold exports
  hookInto(renderer, device);
  return device;
}

const deviceOf = (renderer) => (renderer[DEVICE] ??= makeDevice(renderer));
