// WebGL2: programs, and the textures of an atlas.

const hashSettings = new URLSearchParams(location.hash.slice(1));
const gl = element("canvas").getContext("webgl2", {
  alpha: location.hash === "#pixels", premultipliedAlpha: false, antialias: false, depth: false,
  preserveDrawingBuffer: location.hash === "#pixels" || hashSettings.has("floor"),
});
const UNITS = { map: 0, pages: 1, guide: 2, original: 3, homes: 4 };
const EXTENSIONS = { bc1: "s3tc", bc3: "s3tc", bc4: "rgtc", bc5: "rgtc", bc7: "bptc", etc: "etc", ast: "astc" };

class Program {
  constructor(name) {
    const { epitome, common } = data.shaders;
    this.program = runtime.fillingProgram(gl, epitome + common + data.shaders[name]);
  }

  // Fills a rectangle of the canvas, counted from its top left. Arrays are float vectors; the rest are integers.
  draw([left, top, width, height], { image, atlas }, uniforms) {
    const place = (name) => gl.getUniformLocation(this.program, name), fromBottom = gl.drawingBufferHeight - top;
    const numbers = new Int32Array([...image.uniforms, ...atlas.uniforms]);
    numbers[3] = 0; // a canvas takes sRGB, so the values stay as they are stored
    gl.useProgram(this.program);
    gl.uniform4iv(place("epitomeUniforms"), numbers);
    for (const [name, value] of Object.entries({ ...UNITS, ...uniforms, pane: [left, fromBottom, width, height] })) {
      if (Array.isArray(value)) gl[`uniform${value.length}fv`](place(name), value);
      else gl.uniform1i(place(name), value);
    }
    gl.viewport(left, fromBottom - height, width, height);
    gl.drawArrays(gl.TRIANGLES, 0, 3);
  }
}

const boundTextures = {};

// Replaces the texture of this name, and leaves it bound.
function newTexture(name, target, filter, wrap = gl.CLAMP_TO_EDGE) {
  gl.deleteTexture(boundTextures[name] ?? null);
  gl.activeTexture(gl.TEXTURE0 + UNITS[name]);
  gl.bindTexture(target, (boundTextures[name] = gl.createTexture()));
  gl.pixelStorei(gl.UNPACK_ALIGNMENT, 1);
  for (const name of [gl.TEXTURE_MIN_FILTER, gl.TEXTURE_MAG_FILTER]) gl.texParameteri(target, name, filter);
  for (const name of [gl.TEXTURE_WRAP_S, gl.TEXTURE_WRAP_T]) gl.texParameteri(target, name, wrap);
}

const fitsTexture = (...sides) => Math.max(...sides) <= gl.getParameter(gl.MAX_TEXTURE_SIZE);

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

// Reads an atlas's data, and gives the function that uploads it: nothing is bound until all has arrived.
async function prepareAtlas(atlas) {
  const { width, height, pages, planes, depth, texture } = atlas, array = gl.TEXTURE_2D_ARRAY;
  const mapSize = [Math.max(atlas.map_width, 1), Math.max(atlas.map_height, 1)];
  if (!fitsTexture(width, height, ...mapSize) || pages > gl.getParameter(gl.MAX_ARRAY_TEXTURE_LAYERS)) {
    throw new Error(`This browser cannot hold ${pages} page(s) of ${width} × ${height} texels, or their map.`);
  }
  const compressed = texture !== "raw" && canSample(texture), words = await inflate(atlas.map);
  const texels = await inflate(compressed ? atlas.blocks : atlas.texels, depth === 16 ? Uint16Array : Uint8Array);
  return () => {
    newTexture("map", gl.TEXTURE_2D, gl.NEAREST);
    gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA8, ...mapSize, 0, gl.RGBA, gl.UNSIGNED_BYTE, words.length ? words : null);
    newTexture("pages", array, depth === 16 ? gl.NEAREST : gl.LINEAR);
    const upload = (inner, format, type, values) =>
      gl.texImage3D(array, 0, inner, width, height, pages, 0, format, type, values);
    const swizzle = atlas.uniforms.slice(12, 16), channels = swizzle.slice(0, atlas.page_colours);
    const sources = [0, 1, 2, 3].map((c) => [...channels, swizzle[3]].slice(0, planes).indexOf(c));
    if (compressed) gl.compressedTexImage3D(array, 0, atlas.gl_format, width, height, pages, 0, texels);
    else if (depth === 16) upload(gl.RGBA32F, gl.RGBA, gl.FLOAT, widened(texels, planes, sources));
    else if (planes === 1) upload(gl.R8, gl.RED, gl.UNSIGNED_BYTE, texels);
    else upload(gl.RGBA8, gl.RGBA, gl.UNSIGNED_BYTE, widened(texels, planes, sources));
  };
}

const LIGHT = Float32Array.from({ length: 256 }, (_, code) =>
  (code <= 10 ? code / 255 / 12.92 : ((code / 255 + 0.055) / 1.055) ** 2.4));
const fromLight = (light) => 255 * (light <= 0.0031308 ? 12.92 * light : 1.055 * light ** (1 / 2.4) - 0.055);

// The next mip level, as means of light. WebGL's own would be darker than the compact form's, and look like its error.
function halvedAsLight({ rgba, width, height }, coverage) {
  const [across, down] = [width, height].map((side) => Math.max(side >> 1, 1)), out = new Uint8Array(4 * across * down);
  const edge = (at, side, texels) => Math.floor((at * side) / texels);
  for (let texel = 0; texel < across * down; texel++) {
    const column = texel % across, row = (texel - column) / across, sum = [0, 0, 0, 0];
    let pixels = 0;
    for (let y = edge(row, height, down); y < edge(row + 1, height, down); y++) {
      for (let x = edge(column, width, across); x < edge(column + 1, width, across); x++, pixels++) {
        const at = 4 * (y * width + x), weight = coverage ? rgba[at + 3] : 1;
        for (let c = 0; c < 3; c++) sum[c] += weight * LIGHT[rgba[at + c]];
        sum[3] += rgba[at + 3];
      }
    }
    for (let c = 0; c < 3; c++) out[4 * texel + c] = fromLight(sum[c] / (coverage ? sum[3] || 1 : pixels)) + 0.5;
    out[4 * texel + 3] = sum[3] / pixels + 0.5;
  }
  return { rgba: out, width: across, height: down };
}

async function prepareOriginal(original, image) {
  const sources = [[0, 0, 0, -1], [0, 0, 0, 1], [0, 1, 2, -1], [0, 1, 2, 3]][original.channels - 1];
  const { width, height, coverage } = image, asLight = image.mips !== null && image.compact && image.kind === "color";
  const mips = [{ rgba: widened(await inflate(original.texels), original.channels, sources), width, height }];
  while (asLight && mips.at(-1).rgba.length > 4) mips.push(halvedAsLight(mips.at(-1), coverage));
  for (const { rgba } of coverage && sources[3] > 0 ? mips : []) {
    for (let n = 0; n < rgba.length; n++) if (n % 4 < 3) rgba[n] = (rgba[n] * rgba[n | 3] + 127) / 255;
  }
  return () => {
    const filter = image.filter === "nearest" ? gl.NEAREST : gl.LINEAR;
    newTexture("original", gl.TEXTURE_2D, filter, image.wrap === "repeat" ? gl.REPEAT : gl.CLAMP_TO_EDGE);
    mips.forEach(({ rgba, width, height }, mip) =>
      gl.texImage2D(gl.TEXTURE_2D, mip, gl.RGBA8, width, height, 0, gl.RGBA, gl.UNSIGNED_BYTE, rgba));
    if (image.mips === null) return;
    if (!asLight) gl.generateMipmap(gl.TEXTURE_2D);
    gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, gl.LINEAR_MIPMAP_LINEAR);
  };
}
