// An export on a GPUDevice: what EpitomeTextures is on WebGL.

const WEBGPU_FORMATS = {
  bc1: "bc1-rgba-unorm",
  bc3: "bc3-rgba-unorm",
  bc4: "bc4-r-unorm",
  bc5: "bc5-rg-unorm",
  bc7: "bc7-rgba-unorm",
  etc2: "etc2-rgb8unorm",
  etc2a: "etc2-rgba8unorm",
};

// A texture of these mip levels. With `slices` it is an array; `block` is the size of a compressed format's.
function webGpuTexture(gpu, format, levels, { slices, block = [1, 1] } = {}) {
  const { width, height } = levels[0], size = [width, height, slices ?? 1];
  if (Math.max(width, height) > gpu.limits.maxTextureDimension2D || slices > gpu.limits.maxTextureArrayLayers) {
    throw new Error(`This device cannot hold a texture of ${size.join(" × ")} texels.`);
  }
  const texture = gpu.createTexture({
    size, format, mipLevelCount: levels.length, usage: GPUTextureUsage.TEXTURE_BINDING | GPUTextureUsage.COPY_DST,
    textureBindingViewDimension: slices ? "2d-array" : "2d",
  });
  levels.forEach((level, mipLevel) => {
    const extent = [level.width, level.height, size[2]], rowsPerImage = level.height / block[1];
    const bytesPerRow = level.data.byteLength / rowsPerImage / size[2];
    gpu.queue.writeTexture({ texture, mipLevel }, level.data, { bytesPerRow, rowsPerImage }, extent);
  });
  return texture;
}

class WebGpuTextures {
  residentBytes = 0;
  #gpu;
  #textures = new Map(); // by what they hold
  #made = new Map(); // pipelines and bind groups

  constructor(gpu, batches, contents) {
    this.#gpu = gpu;
    try {
      batches.forEach((batch, n) => this.#upload(batch, ...contents[n]));
    } catch (error) {
      this.dispose();
      throw error;
    }
  }

  dispose() {
    for (const texture of this.#textures.values()) texture.destroy();
    this.#textures.clear();
    this.residentBytes = 0;
  }

  drop(texture) { texture.destroy(); }

  #upload(batch, source, words, ...pages) {
    const once = (key, make) => this.#textures.get(key) ?? this.#textures.set(key, make()).get(key);
    Object.assign(batch, { source, words });
    batch.textures = [
      once(words, () => this.#create("r32uint", [mapTexels(batch, words)])),
      once(batch.table ?? batch, () => this.#create("rgba32sint", [batch.table ?? tableTexels(batch)])),
      once(NO_FAR, () => this.#far(NO_FAR)),
      ...batch.pageOwners.map((atlas, layer) => once(atlas, () => this.#pageArray(atlas, pages[layer]))),
    ];
    if (!batch.images.some(isCompact)) this.uploadFar(batch);
  }

  uploadFar(batch) {
    const key = batch.far ?? batch.images, mostSlices = this.#gpu.limits.maxTextureArrayLayers;
    if (!this.#textures.has(key)) this.#textures.set(key, this.#far(batch.far ?? farTexels(batch, batch.words, mostSlices)));
    batch.textures[2] = this.#textures.get(key);
  }

  #far({ levels, slices }) { return this.#create("rgba8unorm", levels, { slices }); }

  #create(format, levels, options) {
    for (const { data } of levels) this.residentBytes += data.byteLength;
    return webGpuTexture(this.#gpu, format, levels, options);
  }

  #pageArray(atlas, { samples, blocks }) {
    const { width, height, pages: slices, texture: name, depth } = atlas;
    const need = (feature, what) => {
      if (!this.#gpu.features.has(feature)) throw new Error(`This device lacks ${feature}, which ${what} pages need.`);
    };
    if (blocks) {
      const astc = name.match(/^astc(\d+)x(\d+)$/), block = astc ? [Number(astc[1]), Number(astc[2])] : [4, 4];
      need(`texture-compression-${name.match(/^(bc|etc2|astc)/)[0]}`, name);
      const format = astc ? `astc-${block.join("x")}-unorm` : WEBGPU_FORMATS[name];
      return this.#create(format, [{ data: blocks, width, height }], { slices, block });
    }
    if (depth === 16) need("float32-filterable", "16-bit");
    const texels = pageTexels(atlas, samples);
    return this.#create((texels.channels > 1 ? "rgba" : "r") + (depth === 16 ? "32float" : "8unorm"), [texels], { slices });
  }

  // A pipeline after a batch's shader. code(textures) is the rest of its source, and the batch's textures are group 0.
  // The layout is spelt out, since an automatic one leaves out the textures that this batch's shader does not read.
  #decoder(batch, key, format, code) {
    const gpu = this.#gpu, array = ["texture_2d_array<f32>", { texture: { viewDimension: "2d-array" } }];
    const integers = [["u32", "uint"], ["i32", "sint"]]
      .map(([type, sampleType]) => [`texture_2d<${type}>`, { texture: { sampleType } }]);
    const kinds = [...integers, ...Array(1 + batch.layers).fill(array), ["sampler", { sampler: {} }]];
    const pipeline = this.#once(`${batch.prefix} ${format} ${key}`, () => {
      const names = kinds.map((_, n) => `bound${n}`);
      const declarations = kinds.map(([type], n) => `@group(0) @binding(${n}) var ${names[n]}: ${type};`);
      const parts = [batch.source, ...declarations, TILE_CORNERS, code([...names, names.at(-1)])];
      const module = gpu.createShaderModule({ code: parts.join("\n") });
      const entries = kinds.map(([, kind], binding) => ({ binding, visibility: GPUShaderStage.FRAGMENT, ...kind }));
      const layout = gpu.createPipelineLayout({ bindGroupLayouts: [gpu.createBindGroupLayout({ entries })] });
      const fragment = { module, targets: [{ format }] };
      return gpu.createRenderPipeline({ layout, vertex: { module, buffers: TILE_JOBS }, fragment });
    });
    const group = this.#once(batch, () => {
      const views = batch.textures.map((one, n) => one.createView({ dimension: n < 2 ? "2d" : "2d-array" }));
      const entries = [...views, gpu.createSampler()].map((resource, binding) => ({ binding, resource }));
      return gpu.createBindGroup({ layout: pipeline.getBindGroupLayout(0), entries });
    });
    return { pipeline, group };
  }

  #once(key, make) { return this.#made.get(key) ?? this.#made.set(key, make()).get(key); }

  // What fills slots with an image's layer.
  tileDecoder(image, format) {
    return this.#decoder(image.batch, `tile ${image.layer}`, format, (textures) => `
      ${tileTexelCode(image, "wgsl", textures)}
      @fragment fn fill(job: Job) -> @location(0) vec4f {
        return epitomeTileTexel(vec2i(job.at.xy), job.place, job.image, job.style);
      }`);
  }

  // Its job's place is the image's index, the level, and the target's top row.
  #unpacker({ batch, layer }, format) {
    return this.#decoder(batch, `plain ${layer}`, format, (textures) => `
      @fragment fn unpack(job: Job) -> @location(0) vec4f {
        let texel = abs(vec2i(job.at.xy) - vec2i(0, job.place.z));
        let colour = ${batch.prefix}Unpack(${textures}, job.place.x, texel, job.place.y).layer${layer};
        return ${format.endsWith("srgb") ? `${batch.prefix}Linear(colour)` : "colour"};
      }`);
  }

  // An ordinary texture with this level of the image, and all coarser ones.
  unpack(image, first) {
    const gpu = this.#gpu, mipLevelCount = lastMip(image) + 1 - first;
    const format = image.kind === "color" ? "rgba8unorm-srgb" : "rgba8unorm";
    const { pipeline, group } = this.#unpacker(image, format);
    const usage = GPUTextureUsage.TEXTURE_BINDING | GPUTextureUsage.RENDER_ATTACHMENT;
    const texture = gpu.createTexture({ size: mipSize(image, first), format, mipLevelCount, usage });
    const [{ arrayStride }] = TILE_JOBS, commands = gpu.createCommandEncoder();
    const jobs = jobBuffer(gpu, mipLevelCount);
    for (let level = 0; level < mipLevelCount; level++) {
      const topRow = image.bottomUp ? mipSize(image, first + level)[1] - 1 : 0;
      gpu.queue.writeBuffer(jobs, arrayStride * level, Int32Array.of(image.index, first + level, topRow));
      const view = texture.createView({ baseMipLevel: level, mipLevelCount: 1 });
      const pass = commands.beginRenderPass({ colorAttachments: [{ view, loadOp: "clear", storeOp: "store" }] });
      pass.setPipeline(pipeline);
      pass.setBindGroup(0, group);
      pass.setVertexBuffer(0, jobs);
      pass.draw(3, 1, 0, level);
      pass.end();
    }
    gpu.queue.submit([commands.finish()]);
    jobs.destroy();
    return texture;
  }
}
