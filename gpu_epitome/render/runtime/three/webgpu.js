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
  #pipelines = new Map();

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
    const far = ({ levels, slices }) => this.#create("rgba8unorm", levels, { slices });
    const mostSlices = this.#gpu.limits.maxTextureArrayLayers;
    batch.source = source;
    batch.textures = [
      once(words, () => this.#create("r32uint", [mapTexels(batch, words)])),
      once(batch.table ?? batch, () => this.#create("rgba32sint", [batch.table ?? tableTexels(batch)])),
      once(batch.far ?? batch.images, () => far(batch.far ?? farTexels(batch, words, mostSlices))),
      ...batch.pageOwners.map((atlas, layer) => once(atlas, () => this.#pageArray(atlas, pages[layer]))),
    ];
  }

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

  // The layout is spelt out, since an automatic one leaves out the textures that this batch's shader does not read.
  #unpacker({ source, prefix, layers }, format) {
    const key = `${prefix} ${format}`, each = (text) => Array.from({ length: layers }, (_, layer) => text(layer));
    if (this.#pipelines.has(key)) return this.#pipelines.get(key);
    const module = this.#gpu.createShaderModule({ code: `${source}
      @group(0) @binding(0) var<uniform> job: vec4i; // the image's index and layer, the level, and the target's top row
      @group(0) @binding(1) var filtered: sampler;
      @group(0) @binding(2) var words: texture_2d<u32>;
      @group(0) @binding(3) var numbers: texture_2d<i32>;
      @group(0) @binding(4) var chain: texture_2d_array<f32>;
      ${each((layer) => `@group(0) @binding(${5 + layer}) var array${layer}: texture_2d_array<f32>;`).join("\n")}
      @vertex fn corner(@builtin(vertex_index) n: u32) -> @builtin(position) vec4f {
        return vec4f(f32(n / 2) * 4 - 1, f32(n % 2) * 4 - 1, 0, 1);
      }
      @fragment fn unpack(@builtin(position) at: vec4f) -> @location(0) vec4f {
        let texel = abs(vec2i(at.xy) - vec2i(0, job.w));
        let layers = ${prefix}Unpack(
          words, numbers, chain, ${each((layer) => `array${layer}`)}, filtered, filtered, job.x, texel, job.z);
        var colour = layers.layer0;
        ${each((layer) => `if (job.y == ${layer}) { colour = layers.layer${layer}; }`).join("\n")}
        return ${format.endsWith("srgb") ? `${prefix}Linear(colour)` : "colour"};
      }` });
    const array = { texture: { viewDimension: "2d-array" } };
    const integers = ["uint", "sint"].map((sampleType) => ({ texture: { sampleType } }));
    const kinds = [{ buffer: {} }, { sampler: {} }, ...integers, array, ...each(() => array)];
    const entries = kinds.map((kind, binding) => ({ binding, visibility: GPUShaderStage.FRAGMENT, ...kind }));
    const layout = this.#gpu.createPipelineLayout({ bindGroupLayouts: [this.#gpu.createBindGroupLayout({ entries })] });
    const fragment = { module, targets: [{ format }] };
    const pipeline = this.#gpu.createRenderPipeline({ layout, vertex: { module }, fragment });
    this.#pipelines.set(key, pipeline);
    return pipeline;
  }

  // An ordinary texture with this level of the image, and all coarser ones.
  unpack(image, first) {
    const gpu = this.#gpu, mipLevelCount = lastMip(image) + 1 - first;
    const format = image.kind === "color" ? "rgba8unorm-srgb" : "rgba8unorm", pipeline = this.#unpacker(image.batch, format);
    const usage = GPUTextureUsage.TEXTURE_BINDING | GPUTextureUsage.RENDER_ATTACHMENT;
    const texture = gpu.createTexture({ size: mipSize(image, first), format, mipLevelCount, usage });
    const job = gpu.createBuffer({ size: 16, usage: GPUBufferUsage.UNIFORM | GPUBufferUsage.COPY_DST });
    const views = image.batch.textures.map((one, n) => one.createView({ dimension: n < 2 ? "2d" : "2d-array" }));
    const entries = [{ buffer: job }, gpu.createSampler(), ...views].map((resource, binding) => ({ binding, resource }));
    const group = gpu.createBindGroup({ layout: pipeline.getBindGroupLayout(0), entries });
    for (let level = 0; level < mipLevelCount; level++) {
      const topRow = image.bottomUp ? mipSize(image, first + level)[1] - 1 : 0;
      gpu.queue.writeBuffer(job, 0, Int32Array.of(image.index, image.layer, first + level, topRow));
      const view = texture.createView({ baseMipLevel: level, mipLevelCount: 1 }), commands = gpu.createCommandEncoder();
      const pass = commands.beginRenderPass({ colorAttachments: [{ view, loadOp: "clear", storeOp: "store" }] });
      pass.setPipeline(pipeline);
      pass.setBindGroup(0, group);
      pass.draw(3);
      pass.end();
      gpu.queue.submit([commands.finish()]);
    }
    job.destroy();
    return texture;
  }
}
