// Panning and zooming, by mouse, touch and keyboard.

// Reports drags as move(dx, dy), and the wheel and pinches as zoom(factor, x, y), in the element's own pixels.
function onGestures(target, { move, zoom, reset, point }) {
  const pointers = new Map();
  const local = ({ clientX, clientY }) => {
    const box = target.getBoundingClientRect();
    return [clientX - box.left, clientY - box.top];
  };
  target.onpointerdown = (event) => {
    target.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, local(event));
    point(local(event));
  };
  target.onpointerup = target.onpointercancel = (event) => pointers.delete(event.pointerId);
  target.onpointerleave = (event) => { if (event.pointerType !== "touch") point(null); };
  target.onpointermove = (event) => {
    const now = local(event), before = pointers.get(event.pointerId);
    if (!before) return point(now);
    pointers.set(event.pointerId, now);
    move((now[0] - before[0]) / pointers.size, (now[1] - before[1]) / pointers.size);
    const other = [...pointers.values()].find((place) => place !== now);
    const apart = ([x, y]) => Math.max(Math.hypot(x - other[0], y - other[1]), 1);
    if (other) zoom(apart(now) / apart(before), (now[0] + other[0]) / 2, (now[1] + other[1]) / 2);
  };
  target.addEventListener("wheel", (event) => {
    event.preventDefault();
    zoom(2 ** (-clamp(event.deltaY * (event.deltaMode ? 30 : 1), -300, 300) / 400), ...local(event));
  }, { passive: false });
  target.ondblclick = reset;
  target.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const step = { ArrowLeft: [40, 0], ArrowRight: [-40, 0], ArrowUp: [0, 40], ArrowDown: [0, -40] }[event.key];
    const factor = { "+": Math.SQRT2, "=": Math.SQRT2, "-": Math.SQRT1_2 }[event.key];
    if (step) move(...step);
    if (factor) zoom(factor, target.clientWidth / 2, target.clientHeight / 2);
    if (event.key === "0") reset();
  };
}

// A window onto flat content. `scale` is CSS pixels for each of the content's, and `origin` is at its top left.
class Pane {
  size = [1, 1];
  fitted = true;

  constructor(id) { this.element = element(id); }

  get box() { return this.element.getBoundingClientRect(); }

  get fitScale() {
    const { width, height } = this.box;
    return Math.max(Math.min((width - 32) / this.size[0], (height - 32) / this.size[1]), 1e-4);
  }

  setSize(width, height) {
    this.fitted ||= width !== this.size[0] || height !== this.size[1];
    this.size = [width, height];
    this.settle();
  }

  // Keeps the content in view.
  settle() {
    const { width, height } = this.box;
    if (this.fitted) this.scale = this.fitScale;
    this.origin = [width, height].map((side, n) => {
      const middle = side / 2 / this.scale;
      return (this.fitted ? this.size[n] / 2 : clamp(this.origin[n] + middle, 0, this.size[n])) - middle;
    });
  }

  reset() { this.fitted = true; }

  move(dx, dy) {
    this.origin = [this.origin[0] - dx / this.scale, this.origin[1] - dy / this.scale];
    this.fitted = false;
  }

  zoom(factor, x, y) {
    const fixed = this.toContent([x, y]);
    this.scale = clamp(this.scale * factor, Math.min(this.fitScale / 8, 0.25), Math.max(this.fitScale, 64));
    this.origin = [fixed[0] - x / this.scale, fixed[1] - y / this.scale];
    this.fitted = false;
  }

  // One pixel of the content on each of the screen's.
  actualSize() {
    this.zoom(1 / devicePixelRatio / this.scale, this.box.width / 2, this.box.height / 2);
    this.origin = this.origin.map(Math.round);
  }

  toContent(point) { return point.map((value, n) => this.origin[n] + value / this.scale); }

  toPane(point) { return point.map((value, n) => (value - this.origin[n]) * this.scale); }
}

// The pages of an atlas, in rows.
class PagesPane extends Pane {
  setAtlas({ width, height, pages }) {
    const gap = Math.ceil(Math.max(width, height) / 40);
    this.step = [width + gap, height + gap];
    this.columns = clamp(Math.round(Math.sqrt((pages * height) / width)), 1, pages);
    this.setSize(this.columns * this.step[0] - gap, Math.ceil(pages / this.columns) * this.step[1] - gap);
  }

  fromPage(page, [u, v]) {
    return this.toPane([u + (page % this.columns) * this.step[0], v + Math.floor(page / this.columns) * this.step[1]]);
  }

  toPage(point) {
    const [x, y] = this.toContent(point), column = Math.floor(x / this.step[0]), row = Math.floor(y / this.step[1]);
    const page = column >= 0 && column < this.columns ? row * this.columns + column : -1;
    return { page, place: [x - column * this.step[0], y - row * this.step[1]] };
  }
}

class Camera {
  walked = 0;

  constructor() { this.reset(); }

  reset() { [this.yaw, this.pitch, this.tile] = [0, -0.12, 2.4]; }

  move(dx, dy) {
    this.yaw -= dx / 500;
    this.pitch = clamp(this.pitch + dy / 500, -1.4, 0.8);
  }

  zoom(factor) { this.tile = clamp(this.tile * factor, 0.2, 30); }

  get uniform() { return [this.yaw, this.pitch, this.walked, this.tile]; }
}
