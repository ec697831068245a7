// The cache of tiles, which is virtual texturing with a decoder in the place of a disk. It calls no graphics API.
//
// A feedback pass draws the view small, with the number of the tile that each pixel reads in place of its colour. The
// tiles that it names are decoded, each with a border, into an atlas. A page table points every tile at itself if it is
// held, and otherwise at the finest held one that covers it; a thumbnail of every surface is always held. If the view
// needs more than there is room for, the pressure rises: first the tiles of which little is seen give way to coarser
// ones, and then a bias makes every surface coarser alike.

export const FEEDBACK_PHASES = 4; // the feedback's grid shifts in turn, and the view is what the last so many saw
const MOST_WAITING = 3; // feedbacks that have been drawn and not yet read
const FEEDBACK_PIXELS = 32768; // at most; reading more would cost the CPU over a millisecond
const EDGE_SLOTS = 32; // more room for each layer, for tiles that are partly seen. It counts most on a small screen
const LEAST_WORK = 1 << 17; // an update parses one window for each pixel of the screen, or this many if that is more
const MOST_DECODED_TILES = 256; // in one update: each is a draw
const BIAS_STEPS = 4; // in a mip level, as in tiles.glsl
const LEAST_SEEN = [0, 1 / 256, 1 / 64, 1 / 16]; // at each pressure, the screen's pixels that earn a tile each texel
const SPARE_ROOM = 1.2; // an atlas grows by this much more than it must, and the pressure falls only if this much more fits

// A pixel of the feedback has a tile's entry in its low 24 bits. The rest is how many BIAS_STEPS coarser than that tile
// the pixel could do with, plus 64.
const entryIn = (pixel) => pixel & 0xffffff;
const stepsBeyond = (pixel) => (pixel >> 24) - 64;

// Of a feedback of this size: its colour, its depth, and the copies on their way back.
const feedbackBytes = ({ width, height }) => 4 * (2 + MOST_WAITING) * width * height;

const biasSteps = (pressure) => Math.max(pressure + 1 - LEAST_SEEN.length, 0);

// The feedback pass for a screen: its `size`, the `scale` of its derivatives, and the `shift` of its grid in its pixels.
export function feedbackGrid([width, height], phase) {
  const step = Math.max(Math.sqrt((width * height) / FEEDBACK_PIXELS), 1);
  const size = [width, height].map((side) => Math.ceil(side / step)), scale = [size[0] / width, size[1] / height];
  const turned = [[-1, -3], [1, 3], [3, -1], [-3, 1]][phase % FEEDBACK_PHASES];
  return { size, scale, shift: turned.map((eighths, n) => (eighths / 8) * (1 - scale[n])) };
}

// In each frame: see() the feedback that has come back, update() once, then draw.
export class TileCache {
  texelsPerPixel = 4; // the room for each pixel of the screen and each layer. Many slanting surfaces can use 8
  screenPixels = 0; // of the largest screen so far
  work = 0; // the windows that have been parsed, in all
  #pressure = 0;
  #held = new Map(); // by entry
  #seen = []; // of each of the latest feedbacks, the screen's pixels by their value
  #wanted = new Map(); // by entry
  #isPlanned = true;
  #quiet = 0; // the feedbacks since a tile was last missing
  #updates = 0;
  #jobs = new Map(); // by atlas
  #replaced = []; // textures that a frame under way may still read

  constructor(device, { budget = Infinity } = {}) {
    checkBudget(budget);
    Object.assign(this, { device, budget, table: new PageTable(device) });
    this.atlases = [false, true].map((isSrgb) => new TileAtlas(device, isSrgb));
  }

  get bytes() { return this.table.numbers.byteLength + SLOT_BYTES * (this.atlases[0].slots + this.atlases[1].slots); }

  // The mip levels that everything is coarser by.
  get bias() { return biasSteps(this.#pressure) / BIAS_STEPS; }

  // Whether all that the latest feedbacks saw is held.
  get settled() { return this.#isPlanned && this.#quiet >= FEEDBACK_PHASES; }

  unsettle() { this.#quiet = 0; }

  atlasOf({ isSrgb }) { return this.atlases[Number(isSrgb)]; }

  // The shader's `surface`. The feedback tells what the view would read with no bias.
  numbersOf({ first, width, height }, isFeedback = false) { return [first, width, height, isFeedback ? 0 : this.bias]; }

  // A new surface, which can be drawn after the next flush() or update().
  add(layers, wraps) {
    const surface = new Surface(layers, wraps);
    this.table.add(surface);
    this.unsettle();
    return surface;
  }

  // Drops every surface, or those that are chosen.
  remove(isChosen = () => true) {
    for (const tile of this.#held.values()) if (isChosen(tile.surface)) this.#release(tile);
    this.table.surfaces = this.table.surfaces.filter((surface) => !isChosen(surface));
    this.#isPlanned = false;
    if (this.table.surfaces.length) return;
    this.#seen = [];
    this.#wanted.clear();
    this.#pressure = 0;
    this.#empty();
    this.#replaced.push(this.table.texture);
    this.table = new PageTable(this.device);
    this.#freeReplaced();
  }

  // One phase of the feedback: the RGBA bytes of each view, in any order.
  see(views) {
    const counts = new Map(), each = Math.max(this.screenPixels / FEEDBACK_PIXELS, 1);
    for (const { buffer, byteOffset, byteLength } of views) {
      const pixels = new Int32Array(buffer, byteOffset, byteLength / 4);
      for (let at = 0, end = 0; at < pixels.length; at = end) {
        while (pixels[end] === pixels[at]) end++;
        if (entryIn(pixels[at])) counts.set(pixels[at], (counts.get(pixels[at]) ?? 0) + each * (end - at));
      }
    }
    this.#seen = [...this.#seen.slice(1 - FEEDBACK_PHASES), counts];
    this.#isPlanned = false;
    this.#quiet++;
  }

  // Decodes the most needed of the missing tiles, as many as one frame can afford.
  update(screenPixels) {
    this.#freeReplaced();
    this.#updates++;
    this.screenPixels = Math.max(this.screenPixels, screenPixels);
    if (this.#isOverfull) this.#empty();
    if (!this.#isPlanned) this.#plan();
    this.#holdThumbnails();
    const missing = [];
    for (const tile of this.#wanted.values()) {
      if (this.#held.has(tile.entry)) this.#held.get(tile.entry).used = this.#updates;
      else missing.push(tile);
    }
    if (missing.length) this.#decodeSome(missing);
    this.flush();
  }

  // Brings the GPU's textures up to date. It may be called while a frame is drawn.
  flush() {
    if (!this.table.surfaces.length) return;
    this.#holdThumbnails();
    for (const [{ texture }, jobs] of this.#jobs) {
      this.device.fill(texture, 0, jobs);
      this.device.halve(texture, jobs);
    }
    this.#jobs.clear();
    this.#replaced.push(this.table.upload());
  }

  get #mostSlots() {
    const layers = this.table.surfaces.reduce((most, surface) => Math.max(most, surface.layers.length), 1);
    const forScreen = layers * ((this.texelsPerPixel * this.screenPixels) / TILE ** 2 + EDGE_SLOTS);
    const thumbnails = this.atlases[0].thumbnailSlots + this.atlases[1].thumbnailSlots;
    return Math.min(forScreen + thumbnails, this.#affordedSlots, MOST_SLOTS);
  }

  get #affordedSlots() { return (this.budget - this.table.numbers.byteLength) / SLOT_BYTES; }

  // After the budget has fallen. The thumbnails are held whatever it is.
  get #isOverfull() {
    const isOver = this.atlases[0].slots + this.atlases[1].slots > this.#affordedSlots;
    return isOver && this.atlases.some(({ slots, thumbnailSlots }) => slots > roomFor(thumbnailSlots));
  }

  #empty() {
    this.#replaced.push(...this.atlases.map(({ texture }) => texture));
    this.atlases = this.atlases.map(({ isSrgb }) => new TileAtlas(this.device, isSrgb));
    for (const surface of this.table.surfaces) surface.thumbnail = null;
    this.#held.clear();
    this.#jobs.clear();
    this.#isPlanned = false;
  }

  #freeReplaced() {
    for (const texture of this.#replaced.splice(0)) if (texture) this.device.free(texture);
  }

  // The tiles that the view gets at this pressure, each with its `pixels`, and the slots that each atlas then needs.
  #demand(seen, pressure) {
    const levels = Array.from({ length: LEVELS }, () => new Map()), steps = biasSteps(pressure);
    const leastSeen = LEAST_SEEN[pressure] ?? LEAST_SEEN.at(-1);
    const want = (finest, level, pixels, recedes = false) => {
      const { surface } = finest, tile = surface.above(finest, level), own = levels[tile.level];
      // A thumbnail shimmers a little in place of a coarser level, which is better than to give that a scarce slot.
      if (pressure ? tile.level >= surface.thumbnailLevel : tile.level === surface.thumbnailLevel) return;
      const wanted = getOrInsert(own, tile.entry, () => Object.assign(tile, { pixels: 0 }));
      wanted.pixels += pixels;
      wanted.recedes ||= recedes;
    };
    for (const { tile, beyond, pixels } of seen) {
      const lod = tile.level + (beyond + steps) / BIAS_STEPS, level = Math.max(Math.floor(lod), 0);
      want(tile, level, pixels, lod - level >= 1 - 1 / BIAS_STEPS);
    }
    const tiles = new Map(), slots = this.atlases.map(({ thumbnailSlots }) => thumbnailSlots);
    levels.forEach((own, level) => own.forEach((tile) => {
      const { surface, pixels, entry } = tile;
      if (pixels && pixels < leastSeen * surface.texels(level)) return want(tile, level + 1, pixels);
      tiles.set(entry, tile);
      for (const { isSrgb } of surface.layers) slots[Number(isSrgb)]++;
      if (tile.recedes) want(tile, level + 1, 0); // so that it is ready in time
      const { cheapLevel, thumbnailLevel } = surface;
      if (level < cheapLevel && cheapLevel < thumbnailLevel) want(tile, cheapLevel, pixels); // to show meanwhile
    }));
    return { tiles, slots, pressure };
  }

  // The mean of the latest feedbacks, as { tile, beyond, pixels }.
  #view() {
    const counts = new Map();
    for (const one of this.#seen) {
      for (const [value, pixels] of one) counts.set(value, (counts.get(value) ?? 0) + pixels / this.#seen.length);
    }
    return [...counts]
      .map(([value, pixels]) => ({ tile: this.table.tileOf(entryIn(value)), beyond: stepsBeyond(value), pixels }))
      .filter(({ tile }) => tile);
  }

  // Chooses the pressure and the tiles, and makes room for them.
  #plan() {
    this.#holdThumbnails();
    const seen = this.#view(), most = this.#mostSlots;
    // Whether a demand fits with this much to spare, in atlases that already have so many slots.
    const fits = ({ slots }, spare = 1, held = this.atlases.map((atlas) => atlas.slots)) =>
      slots.reduce((sum, needed, n) => sum + Math.max(roomFor(Math.ceil(spare * needed)), held[n]), 0) <= most;
    let plan = this.#demand(seen, this.#pressure);
    while (!fits(plan) && plan.tiles.size) plan = this.#demand(seen, plan.pressure + 1);
    while (plan.pressure) {
      const finer = this.#demand(seen, plan.pressure - 1);
      if (!fits(finer, SPARE_ROOM)) break;
      plan = finer;
    }
    // An atlas never shrinks, so one may hold room that only the other needs now. Past a whole level, start again.
    if (biasSteps(plan.pressure) >= BIAS_STEPS) {
      const sharper = this.#demand(seen, plan.pressure - BIAS_STEPS);
      if (!fits(sharper, SPARE_ROOM) && fits(sharper, SPARE_ROOM, [0, 0])) {
        this.#empty();
        return this.#plan();
      }
    }
    if (plan.pressure !== this.#pressure) this.unsettle();
    this.#pressure = plan.pressure;
    this.#wanted = plan.tiles;
    this.#isPlanned = true;
    const spare = fits(plan, SPARE_ROOM) ? SPARE_ROOM : 1;
    this.atlases.forEach((atlas, n) => {
      if (plan.slots[n] > atlas.slots) this.#replaced.push(atlas.grow(Math.ceil(spare * plan.slots[n])));
    });
  }

  #decodeSome(missing) {
    // What a tile is worth for its work: the pixels that show it, by the levels that they are too coarse.
    const levelsOff = (tile) => Math.abs(this.table.heldLevel(tile) - tile.level);
    const worth = (tile) => (tile.pixels * levelsOff(tile)) / tile.surface.work(tile.level);
    const unwanted = this.#leastUsedLast().filter(({ used }) => used < this.#updates);
    const end = this.work + Math.max(this.screenPixels, LEAST_WORK);
    for (const tile of missing.sort((a, b) => worth(b) - worth(a)).slice(0, MOST_DECODED_TILES)) {
      const atlases = tile.surface.layers.map((layer) => this.atlasOf(layer));
      const lacksRoom = (atlas) => atlas.freeSlots.length < atlases.filter((one) => one === atlas).length;
      while (atlases.some(lacksRoom) && unwanted.length) this.#evict(unwanted.pop());
      if (atlases.some(lacksRoom) || this.work >= end) break;
      this.#hold(tile, atlases.map(({ freeSlots }) => freeSlots.pop()));
    }
    this.unsettle();
  }

  #leastUsedLast() {
    return [...this.#held.values()].filter((tile) => tile !== tile.surface.thumbnail).sort((a, b) => b.used - a.used);
  }

  #holdThumbnails() {
    for (const surface of this.table.surfaces.filter(({ thumbnail }) => !thumbnail)) {
      const { thumbnailLevel, layers, levels } = surface;
      surface.thumbnail = surface.tile(thumbnailLevel, 0, 0);
      this.#hold(surface.thumbnail, layers.map((layer) => this.#takeCell(this.atlasOf(layer))));
      for (let level = thumbnailLevel + 1; level < levels.length; level++) this.#fallBack(surface.tile(level, 0, 0));
    }
  }

  #takeCell(atlas) {
    if (!atlas.freeCells.length) {
      const mayGrow = this.bytes + SLOT_BYTES * (roomFor(atlas.slots + 1) - atlas.slots) <= this.budget;
      const others = mayGrow ? [] : this.#leastUsedLast();
      while (!atlas.freeSlots.length && others.length) this.#evict(others.pop());
      if (!atlas.freeSlots.length) this.#replaced.push(atlas.grow(atlas.slots + 1));
      atlas.divideSlot();
      this.#isPlanned = false;
    }
    return atlas.freeCells.pop();
  }

  #hold(tile, places) {
    const { surface } = tile;
    this.#held.set(tile.entry, Object.assign(tile, { places, used: this.#updates }));
    this.table.point(tile, tile, ({ entry }) => this.#held.has(entry));
    surface.layers.forEach((layer, n) => {
      getOrInsert(this.#jobs, this.atlasOf(layer), () => []).push(surface.job(tile, layer, places[n]));
    });
    this.work += surface.work(tile.level);
  }

  #release(tile) {
    const { layers, thumbnail } = tile.surface;
    this.#held.delete(tile.entry);
    layers.forEach((layer, n) => {
      const { freeCells, freeSlots } = this.atlasOf(layer);
      (tile === thumbnail ? freeCells : freeSlots).push(tile.places[n]);
    });
  }

  #evict(tile) {
    this.#release(tile);
    this.#fallBack(tile);
  }

  #fallBack(tile) {
    const { surface } = tile;
    let held;
    for (let level = tile.level + 1; !held && level < surface.thumbnailLevel; level++) {
      held = this.#held.get(surface.above(tile, level).entry);
    }
    this.table.point(tile, held ?? surface.thumbnail, ({ entry }) => this.#held.has(entry));
  }
}
