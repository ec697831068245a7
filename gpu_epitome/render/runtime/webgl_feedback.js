// The feedback pass of the cache of tiles, on a WebGL2 context.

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
    this.bytes = feedbackBytes({ width, height });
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
