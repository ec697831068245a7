// The blocks of an image's map, and the texels that they read.

// As page.py's _block_columns gives them.
const COLUMNS = ["x", "y", "side", "page", "verbatim", "gain", "xx", "xy", "x0", "yx", "yy", "y0"];
const LEAST_WEIGHT = 1 / 512; // positions are in 256ths of a texel, so a texel with less than this is not read

// A block's matrix takes a position in the image to one on its page. Its gain is that of its strongest channel.
// A verbatim block has neither: its pixels are `run` texels from the texel `verbatim` on, through the pages' rows.
class Block {
  constructor(blocks, index) {
    const { x, y, side, page, verbatim, gain, xx, xy, x0, yx, yy, y0 } = blocks.columns;
    for (const [name, column] of Object.entries({ x, y, side, page, verbatim, gain })) this[name] = column[index];
    this.matrix = [xx, xy, x0, yx, yy, y0].map((column) => column[index]);
    this.centre = this.onPage(0.5, 0.5);
    this.run = this.verbatim < 0 ? 0 : this.side ** 2 * blocks.texelsPerPixel;
    this.index = index;
  }

  get flat() { return !this.gain && this.verbatim < 0; }

  get hasPatch() { return Boolean(this.gain); }

  get determinant() { return this.matrix[0] * this.matrix[4] - this.matrix[1] * this.matrix[3]; }

  get corners() { return [[0, 0], [1, 0], [1, 1], [0, 1]].map(([across, down]) => this.onPage(across, down)); }

  onPage(across, down) {
    const m = this.matrix, x = this.x + across * this.side, y = this.y + down * this.side;
    return [m[0] * x + m[1] * y + m[2], m[3] * x + m[4] * y + m[5]];
  }

  // Whether this place on a page is within a bilinear read's reach of the centres of its pixels.
  reads(page, [u, v]) {
    if (!this.hasPatch || page !== this.page) return false;
    const m = this.matrix, du = u - this.centre[0], dv = v - this.centre[1], half = (this.side - 1) / 2;
    const overlapsAlong = ([x, y]) => {
      const patch = half * (Math.abs(x * m[0] + y * m[3]) + Math.abs(x * m[1] + y * m[4]));
      return Math.abs(x * du + y * dv) <= patch + (1 - LEAST_WEIGHT) * (Math.abs(x) + Math.abs(y));
    };
    return [[1, 0], [0, 1], [m[4], -m[1]], [-m[3], m[0]]].every(overlapsAlong);
  }
}

// They stay in columns, since each move of the pointer searches those of every image.
class BlockColumns {
  constructor(numbers, image, atlas) {
    const length = numbers.length / COLUMNS.length, column = (n) => numbers.subarray(n * length, (n + 1) * length);
    this.length = length;
    this.columns = Object.fromEntries(COLUMNS.map((name, n) => [name, column(n)]));
    this.texelsPerPixel = atlas.page_colours === 1 && image.channels > 2 ? 3 : 1;
    this.hasVerbatim = this.columns.verbatim.some((first) => first >= 0);
  }

  where(test) {
    const found = [];
    for (let n = 0; n < this.length; n++) if (test(n)) found.push(new Block(this, n));
    return found;
  }

  holding(x, y) {
    const { x: left, y: top, side } = this.columns;
    return this.where((n) => x >= left[n] && y >= top[n] && x < left[n] + side[n] && y < top[n] + side[n])[0];
  }

  // Those whose patch may come within `reach` texels of a place.
  near([u, v], reach) {
    const { x, y, side, gain, xx, xy, x0, yx, yy, y0 } = this.columns;
    const within = (n, across, down, start) => {
      const half = side[n] / 2, middle = across * (x[n] + half) + down * (y[n] + half) + start;
      return Math.abs(middle) <= reach + half * (Math.abs(across) + Math.abs(down));
    };
    return this.where((n) => gain[n] && within(n, xx[n], xy[n], x0[n] - u) && within(n, yx[n], yy[n], y0[n] - v));
  }

  // The verbatim ones that hold a texel, counted through the pages' rows.
  copying(texel) {
    const { side, verbatim: first } = this.columns;
    const run = (n) => side[n] ** 2 * this.texelsPerPixel;
    return this.where((n) => first[n] >= 0 && texel >= first[n] && texel < first[n] + run(n));
  }
}

// Each image that is drawn from an epitome, as { image, blocks }.
const readersOf = remembered((epitome, level) => Promise.all(epitome.images.map(async (number) => {
  const image = level.images[number], columns = await blob(image.blocks, Float32Array);
  return { image, blocks: new BlockColumns(columns, image, level.atlases[image.atlas]) };
})));
