// A texture of slots for tiles. It starts empty, and grows by a column or a row at a time. It calls no graphics API.

const TILE = 64; // texels of a level, across and down
const BORDER = 8; // round a tile: what a footprint of 8 taps reaches, at two texels a tap
const TILE_ANISOTROPY = 8;
const SLOT = TILE + 2 * BORDER;
const SLOT_BYTES = 5 * SLOT * SLOT; // RGBA, with a second mip level for the hardware to blend in
const THUMBNAIL = 8; // the longest side of the level that is always held
const CELL = THUMBNAIL + 2 * BORDER; // of a thumbnail
const CELLS_ACROSS = Math.floor(SLOT / CELL);
const MOST_SLOTS = Math.floor(8192 / SLOT) ** 2; // every device has textures of that side

// The columns and rows of the smallest atlas with so many slots.
function gridFor(slots) {
  if (!slots) return [0, 0];
  const columns = Math.ceil(Math.sqrt(slots));
  return [columns, Math.ceil(slots / columns)];
}

const roomFor = (slots) => gridFor(slots).reduce((columns, rows) => columns * rows);

class TileAtlas {
  texture = null;
  grid = [0, 0];
  freeSlots = []; // as their top left texels
  freeCells = [];
  thumbnailSlots = 0;

  constructor(device, isSrgb) { Object.assign(this, { device, isSrgb }); }

  get slots() { return this.grid[0] * this.grid[1]; }

  // What it holds stays where it is. It gives the texture that it has replaced.
  grow(slots) {
    const old = this.texture, [columns, rows] = this.grid;
    this.grid = gridFor(slots);
    const size = this.grid.map((side) => SLOT * side);
    this.texture = this.device.target(this.isSrgb, size, { levels: 2, anisotropy: TILE_ANISOTROPY });
    if (old) this.device.copyAtlas(old, this.texture, [SLOT * columns, SLOT * rows]);
    for (let row = 0; row < this.grid[1]; row++) {
      for (let column = row < rows ? columns : 0; column < this.grid[0]; column++) {
        this.freeSlots.push([SLOT * column, SLOT * row]);
      }
    }
    return old;
  }

  // Gives a free slot over to thumbnails.
  divideSlot() {
    const [left, top] = this.freeSlots.pop();
    for (let n = 0; n < CELLS_ACROSS ** 2; n++) {
      this.freeCells.push([left + CELL * (n % CELLS_ACROSS), top + CELL * Math.floor(n / CELLS_ACROSS)]);
    }
    this.thumbnailSlots++;
  }
}
