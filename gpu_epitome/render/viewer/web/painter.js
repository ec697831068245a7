// Frames: drawn only when something changes, and at a lower resolution while a slow device is kept moving.

const SLOW_FRAME = 80, QUICK_FRAME = 25, SETTLE_TIME = 200; // milliseconds

function fitCanvas(canvas, density) {
  const size = { width: Math.round(innerWidth * density), height: Math.round(innerHeight * density) };
  if (canvas.width !== size.width || canvas.height !== size.height) Object.assign(canvas, size);
  Object.assign(canvas.style, { width: `${innerWidth}px`, height: `${innerHeight}px` });
}

class Painter {
  resolution = 1; // while moving
  times = [];

  // draw(density, seconds) paints a frame, and says whether another must follow.
  constructor(draw) { this.draw = draw; }

  request() {
    document.body.dataset.state = "busy";
    clearTimeout(this.settling);
    this.pending ??= requestAnimationFrame((now) => this.frame(now));
  }

  frame(now) {
    const elapsed = now - (this.previous ?? now);
    this.pending = this.previous = null;
    if (elapsed) this.measure(elapsed);
    this.drawnAt = this.moving ? this.resolution : 1;
    this.moving = true;
    if (this.draw(devicePixelRatio * this.drawnAt, Math.min(elapsed, 250) / 1000)) this.request();
    else this.settling = setTimeout(() => this.settle(), SETTLE_TIME);
    // Only frames that follow one another say anything about the rate.
    this.previous = now;
    if (!this.pending) requestAnimationFrame(() => { if (!this.pending && this.previous === now) this.previous = null; });
  }

  settle() {
    this.moving = false;
    if (this.drawnAt < 1) this.draw(devicePixelRatio, 0);
    element("fps").classList.add("idle");
    document.body.dataset.state = "drawn";
  }

  measure(elapsed) {
    this.times = [...this.times.slice(-19), elapsed];
    const mean = this.times.reduce((a, b) => a + b) / this.times.length;
    setText("fps", (1000 / mean).toFixed(mean > 100 ? 1 : 0));
    setText("fps-unit", this.drawnAt < 1 ? `fps at ${Math.round(100 * this.drawnAt)}%` : "fps");
    element("fps").classList.remove("idle");
    const factor = mean > SLOW_FRAME ? Math.SQRT1_2 : mean < QUICK_FRAME ? Math.SQRT2 : 1;
    const wanted = clamp(Math.round(100 * this.resolution * factor) / 100, 0.25, 1);
    if (this.times.length >= (factor < 1 ? 3 : 20) && wanted !== this.resolution) [this.resolution, this.times] = [wanted, []];
  }
}
