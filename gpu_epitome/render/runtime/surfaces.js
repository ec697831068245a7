// The page table, and the surfaces that have their entries in it. It calls no graphics API.

const MOST_TILED_LAYERS = 4; // an entry has a number for each
const LEVELS = 16; // an entry has four bits for one
const TABLE_WIDTH = 1024; // entries
const SPARE_ROWS = 1.25; // the table grows by this much more than it must
const STORED_WORK = 1 / 16; // of reading a stored texel, beside parsing a window
const WINDOW_LEVEL = 2; // the decoder parses the residual once for each window of 4x4 pixels
const MOST_MEANT = 4; // where a file lacks a mip level, its texel is the mean of at most this many windows across and down

// The level that a texel of this one is decoded from, and how many of those across and down it is the mean of.
function sourceOf(image, level) {
  if (level < firstStoredMip(image) || level <= lastMip(image)) return [level, 1];
  const source = Math.min(firstStoredMip(image) - 1, WINDOW_LEVEL);
  return [source, Math.min(1 << (level - source), MOST_MEANT)];
}

// Up to four images of one size that are read at the same places, and so have one look-up.
// A layer is { image, isSrgb, textures }, where `textures` is the image's ResidentExport.
class Surface {
  thumbnail = null; // its tile, once that is held

  constructor(layers, wraps) {
    const [{ image }] = layers, { width, height } = image;
    const differs = (layer) => layer.image.width !== width || layer.image.height !== height;
    if (layers.length > MOST_TILED_LAYERS || layers.some(differs)) {
      throw new RangeError(`a surface has at most ${MOST_TILED_LAYERS} layers, all of one size`);
    }
    if (Math.max(width, height) >= 2 ** LEVELS) throw new RangeError(`${image.name} is too large for the cache`);
    Object.assign(this, { layers, wraps, width, height, style: [...wraps, Number(image.filter === "nearest")] });
    this.levels = [];
    this.entries = LEVELS; // it starts with one for each level's grid
    for (let level = 0; Math.max(width, height) >> level; level++) {
      const size = mipSize(image, level), [across, down] = size.map((side) => Math.ceil(side / TILE));
      this.levels.push({ start: this.entries, size, across, down });
      this.entries += across * down;
    }
    this.thumbnailLevel = this.levels.findIndex(({ size }) => Math.max(...size) <= THUMBNAIL);
    this.cheapLevel = lastMip(image) ? firstStoredMip(image) : Infinity;
  }

  // The tile at this place. An odd size can leave a place beyond the last, which the last then stands for.
  tile(level, column, row) {
    const { start, across, down } = this.levels[level], x = Math.min(column, across - 1), y = Math.min(row, down - 1);
    return { surface: this, level, x, y, entry: this.first + start + y * across + x };
  }

  tileOf(entry) {
    const own = entry - this.first, level = this.levels.findLastIndex(({ start }) => start <= own);
    if (level < 0 || own >= this.entries) return undefined;
    const { start, across } = this.levels[level];
    return this.tile(level, (own - start) % across, Math.floor((own - start) / across));
  }

  // The tile of a coarser level that covers this one.
  above({ level, x, y }, wanted) {
    const steps = Math.min(wanted, this.levels.length - 1) - level;
    return this.tile(level + steps, x >> steps, y >> steps);
  }

  *below({ level, x, y }) {
    if (!level || level > this.thumbnailLevel) return;
    const own = this.levels[level], finer = this.levels[level - 1];
    const end = (at, side) => (at === own[side] - 1 ? finer[side] : 2 * at + 2);
    for (let row = 2 * y; row < end(y, "down"); row++) {
      for (let column = 2 * x; column < end(x, "across"); column++) yield this.tile(level - 1, column, row);
    }
  }

  // What fills the slot at this place with one layer of a tile and its border. The box is even, so that it can be halved.
  job({ level, x, y }, layer, [left, top]) {
    const corner = [TILE * x, TILE * y], [source, side] = sourceOf(layer.image, level), { wraps } = this;
    const [width, height] = this.levels[level].size.map((texels, n) => Math.min(texels - corner[n], TILE) + 2 * BORDER);
    const box = [left, top, width + (width % 2), height + (height % 2)];
    const shift = [corner[0] - BORDER - left, corner[1] - BORDER - top];
    return decodingJob(layer, level, box, { shift, wraps, source, side, premultiplies: hasCoverage(layer.image) });
  }

  // Of a whole tile of this level.
  texels(level) { return this.levels[level].size.reduce((all, side) => all * Math.min(side, TILE), 1); }

  // The windows that must be parsed for a whole tile of this level.
  work(level) {
    const [width, height] = this.levels[level].size.map((side) => Math.min(side, TILE) + 2 * BORDER);
    const [source, side] = sourceOf(this.layers[0].image, level);
    const windows = level >= this.cheapLevel ? STORED_WORK : side ** 2 * 4 ** Math.max(source - WINDOW_LEVEL, 0);
    return this.layers.length * width * height * windows;
  }
}

// Four integers for each tile of each surface, one for each layer, which say where the finest tile that is held and
// covers it lies. From the lowest bit, each has that tile's level in 4 bits; then, in 14 bits each, where that level's
// origin would lie in the atlas, across and down, in units of 8 texels.
class PageTable {
  surfaces = []; // in the order of their entries
  numbers = new Int32Array(0);
  texture = null;
  #uploadedRows = 0;
  #changedRows = new Set();

  constructor(device) { this.device = device; }

  // Into the first gap that is long enough. Entry 0 stands for no tile.
  add(surface) {
    const { surfaces } = this, endOf = (n) => (n < 0 ? 1 : surfaces[n].first + surfaces[n].entries);
    const gap = surfaces.findIndex(({ first }, n) => first - endOf(n - 1) >= surface.entries);
    const place = gap < 0 ? surfaces.length : gap;
    surface.first = endOf(place - 1);
    surfaces.splice(place, 0, surface);
    const rows = Math.ceil(endOf(place) / TABLE_WIDTH);
    if (4 * TABLE_WIDTH * rows > this.numbers.length) {
      const before = this.numbers;
      this.numbers = new Int32Array(4 * TABLE_WIDTH * Math.floor(SPARE_ROWS * rows));
      this.numbers.set(before);
    }
    for (let level = 0; level < LEVELS; level++) {
      const { start, across, size } = surface.levels[level] ?? surface.levels.at(-1);
      this.#write(surface.first + level, [surface.first + start, across, ...size]);
    }
  }

  tileOf(entry) {
    let [low, high] = [0, this.surfaces.length];
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if (this.surfaces[middle].first <= entry) low = middle;
      else high = middle;
    }
    return this.surfaces[low]?.tileOf(entry);
  }

  heldLevel({ entry }) { return this.numbers[4 * entry] & (LEVELS - 1); }

  // Points a tile at a held one, with all the finer tiles under it that are not held themselves.
  point(tile, { level, x, y, places }, isHeld) {
    const eighths = (at, tiles) => ((at + BORDER - TILE * tiles) / 8) & 0x3fff;
    const numbers = places.map(([left, top]) => (eighths(top, y) << 18) | (eighths(left, x) << 4) | level);
    for (const waiting = [tile]; waiting.length;) {
      const next = waiting.pop();
      this.#write(next.entry, numbers);
      for (const finer of next.surface.below(next)) if (!isHeld(finer)) waiting.push(finer);
    }
  }

  // It gives the texture that it has replaced, if any.
  upload() {
    const rowNumbers = 4 * TABLE_WIDTH, rows = this.numbers.length / rowNumbers;
    let replaced = null;
    if (rows !== this.#uploadedRows) {
      replaced = this.texture;
      this.texture = this.device.upload({ data: this.numbers, width: TABLE_WIDTH, height: rows, format: "rgba32sint" });
      this.#uploadedRows = rows;
    } else if (this.#changedRows.size) {
      const first = Math.min(...this.#changedRows), end = Math.max(...this.#changedRows) + 1;
      this.device.writeTable(this.texture, first, end - first, this.numbers.subarray(rowNumbers * first, rowNumbers * end));
    }
    this.#changedRows.clear();
    return replaced;
  }

  #write(entry, numbers) {
    this.numbers.set(numbers, 4 * entry);
    this.#changedRows.add(Math.floor(entry / TABLE_WIDTH));
  }
}
