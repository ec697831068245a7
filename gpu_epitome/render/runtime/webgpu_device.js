// Textures and draws on a GPUDevice. WebGlDevice says what each member does.

const WEBGPU_FORMATS = {
  bc1: "bc1-rgba-unorm",
  bc3: "bc3-rgba-unorm",
  bc4: "bc4-r-unorm",
  bc5: "bc5-rg-unorm",
  bc7: "bc7-rgba-unorm",
  etc2: "etc2-rgb8unorm",
  etc2a: "etc2-rgba8unorm",
};

// Each job is one instance of a triangle that fills its viewport.
const JOB_CORNERS = `
  struct Job {
    @builtin(position) at: vec4f,
    @location(0) @interpolate(flat) place: vec4i,
    @location(1) @interpolate(flat) image: vec4i,
    @location(2) @interpolate(flat) style: vec4i,
  }
  @vertex fn corner(
    @builtin(vertex_index) n: u32, @location(0) place: vec4i, @location(1) image: vec4i, @location(2) style: vec4i
  ) -> Job {
    return Job(vec4f(f32(n / 2) * 4 - 1, f32(n % 2) * 4 - 1, 0, 1), place, image, style);
  }`;
const JOB_BUFFERS = [{
  arrayStride: 48,
  stepMode: "instance",
  attributes: [0, 1, 2].map((n) => ({ shaderLocation: n, offset: 16 * n, format: "sint32x4" })),
}];
const HALVING = `${JOB_CORNERS}
  @group(0) @binding(0) var finer: texture_2d<f32>;
  @fragment fn halve(job: Job) -> @location(0) vec4f {
    var sum = vec4f(0);
    for (var n = 0; n < 4; n++) { sum += textureLoad(finer, 2 * vec2i(job.at.xy) + vec2i(n % 2, n / 2), 0); }
    return sum / 4;
  }`;

// A decoder's bindings are a batch's textures and a sampler. Each is its type in WGSL, and its entry in the layout.
// That is spelt out, since an automatic layout leaves out the textures that this batch's shader does not read.
function decoderBindings({ layers }) {
  const array = ["texture_2d_array<f32>", { texture: { viewDimension: "2d-array" } }];
  return [
    ["texture_2d<u32>", { texture: { sampleType: "uint" } }],
    ["texture_2d<i32>", { texture: { sampleType: "sint" } }],
    ...Array(1 + layers).fill(array),
    ["sampler", { sampler: {} }],
  ];
}

class WebGpuDevice {
  language = "wgsl";
  #gpu;
  #halvers = new Map(); // pipelines, by format

  constructor(gpu) { this.#gpu = gpu; }

  get mostSlices() { return this.#gpu.limits.maxTextureArrayLayers; }

  upload(texels) {
    const gpu = this.#gpu, levels = levelsOf(texels), { slices = 1 } = texels;
    const { format, blockHeight } = this.#formatOf(texels), size = [levels[0].width, levels[0].height, slices];
    if (Math.max(size[0], size[1]) > gpu.limits.maxTextureDimension2D || slices > this.mostSlices) {
      throw new Error(`This device cannot hold a texture of ${size.join(" × ")} texels.`);
    }
    const texture = gpu.createTexture({
      size, format, mipLevelCount: levels.length, usage: GPUTextureUsage.TEXTURE_BINDING | GPUTextureUsage.COPY_DST,
      textureBindingViewDimension: texels.slices ? "2d-array" : "2d",
    });
    levels.forEach(({ data, width, height }, mipLevel) => {
      const rowsPerImage = height / blockHeight, bytesPerRow = data.byteLength / rowsPerImage / slices;
      gpu.queue.writeTexture({ texture, mipLevel }, data, { bytesPerRow, rowsPerImage }, [width, height, slices]);
    });
    return texture;
  }

  // Here a texture does not say how it is sampled.
  target(isSrgb, size, { levels: mipLevelCount }) {
    const { TEXTURE_BINDING, RENDER_ATTACHMENT, COPY_SRC, COPY_DST } = GPUTextureUsage;
    const usage = TEXTURE_BINDING | RENDER_ATTACHMENT | COPY_SRC | COPY_DST;
    return this.#gpu.createTexture({ size, format: isSrgb ? "rgba8unorm-srgb" : "rgba8unorm", mipLevelCount, usage });
  }

  fill(texture, level, jobs) {
    const { format } = texture;
    this.#draw(texture, level, jobs.map(({ layer: { image, textures }, numbers, box }) => {
      const { batch, layer } = image;
      const pipeline = textures.once(`${batch.prefix} ${layer} ${format}`, () => this.#decoder(image, format));
      const group = textures.once(batch.textures, () => {
        const views = batch.textures.map((one, n) => one.createView({ dimension: n < FAR ? "2d" : "2d-array" }));
        return this.#bindGroup(pipeline, [...views, this.#gpu.createSampler()]);
      });
      return { pipeline, group, numbers, box };
    }));
  }

  halve(atlas, jobs) {
    const pipeline = getOrInsert(this.#halvers, atlas.format, () => this.#pipeline(HALVING, "auto", atlas.format));
    const group = this.#bindGroup(pipeline, [atlas.createView({ mipLevelCount: 1 })]);
    this.#draw(atlas, 1, jobs.map(({ numbers, box }) => ({ pipeline, group, numbers, box: box.map((at) => at / 2) })));
  }

  copyAtlas(from, to, size) {
    const commands = this.#gpu.createCommandEncoder();
    for (const mipLevel of [0, 1]) {
      const extent = size.map((side) => side >> mipLevel);
      commands.copyTextureToTexture({ texture: from, mipLevel }, { texture: to, mipLevel }, extent);
    }
    this.#gpu.queue.submit([commands.finish()]);
  }

  writeTable(texture, row, rows, numbers) {
    const layout = { bytesPerRow: 16 * TABLE_WIDTH };
    this.#gpu.queue.writeTexture({ texture, origin: [0, row] }, numbers, layout, [TABLE_WIDTH, rows]);
  }

  free(held) { held.destroy?.(); } // only textures need it

  #formatOf({ format, glFormat }) {
    const need = (feature, pages) => {
      if (!this.#gpu.features.has(feature)) throw new Error(`This device lacks ${feature}, which ${pages} pages need.`);
    };
    if (format.endsWith("32float")) need("float32-filterable", "16-bit");
    if (!glFormat) return { format, blockHeight: 1 };
    need(`texture-compression-${format.match(/^(bc|etc2|astc)/)[0]}`, format);
    if (format in WEBGPU_FORMATS) return { format: WEBGPU_FORMATS[format], blockHeight: 4 };
    const [, across, down] = format.match(/^astc(\d+)x(\d+)$/);
    return { format: `astc-${across}x${down}-unorm`, blockHeight: Number(down) };
  }

  #decoder(image, format) {
    const gpu = this.#gpu, bindings = decoderBindings(image.batch), names = bindings.map((_, n) => `bound${n}`);
    const entries = bindings.map(([, entry], binding) => ({ binding, visibility: GPUShaderStage.FRAGMENT, ...entry }));
    const code = `${image.batch.source}
      ${bindings.map(([type], n) => `@group(0) @binding(${n}) var ${names[n]}: ${type};`).join("\n")}
      ${decodingCode(image, "wgsl", [...names, names.at(-1)].join(", "))}
      ${JOB_CORNERS}
      @fragment fn fill(job: Job) -> @location(0) vec4f {
        return epitomeTileTexel(vec2i(job.at.xy), job.place, job.image, job.style);
      }`;
    const layout = gpu.createPipelineLayout({ bindGroupLayouts: [gpu.createBindGroupLayout({ entries })] });
    return this.#pipeline(code, layout, format);
  }

  #pipeline(code, layout, format) {
    const module = this.#gpu.createShaderModule({ code });
    const vertex = { module, buffers: JOB_BUFFERS }, fragment = { module, targets: [{ format }] };
    return this.#gpu.createRenderPipeline({ layout, vertex, fragment });
  }

  #bindGroup(pipeline, resources) {
    const entries = resources.map((resource, binding) => ({ binding, resource }));
    return this.#gpu.createBindGroup({ layout: pipeline.getBindGroupLayout(0), entries });
  }

  // Each draw is { pipeline, group, numbers, box }.
  #draw(texture, level, draws) {
    const gpu = this.#gpu, numbers = Int32Array.from(draws.flatMap((draw) => draw.numbers));
    const buffer = gpu.createBuffer({ size: numbers.byteLength, usage: GPUBufferUsage.VERTEX | GPUBufferUsage.COPY_DST });
    gpu.queue.writeBuffer(buffer, 0, numbers);
    const commands = gpu.createCommandEncoder(), view = texture.createView({ baseMipLevel: level, mipLevelCount: 1 });
    const pass = commands.beginRenderPass({ colorAttachments: [{ view, loadOp: "load", storeOp: "store" }] });
    pass.setVertexBuffer(0, buffer);
    draws.forEach(({ pipeline, group, box }, n) => {
      pass.setPipeline(pipeline);
      pass.setBindGroup(0, group);
      pass.setViewport(...box, 0, 1);
      pass.draw(3, 1, 0, n);
    });
    pass.end();
    gpu.queue.submit([commands.finish()]);
    buffer.destroy();
  }
}
