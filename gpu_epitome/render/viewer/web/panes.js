// The parts of the page that the canvas shows through.

const TRUE_PIXELS = 1.99; // from this zoom on, pixels are squares; below it, their uneven sizes would show
const LONGEST_PIECE = 4; // of a page, in its widths
const STRIP_SIZES = { narrowest: 56, gap: 6 }; // CSS pixels

// An element's place on the canvases, which cover the whole page and scroll with it.
function boxOf(target) {
  const page = document.body.getBoundingClientRect(), { left, top, width, height } = target.getBoundingClientRect();
  return new DOMRect(left - page.left, top - page.top, width, height);
}

// A window onto flat content. `scale` is CSS pixels for each of the content's, and `origin` is at its top left.
class Pane {
  size = [1, 1];
  fitted = true;

  constructor(id) { this.element = element(id); }

  get box() { return boxOf(this.element); }

  get zoomed() { return this.scale > 1.01 * this.fitScale; }

  get showsTruePixels() { return this.scale * devicePixelRatio >= TRUE_PIXELS; }

  // The centre of the pixel that is nearest to the middle of the pane.
  get middle() {
    const { width, height } = this.box;
    return this.toContent([width / 2, height / 2]).map((at, n) => clamp(Math.floor(at), 0, this.size[n] - 1) + 0.5);
  }

  get fitScale() {
    const { width, height } = this.box;
    const margins = Math.min(32, width / 24);
    return Math.max(Math.min((width - margins) / this.size[0], (height - margins) / this.size[1]), 1e-4);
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
    this.element.classList.toggle("zoomed", this.zoomed);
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

  // Pans to a place in the content, if that is out of sight.
  reveal(place) {
    const { width, height } = this.box, [x, y] = this.toPane(place);
    if (x < 0 || y < 0 || x > width || y > height) this.move(width / 2 - x, height / 2 - y);
  }

  toContent(point) { return point.map((value, n) => this.origin[n] + value / this.scale); }

  toPane(point) { return point.map((value, n) => (value - this.origin[n]) * this.scale); }
}

// The pages of an epitome, in rows. A long, thin page is cut into pieces, which are laid side by side.
class PagesPane extends Pane {
  setEpitome({ width, height, pages }) {
    const cuts = (side, other) => (side > LONGEST_PIECE * other ? Math.round(Math.sqrt(side / other)) : 1);
    this.cuts = [cuts(width, height), cuts(height, width)];
    this.piece = [width, height].map((side, n) => Math.ceil(side / this.cuts[n]));
    this.pieces = Array.from({ length: pages * this.cuts[0] * this.cuts[1] }, (_, number) => {
      const each = this.cuts[0] * this.cuts[1];
      const start = this.piece.map((side, n) => (this.cuts[n] > 1 ? side * (number % each) : 0));
      const end = [width, height].map((side, n) => Math.min(start[n] + this.piece[n], side));
      const bounds = [...start, ...end].map((at, n) => at / (n % 2 ? height : width));
      return { page: Math.floor(number / each), start, bounds };
    });
    const gap = Math.ceil(Math.max(...this.piece) / 40), { length } = this.pieces;
    this.step = this.piece.map((side) => side + gap);
    const extent = (columns) => Math.max(columns * this.step[0], Math.ceil(length / columns) * this.step[1]);
    this.columns = this.pieces.reduce((best, _, n) => (extent(n + 1) < extent(best) ? n + 1 : best), 1);
    this.setSize(this.columns * this.step[0] - gap, Math.ceil(length / this.columns) * this.step[1] - gap);
  }

  // A place on a page, in the pane, as it lies with the piece that holds `anchor`.
  fromPage(page, place, anchor = place) {
    const [x, y] = anchor.map((at, n) => clamp(Math.floor(at / this.piece[n]), 0, this.cuts[n] - 1));
    const number = Math.min(page * this.cuts[0] * this.cuts[1] + x + y, this.pieces.length - 1);
    const cell = [number % this.columns, Math.floor(number / this.columns)];
    return this.toPane(place.map((at, n) => at - this.pieces[number].start[n] + cell[n] * this.step[n]));
  }

  // The page is -1 beside the pieces.
  toPage(at) {
    const [column, row] = at.map((value, n) => Math.floor(value / this.step[n]));
    const within = [at[0] - column * this.step[0], at[1] - row * this.step[1]];
    const isOn = column >= 0 && column < this.columns && within.every((value, n) => value < this.piece[n]);
    const { page = -1, start = [0, 0] } = (isOn && this.pieces[row * this.columns + column]) || {};
    return { page, place: within.map((value, n) => value + start[n]) };
  }
}

// All the images of a collection in a row, which scrolls if they do not fit.
class ThumbnailStrip {
  element = element("strip");

  get box() { return boxOf(this.element); }

  setImages(images) {
    const { clientWidth, clientHeight } = this.element, { narrowest, gap } = STRIP_SIZES;
    const shape = sumOf(images, ({ width, height }) => clamp(width / height, 0.5, 2)) / images.length;
    this.images = images;
    const widest = shape * (clientHeight - gap) + gap;
    this.step = Math.floor(Math.max(Math.min(widest, clientWidth / images.length), narrowest));
    this.element.firstElementChild.style.width = `${this.step * images.length}px`;
    this.start = Math.max(clientWidth - this.step * images.length, 0) / 2;
  }

  numberAt(x) { return Math.floor((x + this.element.scrollLeft - this.start) / this.step); }

  // Those in sight, each with its `corner` in the strip and its `scale`.
  get thumbnails() {
    const { clientWidth, clientHeight, scrollLeft } = this.element, first = Math.max(this.numberAt(0), 0);
    if (!clientWidth) return [];
    return this.images.slice(first, this.numberAt(clientWidth) + 1).map((image, n) => {
      const number = first + n, { width, height } = image;
      const scale = Math.min((this.step - STRIP_SIZES.gap) / width, (clientHeight - STRIP_SIZES.gap) / height);
      const middle = [this.start + (number + 0.5) * this.step - scrollLeft, clientHeight / 2];
      return { number, image, scale, corner: [middle[0] - (scale * width) / 2, middle[1] - (scale * height) / 2] };
    });
  }

  reveal(number) {
    const { clientWidth, scrollLeft } = this.element, left = number * this.step;
    if (left < scrollLeft || left + this.step > scrollLeft + clientWidth) this.element.scrollLeft = left;
  }
}
