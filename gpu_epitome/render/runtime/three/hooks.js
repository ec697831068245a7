// The one place where a renderer is changed: each draw first calls prepare().
// Only so can a shader be rewritten for materials that three makes itself: clones, and those that draw shadows.
// The draws also tell the feedback which views there are.

// On the renderer, so that the copies of this module in several exports share them.
const HOOKS = Symbol.for("gpu-epitome hooks");
const WHITE = { data: new Uint8Array([255, 255, 255, 255]), width: 1, height: 1, format: "rgba8unorm" };

const isDepthMaterial = (material) => Boolean(material.isMeshDepthMaterial || material.isMeshDistanceMaterial);

// Points have no uv to decode at. Shadows share one material, which needs no texture, unless they are cut out.
function canDecode(material) {
  if (isDepthMaterial(material)) return cutsOut(material);
  return !material.isPointsMaterial && !material.isShaderMaterial;
}

function warnOfWhite(material) {
  for (const [slot, texture] of Object.entries(material)) {
    if (!isDecoded(texture) || (slot in DECODED_SLOTS && !material.isPointsMaterial)) continue;
    warnOnce(`${texture.name} is drawn white: the ${slot} of a ${material.type} needs cached sampling.`);
  }
}

// Makes prepare(material), which brings the material's shader up to date and gives its look-ups.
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

function hookInto(renderer, { prepare, loaders }) {
  const { render, renderBufferDirect, renderObject } = renderer;
  const scenes = []; // of the renders under way, such as a mirror's within the main one
  renderer.render = (scene, camera) => {
    if (!scenes.length) for (const loader of loaders) loader.beforeRender(scene, camera);
    scenes.push(scene);
    try {
      return render.call(renderer, scene, camera);
    } finally {
      scenes.pop();
    }
  };

  function beforeDraw(camera, material) {
    const scene = scenes.at(-1), drawn = scene?.overrideMaterial ?? material;
    const isShadow = isDepthMaterial(drawn) || Boolean(drawn.isShadowPassMaterial);
    for (const { loader } of prepare(material)) {
      if (scene && (!isShadow || cutsOut(material))) loader?.feedback.note(scene, camera, isShadow);
    }
  }

  if (renderer.isWebGLRenderer) {
    renderer.renderBufferDirect = (camera, scene, geometry, material, ...rest) => {
      beforeDraw(camera, material);
      return renderBufferDirect.call(renderer, camera, scene, geometry, material, ...rest);
    };
  } else {
    renderer.renderObject = (object, scene, camera, geometry, material, ...rest) => {
      beforeDraw(camera, material);
      return renderObject.call(renderer, object, scene, camera, geometry, material, ...rest);
    };
  }
}

// All that differs between renderers, and the `loaders` that hold exports on this one.
async function makeHooks(renderer) {
  await renderer.init?.();
  const gl = renderer.isWebGLRenderer ? renderer.getContext() : renderer.backend.gl; // WebGPURenderer can fall back
  const device = gl ? new WebGlDevice(gl) : new WebGpuDevice(renderer.backend.device);
  const { Rewriter, feedbackMaterial } = renderer.isWebGLRenderer
    ? { Rewriter: ChunkRewriter, feedbackMaterial: chunkFeedbackMaterial }
    : nodeParts(await import("three/webgpu"), device.language);
  let whiteTexture = device.upload(WHITE);
  renderer.domElement.addEventListener("webglcontextlost", () => { whiteTexture = null; });
  const white = () => (whiteTexture ??= device.upload(WHITE));
  const hooks = { device, white, feedbackMaterial, prepare: preparer(Rewriter), loaders: new Set() };
  hookInto(renderer, hooks);
  return hooks;
}

const hooksOf = (renderer) => (renderer[HOOKS] ??= makeHooks(renderer));
