// An export on a WebGL2 context: its textures, and the caches. It leaves the context's state as it found it.

const COMPRESSIONS = { bc1: "s3tc", bc3: "s3tc", bc4: "rgtc", bc5: "rgtc", bc7: "bptc", etc: "etc", ast: "astc" };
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

// Makes a texture and leaves it bound. One with several levels is anisotropic, with up to so many taps.
function glTexture(gl, target, format, size, { levels = 1, smooth = false, repeats = false, taps = 16 } = {}) {
  const most = gl.getParameter(gl.MAX_TEXTURE_SIZE);
  if (Math.max(size[0], size[1]) > most || size[2] > gl.getParameter(gl.MAX_ARRAY_TEXTURE_LAYERS)) {
    throw new Error(`This browser cannot hold a texture of ${size.join(" × ")} texels.`);
  }
  const texture = gl.createTexture(), filter = smooth ? gl.LINEAR : gl.NEAREST;
  gl.bindTexture(target, texture);
  gl[`texStorage${size.length}D`](target, levels, format, ...size);
  gl.texParameteri(target, gl.TEXTURE_MAG_FILTER, filter);
  gl.texParameteri(target, gl.TEXTURE_MIN_FILTER, levels > 1 ? gl.LINEAR_MIPMAP_LINEAR : filter);
  for (const side of "ST") gl.texParameteri(target, gl[`TEXTURE_WRAP_${side}`], repeats ? gl.REPEAT : gl.CLAMP_TO_EDGE);
  const anisotropy = levels > 1 && smooth && gl.getExtension("EXT_texture_filter_anisotropic");
  if (anisotropy) {
    const allowed = gl.getParameter(anisotropy.MAX_TEXTURE_MAX_ANISOTROPY_EXT);
    gl.texParameterf(target, anisotropy.TEXTURE_MAX_ANISOTROPY_EXT, Math.min(taps, allowed));
  }
  return texture;
}

export class EpitomeTextures {
  residentBytes = 0; // the maps, pages, tables and far chains, as uploaded
  #textures = new Map(); // by what they hold
  #programs = new Map();
  #surfaces = new Map(); // by their images' numbers

  // `budget` bounds each cache. With `linear`, cached colour is sampled as light, as sRGB textures are.
  // `only` may list the numbers of the images that are needed; other batches are then not loaded.
  static async load(gl, files, { only, ...options } = {}) {
    const all = batchesOf(files.manifest);
    const batches = all.filter((batch) => batch.images.some(({ number }) => only?.includes(number) ?? true));
    const loaded = new EpitomeTextures(gl, batches, await readBatches(files, batches, "glsl"), options);
    loaded.images = all.flatMap((batch) => batch.images).sort((a, b) => a.number - b.number);
    return loaded;
  }

  // Uploads what readBatches gave. Batches that bring the same `table` and `far` texels share those textures.
  constructor(gl, batches, contents, { budget, keepFrames, linear = true } = {}) {
    const unpack = (image, level) => undisturbed(gl, 3 + image.batch.layers, () => this.#unpack(image, level));
    this.cache = new Cache({ budget: budget ?? 0, keepFrames, unpack, drop: (texture) => gl.deleteTexture(texture) });
    this.tiles = new TileCache(new WebGlTiles(gl), { budget });
    this.feedback = new Feedback(gl, this.tiles);
    Object.assign(this, { gl, batches, linear });
    try {
      undisturbed(gl, 1, () => batches.forEach((batch, n) => this.#upload(batch, ...contents[n])));
    } catch (error) {
      this.dispose();
      throw error;
    }
  }

  // All that it holds on the GPU.
  get bytes() { return this.residentBytes + this.cache.bytes + this.tiles.bytes + this.feedback.bytes; }

  // Binds a batch's textures for the program in use, from this texture unit on, and gives the next free unit.
  bind(program, batch, unit = 0, tag = batch.prefix) {
    this.uploadFar(batch);
    return this.bindToUnpack(program, batch, unit, tag);
  }

  // The same for a program that only unpacks, and so needs no `far`.
  bindToUnpack(program, batch, unit = 0, tag = batch.prefix) {
    const { gl } = this;
    glslBindings(batch, tag).names.forEach((name, n) => {
      gl.activeTexture(gl.TEXTURE0 + unit + n);
      gl.bindTexture(n < 2 ? gl.TEXTURE_2D : gl.TEXTURE_2D_ARRAY, batch.textures[n]);
      gl.uniform1i(gl.getUniformLocation(program, name), unit + n);
    });
    return unit + batch.textures.length;
  }

  // The cache's surface for these images, which are its layers.
  surface(...images) {
    const key = images.map(({ number }) => number).join(), wrap = images[0].wrap === "repeat" ? REPEAT : CLAMP;
    if (!this.#surfaces.has(key)) {
      const layers = images.map((image) => ({ image, isSrgb: this.linear && image.kind === "color", textures: this }));
      this.#surfaces.set(key, this.tiles.add(layers, [wrap, wrap]));
      this.tiles.flush();
    }
    return this.#surfaces.get(key);
  }

  // As bind(), for a program with TILES_GLSL. The feedback pass is drawn without the cache's bias.
  bindSurface(program, surface, unit = 0, { isFeedback = false } = {}) {
    const { gl, tiles } = this, place = (name) => gl.getUniformLocation(program, `epitome${name}`);
    const flags = (test) => Int32Array.from({ length: 4 }, (_, n) => n in surface.layers && test(surface.layers[n]));
    const [Atlas, SrgbAtlas] = tiles.atlases;
    Object.entries({ PageTable: tiles.table, Atlas, SrgbAtlas }).forEach(([name, held], n) => {
      gl.activeTexture(gl.TEXTURE0 + unit + n);
      gl.bindTexture(gl.TEXTURE_2D, held.texture);
      gl.uniform1i(place(name), unit + n);
    });
    gl.uniform4fv(place("Surface"), tiles.numbersOf(surface, isFeedback));
    gl.uniform3fv(place("Style"), surface.style);
    gl.uniform4iv(place("IsSrgb"), flags(({ isSrgb }) => isSrgb));
    gl.uniform4iv(place("IsCoverage"), flags(({ image }) => hasCoverage(image)));
    return unit + 3;
  }

  // The program that fills slots with an image's layer.
  tileProgram(image) {
    const { batch } = image, { declarations, textures } = glslBindings(batch), key = `${batch.prefix} ${image.layer}`;
    if (!this.#programs.has(key)) {
      this.#programs.set(key, fillingProgram(this.gl, `${batch.source}${declarations}
        ${tileTexelCode(image, "glsl", textures)}
        uniform ivec4 numbers[3];
        out vec4 colour;
        void main() { colour = epitomeTileTexel(ivec2(gl_FragCoord.xy), numbers[0], numbers[1], numbers[2]); }`));
    }
    return this.#programs.get(key);
  }

  // Frees all that the caches hold.
  clearCaches() {
    this.cache.clear();
    this.tiles.remove();
    this.feedback.dispose();
    this.#surfaces.clear();
  }

  dispose() {
    this.clearCaches();
    for (const texture of this.#textures.values()) this.gl.deleteTexture(texture);
    for (const program of this.#programs.values()) this.gl.deleteProgram(program);
    this.#textures.clear();
    this.#programs.clear();
    this.residentBytes = 0;
  }

  #upload(batch, source, words, ...pages) {
    const { gl } = this, flat = gl.TEXTURE_2D, array = gl.TEXTURE_2D_ARRAY;
    const once = (key, make) => this.#textures.get(key) ?? this.#textures.set(key, make()).get(key);
    const counted = (data) => {
      this.residentBytes += data.byteLength;
      return data;
    };
    const integers = ({ data, width, height }, inner, format, type) => {
      const texture = glTexture(gl, flat, inner, [width, height]);
      gl.texSubImage2D(flat, 0, 0, 0, width, height, format, type, counted(data));
      return texture;
    };
    const pageArray = (atlas, { samples, blocks }) => {
      const size = [atlas.width, atlas.height, atlas.pages];
      if (blocks) {
        const family = COMPRESSIONS[atlas.texture.slice(0, 3)];
        const names = [`WEBGL_compressed_texture_${family}`, `EXT_texture_compression_${family}`];
        if (!names.some((name) => gl.getExtension(name))) throw new Error(`This browser lacks ${atlas.texture} textures.`);
        const texture = glTexture(gl, array, atlas.gl_format, size, { smooth: true });
        gl.compressedTexSubImage3D(array, 0, 0, 0, 0, ...size, atlas.gl_format, counted(blocks));
        return texture;
      }
      const { data, channels } = pageTexels(atlas, samples), isDeep = atlas.depth === 16, isGrey = channels === 1;
      const texture = glTexture(gl, array, gl[(isGrey ? "R" : "RGBA") + (isDeep ? "32F" : "8")], size, { smooth: !isDeep });
      const type = isDeep ? gl.FLOAT : gl.UNSIGNED_BYTE;
      gl.texSubImage3D(array, 0, 0, 0, 0, ...size, isGrey ? gl.RED : gl.RGBA, type, counted(data));
      return texture;
    };
    Object.assign(batch, { source, words });
    batch.textures = [
      once(words, () => integers(mapTexels(batch, words), gl.R32UI, gl.RED_INTEGER, gl.UNSIGNED_INT)),
      once(batch.table ?? batch, () => integers(batch.table ?? tableTexels(batch), gl.RGBA32I, gl.RGBA_INTEGER, gl.INT)),
      once(NO_FAR, () => this.#far(NO_FAR)),
      ...batch.pageOwners.map((atlas, layer) => once(atlas, () => pageArray(atlas, pages[layer]))),
    ];
    if (!batch.images.some(isCompact)) this.uploadFar(batch);
  }

  uploadFar(batch) {
    const { gl } = this, key = batch.far ?? batch.images;
    if (!this.#textures.has(key)) {
      const texels = batch.far ?? farTexels(batch, batch.words, gl.getParameter(gl.MAX_ARRAY_TEXTURE_LAYERS));
      this.#textures.set(key, undisturbed(gl, 1, () => this.#far(texels)));
    }
    batch.textures[2] = this.#textures.get(key);
  }

  #far({ levels, slices, repeats }) {
    const { gl } = this, array = gl.TEXTURE_2D_ARRAY, settings = { levels: levels.length, smooth: true, repeats };
    const texture = glTexture(gl, array, gl.RGBA8, [levels[0].width, levels[0].height, slices], settings);
    levels.forEach(({ data, width, height }, level) => {
      gl.texSubImage3D(array, level, 0, 0, 0, width, height, slices, gl.RGBA, gl.UNSIGNED_BYTE, data);
      this.residentBytes += data.byteLength;
    });
    return texture;
  }

  #unpacker(batch) {
    const { declarations, textures } = glslBindings(batch), { prefix, source } = batch;
    const program = this.#programs.get(source) ?? fillingProgram(this.gl, `${source}${declarations}
      uniform ivec4 job; // the image's index and layer, the level, and whether the target is sRGB
      uniform int topRow; // of the target: its last, for an image that is marked bottomUp
      out vec4 colour;
      void main() {
        ivec2 texel = abs(ivec2(gl_FragCoord.xy) - ivec2(0, topRow));
        Epitome${batch.shader}Layers layers = ${prefix}Unpack(${textures}, job.x, texel, job.z);
        ${batch.atlases.map((_, layer) => `if (job.y == ${layer}) colour = layers.layer${layer};`).join("\n")}
        if (job.w != 0) colour = ${prefix}Linear(colour);
      }`);
    this.#programs.set(source, program);
    return program;
  }

  #unpack(image, first) {
    const { gl } = this, isSrgb = this.linear && image.kind === "color", levels = lastMip(image) + 1 - first;
    const settings = { levels, smooth: image.filter !== "nearest" || first > 0, repeats: image.wrap === "repeat" };
    const texture = glTexture(gl, gl.TEXTURE_2D, isSrgb ? gl.SRGB8_ALPHA8 : gl.RGBA8, mipSize(image, first), settings);
    const program = this.#unpacker(image.batch), target = gl.createFramebuffer(), vertices = gl.createVertexArray();
    gl.useProgram(program);
    this.bindToUnpack(program, image.batch);
    gl.bindVertexArray(vertices);
    gl.bindFramebuffer(gl.DRAW_FRAMEBUFFER, target);
    for (let level = 0; level < levels; level++) {
      gl.framebufferTexture2D(gl.DRAW_FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.TEXTURE_2D, texture, level);
      gl.uniform4i(gl.getUniformLocation(program, "job"), image.index, image.layer, first + level, isSrgb);
      const [width, height] = mipSize(image, first + level);
      gl.uniform1i(gl.getUniformLocation(program, "topRow"), image.bottomUp ? height - 1 : 0);
      gl.viewport(0, 0, width, height);
      gl.drawArrays(gl.TRIANGLES, 0, 3);
    }
    gl.deleteFramebuffer(target);
    gl.deleteVertexArray(vertices);
    return texture;
  }
}
