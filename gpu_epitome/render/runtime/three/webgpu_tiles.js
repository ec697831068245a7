// The cache of tiles on a GPUDevice: what WebGlTiles is on WebGL.

// Each job is one instance of a triangle that fills its viewport.
const TILE_CORNERS = `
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
const TILE_JOBS = [{
  arrayStride: 48,
  stepMode: "instance",
  attributes: [0, 1, 2].map((n) => ({ shaderLocation: n, offset: 16 * n, format: "sint32x4" })),
}];
const jobBuffer = (gpu, jobs) =>
  gpu.createBuffer({ size: TILE_JOBS[0].arrayStride * jobs, usage: GPUBufferUsage.VERTEX | GPUBufferUsage.COPY_DST });
const HALVING = `${TILE_CORNERS}
  @group(0) @binding(0) var finer: texture_2d<f32>;
  @fragment fn halve(job: Job) -> @location(0) vec4f {
    var sum = vec4f(0);
    for (var n = 0; n < 4; n++) { sum += textureLoad(finer, 2 * vec2i(job.at.xy) + vec2i(n % 2, n / 2), 0); }
    return sum / 4;
  }`;

class WebGpuTiles {
  #gpu;
  #halvers = {}; // by format

  constructor(gpu) { this.#gpu = gpu; }

  atlas(isSrgb, size) {
    const { TEXTURE_BINDING, RENDER_ATTACHMENT, COPY_SRC, COPY_DST } = GPUTextureUsage;
    const usage = TEXTURE_BINDING | RENDER_ATTACHMENT | COPY_SRC | COPY_DST;
    return this.#gpu.createTexture({ size, format: isSrgb ? "rgba8unorm-srgb" : "rgba8unorm", mipLevelCount: 2, usage });
  }

  copyAtlas(from, to, size) {
    const commands = this.#gpu.createCommandEncoder();
    for (const mipLevel of [0, 1]) {
      const extent = size.map((side) => side >> mipLevel);
      commands.copyTextureToTexture({ texture: from, mipLevel }, { texture: to, mipLevel }, extent);
    }
    this.#gpu.queue.submit([commands.finish()]);
  }

  table(size) {
    const usage = GPUTextureUsage.TEXTURE_BINDING | GPUTextureUsage.COPY_DST;
    return this.#gpu.createTexture({ size, format: "rgba32sint", usage });
  }

  writeTable(texture, row, rows, numbers) {
    const layout = { bytesPerRow: 16 * TABLE_WIDTH };
    this.#gpu.queue.writeTexture({ texture, origin: [0, row] }, numbers, layout, [TABLE_WIDTH, rows]);
  }

  decode(atlas, jobs) {
    const gpu = this.#gpu, commands = gpu.createCommandEncoder(), buffer = jobBuffer(gpu, jobs.length);
    gpu.queue.writeBuffer(buffer, 0, Int32Array.from(jobs.flatMap(({ numbers }) => numbers)));
    const views = [0, 1].map((baseMipLevel) => atlas.createView({ baseMipLevel, mipLevelCount: 1 }));
    const pipeline = this.#halver(atlas.format), entries = [{ binding: 0, resource: views[0] }];
    const halving = { pipeline, group: gpu.createBindGroup({ layout: pipeline.getBindGroupLayout(0), entries }) };
    views.forEach((view, level) => {
      const pass = commands.beginRenderPass({ colorAttachments: [{ view, loadOp: "load", storeOp: "store" }] });
      pass.setVertexBuffer(0, buffer);
      jobs.forEach(({ layer: { image, textures }, box }, n) => {
        const { pipeline, group } = level ? halving : textures.tileDecoder(image, atlas.format);
        pass.setPipeline(pipeline);
        pass.setBindGroup(0, group);
        pass.setViewport(...box.map((texels) => texels >> level), 0, 1);
        pass.draw(3, 1, 0, n);
      });
      pass.end();
    });
    gpu.queue.submit([commands.finish()]);
    buffer.destroy();
  }

  free(texture) { texture.destroy(); }

  #halver(format) {
    const module = (this.#halvers.module ??= this.#gpu.createShaderModule({ code: HALVING }));
    const stages = { vertex: { module, buffers: TILE_JOBS }, fragment: { module, targets: [{ format }] } };
    return (this.#halvers[format] ??= this.#gpu.createRenderPipeline({ layout: "auto", ...stages }));
  }
}
