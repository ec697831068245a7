// The cache of tiles on a WebGL2 context.

// What a GLSL program needs to sample the cache, with the uniforms that EpitomeTextures.bindSurface sets.
export const TILES_GLSL = `${TILE_SHADERS.glsl}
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

// tile_texels.glsl for one layer of a batch. `names` are those of its textures.
function tileTexelCode({ batch, layer }, language, names) {
  return TILE_SHADERS[`${language} texels`]
    .replace("LINEAR", `${batch.prefix}Linear`)
    .replace("= DECODED", `= ${batch.prefix}Unpack(${names}, job.z, at, image.w).layer${layer}`);
}

function attach(gl, side, target, texture, level) {
  gl.bindFramebuffer(side, target);
  gl.framebufferTexture2D(side, gl.COLOR_ATTACHMENT0, gl.TEXTURE_2D, texture, level);
}

// What a TileCache asks of a device.
class WebGlTiles {
  constructor(gl) { this.gl = gl; }

  atlas(isSrgb, size) {
    const { gl } = this, settings = { levels: 2, smooth: true, taps: TILE_ANISOTROPY };
    return undisturbed(gl, 1, () => glTexture(gl, gl.TEXTURE_2D, isSrgb ? gl.SRGB8_ALPHA8 : gl.RGBA8, size, settings));
  }

  copyAtlas(from, to, size) {
    for (const level of [0, 1]) {
      const box = [0, 0, ...size.map((side) => side >> level)];
      this.#blit([from, level], [to, level], [[...box, ...box]], this.gl.NEAREST);
    }
  }

  table(size) {
    const { gl } = this;
    return undisturbed(gl, 1, () => glTexture(gl, gl.TEXTURE_2D, gl.RGBA32I, size));
  }

  writeTable(texture, row, rows, numbers) {
    const { gl } = this;
    undisturbed(gl, 1, () => {
      gl.bindTexture(gl.TEXTURE_2D, texture);
      gl.texSubImage2D(gl.TEXTURE_2D, 0, 0, row, TABLE_WIDTH, rows, gl.RGBA_INTEGER, gl.INT, numbers);
    });
  }

  // The atlas's second level is made from what was decoded into its first.
  decode(atlas, jobs) {
    const { gl } = this, layers = Math.max(...jobs.map(({ layer }) => layer.image.batch.layers));
    undisturbed(gl, 3 + layers, () => {
      const target = gl.createFramebuffer(), vertices = gl.createVertexArray();
      attach(gl, gl.DRAW_FRAMEBUFFER, target, atlas, 0);
      gl.bindVertexArray(vertices);
      for (const [{ image, textures }, own] of Map.groupBy(jobs, ({ layer }) => layer)) {
        const program = textures.tileProgram(image), place = gl.getUniformLocation(program, "numbers");
        gl.useProgram(program);
        textures.bindToUnpack(program, image.batch);
        for (const { numbers, box } of own) {
          gl.uniform4iv(place, numbers);
          gl.viewport(...box);
          gl.drawArrays(gl.TRIANGLES, 0, 3);
        }
      }
      gl.deleteFramebuffer(target);
      gl.deleteVertexArray(vertices);
    });
    const corners = jobs.map(({ box: [left, top, width, height] }) => [left, top, left + width, top + height]);
    this.#blit([atlas, 0], [atlas, 1], corners.map((box) => [...box, ...box.map((at) => at / 2)]), gl.LINEAR);
  }

  free(texture) { this.gl.deleteTexture(texture); }

  #blit(from, to, boxes, filter) {
    const { gl } = this;
    undisturbed(gl, 0, () => {
      const targets = [gl.createFramebuffer(), gl.createFramebuffer()];
      attach(gl, gl.READ_FRAMEBUFFER, targets[0], ...from);
      attach(gl, gl.DRAW_FRAMEBUFFER, targets[1], ...to);
      for (const box of boxes) gl.blitFramebuffer(...box, gl.COLOR_BUFFER_BIT, filter);
      targets.forEach((target) => gl.deleteFramebuffer(target));
    });
  }
}

const MOST_WAITING = 3; // feedbacks that have been drawn and not yet read

// A small target with depth, whose pixels come back to the cache some frames later, so that nothing waits for them.
export class Feedback {
  bytes = 0;
  #phase = 0;
  #waiting = [];
  #target = null;

  constructor(gl, tiles) { Object.assign(this, { gl, tiles }); }

  // draw(grid, phase) must draw the view of a screen of this size, with epitomeFeedback for colour and without blending.
  // With `wait`, it stalls until the cache has seen that.
  pass(screen, draw, { wait = false } = {}) {
    const { gl } = this;
    this.#collect(false);
    if (this.#waiting.length >= MOST_WAITING && !wait) return;
    const phase = this.#phase++ % FEEDBACK_PHASES, grid = feedbackGrid(screen, phase), [width, height] = grid.size;
    const buffer = gl.createBuffer(), length = 4 * width * height;
    undisturbed(gl, 0, () => {
      this.#bind(width, height);
      gl.viewport(0, 0, width, height);
      gl.clearBufferfv(gl.COLOR, 0, [0, 0, 0, 0]);
      gl.clearBufferfv(gl.DEPTH, 0, [1]);
      draw(grid, phase);
      gl.bindBuffer(gl.PIXEL_PACK_BUFFER, buffer);
      gl.bufferData(gl.PIXEL_PACK_BUFFER, length, gl.STREAM_READ);
      gl.readPixels(0, 0, width, height, gl.RGBA, gl.UNSIGNED_BYTE, 0);
    });
    this.#waiting.push({ buffer, length, fence: gl.fenceSync(gl.SYNC_GPU_COMMANDS_COMPLETE, 0) });
    this.bytes = (2 + MOST_WAITING) * length;
    if (wait) this.#collect(true);
  }

  dispose() {
    this.#waiting.splice(0).forEach((one) => this.#forget(one));
    this.#dropTarget();
    this.bytes = 0;
  }

  #collect(wait) {
    const { gl } = this, isDone = ({ fence }) => wait || gl.getSyncParameter(fence, gl.SYNC_STATUS) === gl.SIGNALED;
    while (this.#waiting.length && isDone(this.#waiting[0])) {
      const next = this.#waiting.shift(), pixels = new Uint8Array(next.length);
      undisturbed(gl, 0, () => {
        gl.bindBuffer(gl.PIXEL_PACK_BUFFER, next.buffer);
        gl.getBufferSubData(gl.PIXEL_PACK_BUFFER, 0, pixels);
      });
      this.#forget(next);
      this.tiles.see([pixels]);
    }
  }

  #forget({ buffer, fence }) {
    this.gl.deleteBuffer(buffer);
    this.gl.deleteSync(fence);
  }

  #bind(width, height) {
    const { gl } = this;
    if (this.#target?.width !== width || this.#target.height !== height) this.#dropTarget();
    if (this.#target) return gl.bindFramebuffer(gl.FRAMEBUFFER, this.#target.framebuffer);
    const framebuffer = gl.createFramebuffer(), before = gl.getParameter(gl.RENDERBUFFER_BINDING);
    gl.bindFramebuffer(gl.FRAMEBUFFER, framebuffer);
    const planes = [[gl.COLOR_ATTACHMENT0, gl.RGBA8], [gl.DEPTH_ATTACHMENT, gl.DEPTH_COMPONENT24]].map(([use, format]) => {
      const plane = gl.createRenderbuffer();
      gl.bindRenderbuffer(gl.RENDERBUFFER, plane);
      gl.renderbufferStorage(gl.RENDERBUFFER, format, width, height);
      gl.framebufferRenderbuffer(gl.FRAMEBUFFER, use, gl.RENDERBUFFER, plane);
      return plane;
    });
    gl.bindRenderbuffer(gl.RENDERBUFFER, before);
    this.#target = { framebuffer, planes, width, height };
  }

  #dropTarget() {
    this.gl.deleteFramebuffer(this.#target?.framebuffer ?? null);
    this.#target?.planes.forEach((plane) => this.gl.deleteRenderbuffer(plane));
    this.#target = null;
  }
}
