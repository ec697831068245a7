// Random views, budgets and surfaces for a TileCache, on a device that only records what lies where.

import { TileCache } from "./material/three-epitome.js";

const WELL_SEEN = 256; // pixels
const TILE = 64, BORDER = 8, SLOT_BYTES = 5 * 80 * 80, WORK = 1 << 17, LARGEST_TILE = 2 * 16 * 80 * 80;

export function history(seed) {
  let state = seed + 1, evicted = 0, biased = 0;
  const random = (count) => (state = (state * 48271) % 2147483647) % count;
  const faults = new Set(), alive = new Set(), made = (texture) => alive.add(texture) && texture;
  const tiles = new TileCache({
    target: (isSrgb, size) => made({ size, filled: new Map() }),
    copyAtlas: (from, to) => { to.filled = new Map(from.filled); },
    upload: ({ data, width }) => made({ width, numbers: data.slice() }),
    writeTable: (table, row, rows, numbers) => table.numbers.set(numbers, 4 * table.width * row),
    halve() {},
    fill: (atlas, level, jobs) => jobs.forEach((job) => {
      const [left, top, width, height] = job.box;
      if (left + width > atlas.size[0] || top + height > atlas.size[1]) faults.add("a job lies outside the atlas");
      evicted += atlas.filled.has(`${left},${top}`);
      atlas.filled.set(`${left},${top}`, job);
    }),
    free: (texture) => alive.delete(texture) || faults.add("freed twice"),
  });

  function add() {
    const [width, height] = [1 + random(900), 1 + random(900)], last = Math.floor(Math.log2(Math.max(width, height)));
    const uniforms = { 11: random(4) ? last : 0, 16: 1 };
    const layers = Array.from({ length: 1 + random(2) }, () => ({ image: { width, height, uniforms }, isSrgb: !random(2) }));
    tiles.add(layers, [0, 0]);
  }

  // The level that is drawn for the middle texel of a tile, as the shader would find it.
  function drawnLevel({ surface, level, x, y, entry }) {
    const { size } = surface.levels[level];
    const uv = [x, y].map((at, n) => (TILE * at + Math.min(size[n] - TILE * at, TILE) / 2) / size[n]);
    return surface.layers.map((layer, lane) => {
      const place = tiles.table.texture.numbers[4 * entry + lane], origin = [8 * ((place << 14) >> 18), 8 * (place >> 18)];
      const at = uv.map((share, n) => origin[n] + share * surface.levels[place & 15].size[n]);
      const holds = ({ box }) => at.every((value, n) => value >= box[n] + BORDER && value <= box[n] + box[2 + n] - BORDER + 1);
      const isRight = (job) => job.layer === layer && job.numbers[3] === (place & 15) &&
        origin.every((value, n) => value === -job.numbers[n]) && holds(job);
      if (![...tiles.atlasOf(layer).texture.filled.values()].some(isRight)) faults.add("an entry points at other texels");
      return place & 15;
    })[0];
  }

  for (let n = 0; n < 5; n++) add();
  for (let view = 0; view < 12; view++) {
    const { surfaces } = tiles.table, anyTile = () => {
      const surface = surfaces[random(surfaces.length)], level = random(Math.min(surface.levels.length, 1 + random(10)));
      return surface.tile(level, random(surface.levels[level].across), random(surface.levels[level].down));
    };
    if (!random(3)) tiles.budget = (20 + random(120)) * SLOT_BYTES;
    if (!view) tiles.budget = 40 * SLOT_BYTES;
    const seen = Array.from({ length: 5 + random(80) }, anyTile);
    const entries = Int32Array.from(seen.flatMap(({ entry }) => Array(WELL_SEEN).fill(entry | (64 << 24))));
    tiles.unsettle();
    for (let frame = 0; !tiles.settled && frame < 99; frame++) {
      const before = tiles.work;
      tiles.see([entries]);
      tiles.update(WORK);
      if (tiles.bytes > tiles.budget) faults.add("over the budget");
      if (tiles.work - before > WORK + 2 * LARGEST_TILE) faults.add("too much work in a frame");
      for (let n = 0; n < 10; n++) drawnLevel(anyTile());
    }
    if (!tiles.settled) faults.add("it does not settle");
    biased += tiles.bias > 0;
    for (const tile of seen) {
      const wanted = tile.surface.above(tile, tile.level + Math.floor(tiles.bias)), { thumbnailLevel } = tile.surface;
      if (drawnLevel(wanted) !== wanted.level && wanted.level <= thumbnailLevel) {
        faults.add("a tile in view is missing");
      }
    }
    if (random(2)) add();
    else if (surfaces.length > 2) tiles.remove((surface) => surface === surfaces[1]);
  }
  tiles.remove();
  if (alive.size || tiles.bytes) faults.add("something is left");
  return { faults: [...faults], evicted, biased };
}

// One row of an image's tiles is well seen, and the others by a few pixels each. There is room for half of them.
export function slivers() {
  const made = () => ({}), device = { target: made, copyAtlas: made, upload: made, writeTable: made, fill: made, halve: made, free: made };
  const tiles = new TileCache(device, { budget: 32 * SLOT_BYTES });
  const surface = tiles.add([{ image: { width: 512, height: 512, uniforms: { 11: 9, 16: 1 } }, isSrgb: true }], [0, 0]);
  const all = Array.from({ length: 64 }, (_, n) => surface.tile(0, n % 8, n >> 3));
  const entries = Int32Array.from(all.flatMap(({ entry, y }) => Array(y ? 5 : 4096).fill(entry | (64 << 24))));
  while (!tiles.settled) {
    tiles.see([entries]);
    tiles.update(entries.length);
  }
  const levels = all.map((tile) => tiles.table.heldLevel(tile));
  return { bias: tiles.bias, well: levels.slice(0, 8), slivers: levels.slice(8).map((level) => level >= 1 && level <= 2) };
}
