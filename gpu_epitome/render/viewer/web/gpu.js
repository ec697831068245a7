// WebGL2: programs, and the textures of an atlas.

const hashSettings = new URLSearchParams(location.hash.slice(1));
const gl = element("canvas").getContext("webgl2", {
  alpha: location.hash === "#pixels", premultipliedAlpha: false, antialias: false,
  preserveDrawingBuffer: true, // a pane is drawn again only when it changes
});
const SAMPLERS = {
  map: "2D", pages: "2D_ARRAY", guide: "2D_ARRAY", original: "2D", homes: "2D", bits: "2D",
  albedo: "2D", normals: "2D", roughness: "2D",
};
const EXTENSIONS = { bc1: "s3tc", bc3: "s3tc", bc4: "rgtc", bc5: "rgtc", bc7: "bptc", etc: "etc", ast: "astc" };

class Program {
  constructor(source) {
    this.program = runtime.fillingProgram(gl, source);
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

// One of the viewer's shaders, after the export's general one.
const generalProgram = remembered((name) => {
  const { epitome, common, surface } = data.shaders;
  return new Program(epitome + common + surface + data.shaders[name]);
});

// The general shader's uniforms, from an image's and its atlas's.
function generalUniforms(numbers, { nearest = false, hidesResidual = false } = {}) {
  const uniforms = new Int32Array(numbers);
  uniforms[3] = 0; // a canvas takes sRGB, so the values stay as they are stored
  uniforms[13] ||= nearest;
  if (hidesResidual) uniforms[19] = -1;
  return uniforms;
}

// Runs the program in use over a rectangle of the canvas, counted from its top left.
function fill([left, top, width, height]) {
  gl.viewport(left, gl.drawingBufferHeight - top - height, width, height);
  gl.drawArrays(gl.TRIANGLES, 0, 3);
}

// It is left bound.
function newTexture(target, filter, wrap = gl.CLAMP_TO_EDGE) {
  const texture = gl.createTexture();
  gl.bindTexture(target, texture);
  gl.pixelStorei(gl.UNPACK_ALIGNMENT, 1);
  for (const name of [gl.TEXTURE_MIN_FILTER, gl.TEXTURE_MAG_FILTER]) gl.texParameteri(target, name, filter);
  for (const name of [gl.TEXTURE_WRAP_S, gl.TEXTURE_WRAP_T]) gl.texParameteri(target, name, wrap);
  return texture;
}

const fitsTexture = (...sides) => Math.max(...sides) <= gl.getParameter(gl.MAX_TEXTURE_SIZE);

function isSoftware() {
  const names = gl.getExtension("WEBGL_debug_renderer_info");
  return /SwiftShader|llvmpipe|Basic Render/.test(gl.getParameter(names?.UNMASKED_RENDERER_WEBGL ?? gl.RENDERER));
}

function canSample(format) {
  const family = EXTENSIONS[format.slice(0, 3)];
  return gl.getExtension(`WEBGL_compressed_texture_${family}`) ?? gl.getExtension(`EXT_texture_compression_${family}`);
}

// RGBA texels whose channel c is plane sources[c], or opaque. WebGL2 has no 16-bit UNORM, so those become floats.
function widened(texels, planes, sources) {
  const [Type, scale] = texels instanceof Uint16Array ? [Float32Array, 1 / 65535] : [Uint8Array, 1];
  const rgba = new Type((texels.length / planes) * 4).fill(255);
  sources.forEach((plane, channel) => {
    if (plane < 0) return;
    for (let from = plane, to = channel; to < rgba.length; from += planes, to += 4) rgba[to] = texels[from] * scale;
  });
  return rgba;
}

const mapSize = (atlas) => [Math.max(atlas.map_width, 1), Math.max(atlas.map_height, 1)];

const fitsBrowser = (atlas) => fitsTexture(atlas.width, atlas.height, ...mapSize(atlas)) &&
  atlas.pages <= gl.getParameter(gl.MAX_ARRAY_TEXTURE_LAYERS);

const mapTexture = remembered(async (atlas) => {
  const words = await inflate(atlas.map, Uint32Array), bytes = words.length ? new Uint8Array(words.buffer) : null;
  const texture = newTexture(gl.TEXTURE_2D, gl.NEAREST);
  gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA8, ...mapSize(atlas), 0, gl.RGBA, gl.UNSIGNED_BYTE, bytes);
  return texture;
});

const pagesTexture = remembered(async (atlas) => {
  const { width, height, pages, planes, depth } = atlas, array = gl.TEXTURE_2D_ARRAY;
  const compressed = atlas.texture !== "raw" && canSample(atlas.texture);
  const texels = await inflate(compressed ? atlas.blocks : atlas.texels, depth === 16 ? Uint16Array : Uint8Array);
  const texture = newTexture(array, depth === 16 ? gl.NEAREST : gl.LINEAR);
  const upload = (inner, format, type, values) =>
    gl.texImage3D(array, 0, inner, width, height, pages, 0, format, type, values);
  const swizzle = atlas.uniforms.slice(12, 16), channels = swizzle.slice(0, atlas.page_colours);
  const sources = [0, 1, 2, 3].map((c) => [...channels, swizzle[3]].slice(0, planes).indexOf(c));
  if (compressed) gl.compressedTexImage3D(array, 0, atlas.gl_format, width, height, pages, 0, texels);
  else if (depth === 16) upload(gl.RGBA32F, gl.RGBA, gl.FLOAT, widened(texels, planes, sources));
  else if (planes === 1) upload(gl.R8, gl.RED, gl.UNSIGNED_BYTE, texels);
  else upload(gl.RGBA8, gl.RGBA, gl.UNSIGNED_BYTE, widened(texels, planes, sources));
  return texture;
});

// { map, pages } of one of a level's atlases, for the general shader. What atlases share is uploaded once.
async function atlasTextures({ atlases }, number) {
  const atlas = atlases[number], owner = (shares) => atlases.findLast((one, n) => n <= number && !one[shares]);
  if (!fitsBrowser(atlas)) {
    const { pages, width, height } = atlas;
    throw new Error(`This browser cannot hold ${pages} page(s) of ${width} × ${height} texels, or their map.`);
  }
  return { map: await mapTexture(owner("shares_map")), pages: await pagesTexture(owner("shares_pages")) };
}

// Those of every atlas, or null for one that the browser cannot hold.
const levelTextures = remembered((level) =>
  Promise.all(level.atlases.map((atlas, number) => (fitsBrowser(atlas) ? atlasTextures(level, number) : null))));
