// An export in your own WebGL2 renderer: its textures, and the two caches.

// What a GLSL program needs to sample the cache, with the uniforms that EpitomeTextures.bindSurface sets.
export const TILES_GLSL = `${TILE_SHADERS.glsl.sampling}
uniform highp isampler2D epitomePageTable;
uniform highp sampler2D epitomeAtlas;
uniform highp sampler2D epitomeSrgbAtlas;
uniform vec4 epitomeSurface;
uniform vec3 epitomeStyle;
uniform ivec4 epitomeIsSrgb;
uniform ivec4 epitomeIsCoverage;

EpitomeSpot epitomeSpot(vec2 uv, vec2 across, vec2 down) {
    return epitomeFindSpot(epitomePageTable, epitomeSurface, epitomeStyle, uv, across, down);
}

vec4 epitomeCached(EpitomeSpot spot, int layer) {
    int place = epitomeTableEntry(epitomePageTable, spot.entry)[layer];
    vec4 value;
    if (epitomeIsSrgb[layer] != 0) value = epitomeTileSample(epitomeSrgbAtlas, epitomeSurface, spot, place);
    else value = epitomeTileSample(epitomeAtlas, epitomeSurface, spot, place);
    return epitomeIsCoverage[layer] != 0 ? epitomeStraightAlpha(value) : value;
}
`;

export class EpitomeTextures extends ResidentExport {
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

  constructor(gl, batches, contents, { budget, keepFrames, linear = true } = {}) {
    checkBudget(budget ?? 0); // before anything is uploaded
    super(new WebGlDevice(gl), batches, contents);
    Object.assign(this, { gl, batches, linear });
    const unpack = (image, level) => this.unpack(image, level, this.#samplingOf(image));
    this.cache = new Cache({ budget: budget ?? 0, keepFrames, unpack, drop: (texture) => this.device.free(texture) });
    this.tiles = new TileCache(this.device, { budget });
    this.feedback = new Feedback(gl, this.tiles);
  }

  // All that it holds on the GPU.
  get bytes() { return this.residentBytes + this.cache.bytes + this.tiles.bytes + this.feedback.bytes; }

  // Binds a batch's textures for the program in use, from this texture unit on, and gives the next free unit.
  bind(program, batch, unit = 0, tag = batch.prefix) {
    this.uploadFar(batch);
    return bindBatch(this.gl, program, batch, unit, tag);
  }

  // The cache's surface for these images, which are its layers.
  surface(...images) {
    return getOrInsert(this.#surfaces, images.map(({ number }) => number).join(), () => {
      const layers = images.map((image) => ({ image, isSrgb: this.#samplingOf(image).isSrgb, textures: this }));
      const surface = this.tiles.add(layers, this.#samplingOf(images[0]).wraps);
      this.tiles.flush();
      return surface;
    });
  }

  // As bind(), for a program with TILES_GLSL. The feedback pass is drawn without the cache's bias.
  bindSurface(program, surface, unit = 0, { isFeedback = false } = {}) {
    const { gl, tiles } = this, place = (name) => gl.getUniformLocation(program, name);
    const held = { epitomePageTable: tiles.table, epitomeAtlas: tiles.atlases[0], epitomeSrgbAtlas: tiles.atlases[1] };
    for (const [name, { texture }] of Object.entries(held)) {
      gl.activeTexture(gl.TEXTURE0 + unit);
      gl.bindTexture(gl.TEXTURE_2D, texture);
      gl.uniform1i(place(name), unit++);
    }
    const isSrgb = new Int32Array(MOST_TILED_LAYERS), isCoverage = new Int32Array(MOST_TILED_LAYERS);
    surface.layers.forEach((layer, n) => {
      isSrgb[n] = layer.isSrgb;
      isCoverage[n] = hasCoverage(layer.image);
    });
    gl.uniform4fv(place("epitomeSurface"), tiles.numbersOf(surface, isFeedback));
    gl.uniform3fv(place("epitomeStyle"), surface.style);
    gl.uniform4iv(place("epitomeIsSrgb"), isSrgb);
    gl.uniform4iv(place("epitomeIsCoverage"), isCoverage);
    return unit;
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
    super.dispose();
  }

  #samplingOf(image) { return { isSrgb: this.linear && image.kind === "color", wraps: [wrapOf(image), wrapOf(image)] }; }
}
