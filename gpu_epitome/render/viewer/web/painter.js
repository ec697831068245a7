// Frames: drawn only when something changes, and on a slow device at a lower resolution until it stops.

const SLOW_FRAME = 100, GOOD_FRAME = 40, SETTLE_TIME = 200; // milliseconds
const TIMED_FRAMES = 20; // of which the median is shown
const LEAST_RESOLUTION = 0.2;

// Its size on the page is left to the style. One set here would hold the page wide when a phone is turned upright.
function fitCanvas(canvas, density) {
  const page = boxOf(document.body);
  const [width, height] = [page.width, page.height].map((side) => Math.round(side * density));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
}

class Painter {
  resolution = 1; // while moving
  times = []; // of the latest frames

  // draw(density, seconds) paints a frame, and says whether another must follow.
  constructor(draw) { this.draw = draw; }

  // The page's state stays "busy" until a frame has been asked for and drawn.
  hold() {
    this.held = true;
    document.body.dataset.state = "busy";
    clearTimeout(this.settling);
  }

  request(sharp = false) {
    this.hold();
    Object.assign(this, { held: false, wanted: true, sharp });
    this.wake();
  }

  // The next frames do other work, so the times so far say little of them.
  startAgain() { Object.assign(this, { resolution: Math.sqrt(this.resolution), times: [], compiled: false }); }

  wake() { this.waking ??= requestAnimationFrame((now) => this.tick(now)); }

  // A frame lasts until the GPU has finished it. Waiting for that gives a true rate, and keeps frames from queueing.
  tick(now) {
    this.waking = null;
    const last = this.frame, elapsed = last ? now - last.start : 0;
    if (last) {
      if (gl.getSyncParameter(last.fence, gl.SYNC_STATUS) === gl.UNSIGNALED) return this.wake();
      gl.deleteSync(last.fence);
      if (!this.compiled) this.wanted ||= elapsed < 1000; // the first frame compiles, so time a second
      else if (elapsed && !last.sharp) this.measure(elapsed, last.resolution);
      Object.assign(this, { frame: null, compiled: true });
    }
    if (!this.wanted) {
      if (this.held) return;
      if (last.resolution === 1) document.body.dataset.state = "drawn";
      this.settling = setTimeout(() => this.settle(last), SETTLE_TIME);
      return;
    }
    const resolution = this.sharp ? 1 : this.resolution;
    this.wanted = this.draw(devicePixelRatio * resolution, Math.min(elapsed, 250) / 1000);
    this.frame = { start: now, resolution, sharp: this.sharp, fence: gl.fenceSync(gl.SYNC_GPU_COMMANDS_COMPLETE, 0) };
    this.wake();
  }

  settle(last) {
    if (last.resolution < 1) return this.request(true);
    element("fps").classList.add("idle");
  }

  measure(elapsed, resolution) {
    if (resolution !== this.timedAt) Object.assign(this, { timedAt: resolution, times: [] });
    this.times = [...this.times.slice(1 - TIMED_FRAMES), elapsed];
    const median = this.times.toSorted((a, b) => a - b)[(this.times.length - 1) >> 1];
    setText("fps", (1000 / median).toFixed(median > 100 ? 1 : 0));
    setText("fps-unit", `fps, ${Math.round(median)} ms${resolution < 1 ? ` at ${percent(resolution)}` : ""}`);
    element("fps").classList.remove("idle");
    if (median > SLOW_FRAME || (this.times.length === TIMED_FRAMES && median < GOOD_FRAME / 2)) {
      this.resolution = clamp(resolution * Math.sqrt(GOOD_FRAME / median), LEAST_RESOLUTION, 1);
    }
  }
}
