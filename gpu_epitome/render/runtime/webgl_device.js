// Textures and draws on a WebGL2 context. It leaves the context's state as it found it.

// For each of the texels' formats: the inner format, the channels and the type of a sample.
const GL_FORMATS = {
  r32uint: ["R32UI", "RED_INTEGER", "UNSIGNED_INT"],
  rgba32sint: ["RGBA32I", "RGBA_INTEGER", "INT"],
  r8unorm: ["R8", "RED", "UNSIGNED_BYTE"],
  rgba8unorm: ["RGBA8", "RGBA", "UNSIGNED_BYTE"],
  r32float: ["R32F", "RED", "FLOAT"],
  rgba32float: ["RGBA32F", "RGBA", "FLOAT"],
};
// The extension for each compressed format, by the start of its name.
const GL_COMPRESSIONS = { bc1: "s3tc", bc3: "s3tc", bc4: "rgtc", bc5: "rgtc", bc7: "bptc", etc: "etc", ast: "astc" };
const GL_WRAPS = ["CLAMP_TO_EDGE", "REPEAT", "MIRRORED_REPEAT"]; // from CLAMP on
const MOST_ANISOTROPY = 16; // of the hardware's filter
const WHOLE_TARGET = "void main() { gl_Position = vec4(gl_VertexID / 2 * 4 - 1, gl_VertexID % 2 * 4 - 1, 0, 1); }";

// What a GLSL program needs for a batch: the `names` of its textures, their `declarations`, and the `textures` to pass
// to its functions. Batches that are drawn in one program need a `tag` each.
export function glslBindings(batch, tag = batch.prefix) {
  const kinds = { Map: "usampler2D", Table: "isampler2D", Far: "sampler2DArray" };
  batch.atlases.forEach((_, layer) => { kinds[`Pages${layer}`] = "sampler2DArray"; });
  const names = Object.keys(kinds).map((name) => tag + name);
  const declarations = Object.entries(kinds).map(([name, kind]) => `uniform highp ${kind} ${tag}${name};\n`).join("");
  return { names, declarations, textures: names.join(", ") };
}

// Binds a batch's textures for the program in use, from this texture unit on, and gives the next free unit.
function bindBatch(gl, program, batch, unit, tag) {
  glslBindings(batch, tag).names.forEach((name, n) => {
    gl.activeTexture(gl.TEXTURE0 + unit + n);
    gl.bindTexture(n < FAR ? gl.TEXTURE_2D : gl.TEXTURE_2D_ARRAY, batch.textures[n]);
    gl.uniform1i(gl.getUniformLocation(program, name), unit + n);
  });
  return unit + batch.textures.length;
}

// A program that fills its target with this fragment shader.
export function fillingProgram(gl, fragment) {
  const program = gl.createProgram();
  const shaders = [[gl.VERTEX_SHADER, WHOLE_TARGET], [gl.FRAGMENT_SHADER, fragment]].map(([stage, source]) => {
    const shader = gl.createShader(stage);
    gl.shaderSource(shader, `#version 300 es\n${source}`);
    gl.compileShader(shader);
    gl.attachShader(program, shader);
    return shader;
  });
  gl.linkProgram(program);
  if (!gl.getProgramParameter(program, gl.LINK_STATUS)) {
    throw new Error(`A shader did not compile: ${gl.getShaderInfoLog(shaders[1]) || gl.getProgramInfoLog(program)}`);
  }
  shaders.forEach((shader) => gl.deleteShader(shader));
  return program;
}

// Runs `work` in WebGL's default state, with the first `units` texture units free.
function undisturbed(gl, units, work) {
  const undo = [];
  const borrow = (name, set, value) => {
    const before = gl.getParameter(gl[name]);
    undo.push(() => set(before));
    if (value !== undefined) set(value);
  };
  for (const name of ["BLEND", "CULL_FACE", "DITHER", "RASTERIZER_DISCARD", "SCISSOR_TEST"]) {
    borrow(name, (on) => (on ? gl.enable(gl[name]) : gl.disable(gl[name])), false);
  }
  for (const name of ["FLIP_Y_WEBGL", "PREMULTIPLY_ALPHA_WEBGL", "ROW_LENGTH", "IMAGE_HEIGHT", "SKIP_PIXELS", "SKIP_ROWS",
    "SKIP_IMAGES", "ALIGNMENT"]) {
    borrow(`UNPACK_${name}`, (value) => gl.pixelStorei(gl[`UNPACK_${name}`], value), name === "ALIGNMENT" ? 1 : 0);
  }
  borrow("COLOR_WRITEMASK", (mask) => gl.colorMask(...mask), [true, true, true, true]);
  borrow("PIXEL_UNPACK_BUFFER_BINDING", (buffer) => gl.bindBuffer(gl.PIXEL_UNPACK_BUFFER, buffer), null);
  borrow("PIXEL_PACK_BUFFER_BINDING", (buffer) => gl.bindBuffer(gl.PIXEL_PACK_BUFFER, buffer));
  borrow("VIEWPORT", (box) => gl.viewport(...box));
  const current = gl.getParameter(gl.CURRENT_PROGRAM); // one that was deleted while in use cannot be used again
  const isDeleted = current && gl.getProgramParameter(current, gl.DELETE_STATUS);
  undo.push(() => gl.useProgram(isDeleted ? null : current));
  borrow("VERTEX_ARRAY_BINDING", (array) => gl.bindVertexArray(array));
  borrow("DRAW_FRAMEBUFFER_BINDING", (target) => gl.bindFramebuffer(gl.DRAW_FRAMEBUFFER, target));
  borrow("READ_FRAMEBUFFER_BINDING", (target) => gl.bindFramebuffer(gl.READ_FRAMEBUFFER, target));
  borrow("ACTIVE_TEXTURE", (unit) => gl.activeTexture(unit));
  for (let unit = units - 1; unit >= 0; unit--) {
    gl.activeTexture(gl.TEXTURE0 + unit);
    borrow("SAMPLER_BINDING", (sampler) => gl.bindSampler(unit, sampler), null);
    for (const kind of ["2D", "2D_ARRAY"]) {
      borrow(`TEXTURE_BINDING_${kind}`, (texture) => gl.bindTexture(gl[`TEXTURE_${kind}`], texture));
    }
    undo.push(() => gl.activeTexture(gl.TEXTURE0 + unit));
  }
  try {
    return work();
  } finally {
    undo.reverse().forEach((step) => step());
  }
}

// A new framebuffer, bound on this side, with one level of a texture.
function attached(gl, side, texture, level) {
  const framebuffer = gl.createFramebuffer();
  gl.bindFramebuffer(side, framebuffer);
  gl.framebufferTexture2D(side, gl.COLOR_ATTACHMENT0, gl.TEXTURE_2D, texture, level);
  return framebuffer;
}

class WebGlDevice {
  language = "glsl";

  constructor(gl) { this.gl = gl; }

  // Of an array.
  get mostSlices() { return this.gl.getParameter(this.gl.MAX_ARRAY_TEXTURE_LAYERS); }

  // Whether a texture can have this size. An array's has its slices last.
  holds([width, height, slices = 1]) {
    return Math.max(width, height) <= this.gl.getParameter(this.gl.MAX_TEXTURE_SIZE) && slices <= this.mostSlices;
  }

  hasCompression(format) {
    const { gl } = this, family = GL_COMPRESSIONS[format.slice(0, 3)];
    return gl.getExtension(`WEBGL_compressed_texture_${family}`) ?? gl.getExtension(`EXT_texture_compression_${family}`);
  }

  // A texture of these texels, as texels.js describes them. Only 8 bits are filtered.
  upload(texels) {
    const { gl } = this, { format, glFormat, slices, repeats } = texels, levels = levelsOf(texels);
    if (glFormat && !this.hasCompression(format)) throw new Error(`This browser lacks ${format} textures.`);
    const [inner, channels, type] = glFormat ? [glFormat] : GL_FORMATS[format].map((name) => gl[name]);
    const sizeOf = ({ width, height }) => (slices ? [width, height, slices] : [width, height]);
    const smooth = texels.smooth ?? !format.includes("32"), wrap = repeats ? REPEAT : CLAMP;
    return undisturbed(gl, 1, () => {
      const texture = this.#create(inner, sizeOf(levels[0]), { levels: levels.length, smooth, wraps: [wrap, wrap] });
      levels.forEach((level, n) => {
        if (glFormat) gl.compressedTexSubImage3D(gl.TEXTURE_2D_ARRAY, n, 0, 0, 0, ...sizeOf(level), inner, level.data);
        else if (slices) gl.texSubImage3D(gl.TEXTURE_2D_ARRAY, n, 0, 0, 0, ...sizeOf(level), channels, type, level.data);
        else gl.texSubImage2D(gl.TEXTURE_2D, n, 0, 0, ...sizeOf(level), channels, type, level.data);
      });
      return texture;
    });
  }

  // An RGBA8 texture to decode into, with so many `levels`. It is sampled as `smooth`, `wraps` and `anisotropy` say.
  target(isSrgb, size, settings) {
    const { gl } = this;
    return undisturbed(gl, 1, () => this.#create(isSrgb ? gl.SRGB8_ALPHA8 : gl.RGBA8, size, settings));
  }

  // Draws decodingJobs into one level of a target.
  fill(texture, level, jobs) {
    const { gl } = this, layers = Math.max(...jobs.map(({ layer }) => layer.image.batch.layers));
    undisturbed(gl, FIRST_PAGES + layers, () => {
      const framebuffer = attached(gl, gl.DRAW_FRAMEBUFFER, texture, level), vertices = gl.createVertexArray();
      gl.bindVertexArray(vertices);
      for (const [{ image, textures }, own] of Map.groupBy(jobs, ({ layer }) => layer)) {
        const program = textures.once(`${image.batch.prefix} ${image.layer}`, () => this.#decoder(image));
        gl.useProgram(program);
        bindBatch(gl, program, image.batch, 0);
        const place = gl.getUniformLocation(program, "numbers");
        for (const { numbers, box } of own) {
          gl.uniform4iv(place, numbers);
          gl.viewport(...box);
          gl.drawArrays(gl.TRIANGLES, 0, 3);
        }
      }
      gl.deleteFramebuffer(framebuffer);
      gl.deleteVertexArray(vertices);
    });
  }

  // Makes the second level of these jobs' boxes from the first.
  halve(atlas, jobs) {
    const corners = jobs.map(({ box: [left, top, width, height] }) => [left, top, left + width, top + height]);
    this.#blit([atlas, 0], [atlas, 1], corners.map((box) => [...box, ...box.map((at) => at / 2)]), this.gl.LINEAR);
  }

  // Both levels of all that lies within this size.
  copyAtlas(from, to, size) {
    for (const level of [0, 1]) {
      const box = [0, 0, ...size.map((side) => side >> level)];
      this.#blit([from, level], [to, level], [[...box, ...box]], this.gl.NEAREST);
    }
  }

  // Replaces some rows of the page table.
  writeTable(texture, row, rows, numbers) {
    const { gl } = this;
    undisturbed(gl, 1, () => {
      gl.bindTexture(gl.TEXTURE_2D, texture);
      gl.texSubImage2D(gl.TEXTURE_2D, 0, 0, row, TABLE_WIDTH, rows, gl.RGBA_INTEGER, gl.INT, numbers);
    });
  }

  // A texture or a decoder.
  free(held) {
    if (held instanceof WebGLProgram) this.gl.deleteProgram(held);
    else this.gl.deleteTexture(held);
  }

  // It is left bound.
  #create(format, size, { levels, smooth = true, wraps = [CLAMP, CLAMP], anisotropy = MOST_ANISOTROPY }) {
    if (!this.holds(size)) throw new Error(`This browser cannot hold a texture of ${size.join(" × ")} texels.`);
    const { gl } = this, isArray = size.length === 3, kind = isArray ? gl.TEXTURE_2D_ARRAY : gl.TEXTURE_2D;
    const texture = gl.createTexture(), filter = smooth ? gl.LINEAR : gl.NEAREST;
    gl.bindTexture(kind, texture);
    gl[isArray ? "texStorage3D" : "texStorage2D"](kind, levels, format, ...size);
    gl.texParameteri(kind, gl.TEXTURE_MAG_FILTER, filter);
    gl.texParameteri(kind, gl.TEXTURE_MIN_FILTER, levels > 1 ? gl.LINEAR_MIPMAP_LINEAR : filter);
    gl.texParameteri(kind, gl.TEXTURE_WRAP_S, gl[GL_WRAPS[wraps[0]]]);
    gl.texParameteri(kind, gl.TEXTURE_WRAP_T, gl[GL_WRAPS[wraps[1]]]);
    const extension = levels > 1 && smooth && gl.getExtension("EXT_texture_filter_anisotropic");
    if (extension) {
      const allowed = gl.getParameter(extension.MAX_TEXTURE_MAX_ANISOTROPY_EXT);
      gl.texParameterf(kind, extension.TEXTURE_MAX_ANISOTROPY_EXT, Math.min(anisotropy, allowed));
    }
    return texture;
  }

  #decoder(image) {
    const { declarations, textures } = glslBindings(image.batch);
    return fillingProgram(this.gl, `${image.batch.source}${declarations}
      ${decodingCode(image, "glsl", textures)}
      uniform ivec4 numbers[3];
      out vec4 colour;
      void main() { colour = epitomeTileTexel(ivec2(gl_FragCoord.xy), numbers[0], numbers[1], numbers[2]); }`);
  }

  // `from` and `to` are each a texture and a level.
  #blit(from, to, boxes, filter) {
    const { gl } = this;
    undisturbed(gl, 0, () => {
      const framebuffers = [attached(gl, gl.READ_FRAMEBUFFER, ...from), attached(gl, gl.DRAW_FRAMEBUFFER, ...to)];
      for (const box of boxes) gl.blitFramebuffer(...box, gl.COLOR_BUFFER_BIT, filter);
      framebuffers.forEach((framebuffer) => gl.deleteFramebuffer(framebuffer));
    });
  }
}
