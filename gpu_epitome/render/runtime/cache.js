// Which images are held as plain textures, for shaders that cannot read tiles, and from which mip level on.
// It calls no graphics API.

// The bytes of an RGBA8 texture with an image's levels from `level` on; 0 past the last.
export function unpackedBytes(image, level) {
  if (level > lastMip(image)) return 0;
  const [width, height] = mipSize(image, level);
  return 4 * width * height + unpackedBytes(image, level + 1);
}

// The level of detail of an image whose width covers this many pixels of the screen, where it is nearest.
export const lodOf = (image, pixelsAcross) => Math.log2(image.width / pixelsAcross);

function checkBudget(budget) {
  if (!(budget >= 0)) throw new RangeError(`the cache's budget must be a number of bytes, not ${budget}`);
}

// In each frame: want() each image that is seen, update() once, then get() their textures.
export class Cache {
  bytes = 0; // held now; never over the budget
  #held = new Map();
  #wanted = new Map();
  #frame = 0;

  // unpack(image, level) gives a texture with that level and all coarser ones, and drop(texture, image) frees it.
  // An image that has not been wanted for `keepFrames` updates is dropped even if there is room.
  constructor({ budget, unpack, drop, keepFrames = 600 }) {
    checkBudget(budget);
    Object.assign(this, { budget, unpack, drop, keepFrames });
  }

  want(image, lod = 0) {
    const level = Math.min(lod > 0 ? Math.floor(lod) : 0, lastMip(image));
    this.#wanted.set(image, Math.min(level, this.#wanted.get(image) ?? level));
  }

  // { texture, level }, or undefined if not even the image's last level fits. Textures change only in update().
  get(image) { return this.#held.get(image); }

  update() {
    const plan = this.#plan();
    let spare = this.budget;
    for (const [image, level] of plan) spare -= unpackedBytes(image, level);
    this.#frame++;
    for (const [image, held] of this.#held) if (plan.has(image)) held.seen = this.#frame;
    // What is finer than planned, or not wanted now, stays while there is room; the latest seen first.
    for (const [image, held] of [...this.#held].sort(([, a], [, b]) => b.seen - a.seen)) {
      const extra = held.bytes - unpackedBytes(image, plan.get(image) ?? Infinity);
      if (extra >= 0 && extra <= spare && this.#frame - held.seen <= this.keepFrames) spare -= extra;
      else this.#release(image);
    }
    for (const [image, level] of plan) {
      const bytes = unpackedBytes(image, level);
      if (!bytes || this.#held.has(image)) continue;
      this.#held.set(image, { texture: this.unpack(image, level), level, bytes, seen: this.#frame });
      this.bytes += bytes;
    }
    this.#wanted.clear();
  }

  // Drops every image, or those that are chosen.
  clear(isChosen = () => true) {
    for (const image of this.#wanted.keys()) if (isChosen(image)) this.#wanted.delete(image);
    for (const image of this.#held.keys()) if (isChosen(image)) this.#release(image);
  }

  #release(image) {
    const { texture, bytes } = this.#held.get(image);
    this.#held.delete(image);
    this.bytes -= bytes;
    this.drop(texture, image);
  }

  // The wanted levels, made coarser until they fit: the largest textures first, so that none is starved.
  #plan() {
    const plan = new Map(this.#wanted);
    let total = 0;
    for (const [image, level] of plan) total += unpackedBytes(image, level);
    if (total <= this.budget) return plan;
    const byNumber = [...plan.keys()].sort((a, b) => b.number - a.number);
    for (let most = total; total > this.budget; most = Math.floor(most / 2)) {
      for (const image of byNumber) {
        const level = plan.get(image), bytes = unpackedBytes(image, level);
        if (bytes <= most || total <= this.budget) continue;
        plan.set(image, level + 1);
        total -= bytes - unpackedBytes(image, level + 1);
      }
    }
    return plan;
  }
}
