// WebGL2: programs, and the textures of an atlas.

const hashSettings = new URLSearchParams(location.hash.slice(1));
const gl = element("canvas").getContext("webgl2", {
  alpha: location.hash === "#pixels", premultipliedAlpha: false, antialias: false,
  preserveDrawingBuffer: true, // a pane is drawn again only when it changes
});
const device = new WebGlDevice(gl);
const SAMPLERS = {
  map: "2D", pages: "2D_ARRAY", guide: "2D_ARRAY", original: "2D", homes: "2D", bits: "2D",
  albedo: "2D", normals: "2D", roughness: "2D",
};

class ViewerProgram {
  constructor(source) {
    this.program = fillingProgram(gl, source);
    this.place = remembered((name) => gl.getUniformLocation(this.program, name));
  }

  // Binds each of SAMPLERS, and sets the other values: numbers as integers, and arrays as floats or a mat3.
  // It gives the first free texture unit.
  use(values) {
    gl.useProgram(this.program);
    const samplers = Object.entries(SAMPLERS);
    samplers.forEach(([name, kind], unit) => {
      gl.activeTexture(gl.TEXTURE0 + unit);
      gl.bindTexture(gl[`TEXTURE_${kind}`], values[name] ?? null);
      gl.uniform1i(this.place(name), unit);
    });
    for (const [name, value] of Object.entries(values)) {
      if (name in SAMPLERS) continue;
      if (value instanceof Int32Array) gl.uniform4iv(this.place(name), value);
      else if (!Array.isArray(value)) gl.uniform1i(this.place(name), value);
      else if (value.length === 9) gl.uniformMatrix3fv(this.place(name), true, value);
      else gl[`uniform${value.length}fv`](this.place(name), value);
    }
    return samplers.length;
  }
}

// One of the viewer's shaders, after what it takes to draw a surface.
const onSurface = (name) => data.shaders.common + data.shaders.surface + data.shaders[name];

// The same after the export's general shader.
const generalProgram = remembered((name) => new ViewerProgram(data.shaders.epitome + onSurface(name)));

// The general shader's uniforms for one of a level's images, or for a shared page, which brings its own.
function generalUniforms(level, image, { nearest = false, hidesResidual = false } = {}) {
  const uniforms = new Int32Array(image.numbers ?? [...image.uniforms, ...level.atlases[image.atlas].uniforms]);
  uniforms[IMAGE_UNIFORM.toLinear] = 0; // a canvas takes sRGB, so the values stay as they are stored
  if (nearest) uniforms[IMAGE_UNIFORM.nearest] = 1;
  if (hidesResidual) uniforms[IMAGE_UNIFORM.residual] = -1;
  return uniforms;
}

// Runs the program in use over a rectangle of the canvas, counted from its top left.
function fill([left, top, width, height]) {
  gl.viewport(left, gl.drawingBufferHeight - top - height, width, height);
  gl.drawArrays(gl.TRIANGLES, 0, 3);
}

const unfilteredTexture = (texels, width, height, more) =>
  device.upload({ data: texels, width, height, format: "rgba8unorm", smooth: false, ...more });

function isSoftware() {
  const names = gl.getExtension("WEBGL_debug_renderer_info");
  return /SwiftShader|llvmpipe|Basic Render/.test(gl.getParameter(names?.UNMASKED_RENDERER_WEBGL ?? gl.RENDERER));
}

const mapSize = (atlas) => [Math.max(atlas.map_width, 1), Math.max(atlas.map_height, 1)];
const fitsBrowser = (atlas) => device.holds([atlas.width, atlas.height, atlas.pages]) && device.holds(mapSize(atlas));

const mapTexture = remembered(async (atlas) => {
  const bytes = await blob(atlas.map);
  return unfilteredTexture(bytes.length ? bytes : new Uint8Array(4), ...mapSize(atlas));
});

const pagesTexture = remembered(async (atlas, level) =>
  device.upload(anyPageTexels(atlas, await filesOf(level).pages(atlas))));

// An image's source as an ordinary texture, to compare with.
const originalTexture = remembered(async ({ channels, texels }, image) => {
  const levels = rgbaLevels({ ...image, channels, depth: 8 }, await blob(texels), 0, Uint8ClampedArray);
  const smooth = image.filter !== "nearest", repeats = image.wrap === "repeat";
  return device.upload({ levels, format: "rgba8unorm", smooth, repeats });
});

// { map, pages } of one of a level's atlases, for the general shader. What atlases share is uploaded once.
async function atlasTextures(level, number) {
  const atlas = level.atlases[number], owner = (shares) => ownerOf(level.atlases, number, shares);
  if (!fitsBrowser(atlas)) {
    const { pages, width, height } = atlas;
    throw new Error(`This browser cannot hold ${pages} page(s) of ${width} × ${height} texels, or their map.`);
  }
  return { map: await mapTexture(owner("shares_map")), pages: await pagesTexture(owner("shares_pages"), level) };
}

// Those of every atlas, or null for one that the browser cannot hold.
const levelTextures = remembered((level) =>
  Promise.all(level.atlases.map((atlas, number) => (fitsBrowser(atlas) ? atlasTextures(level, number) : null))));
