// What is picked, by pointer or by key: a block or a texel, and its uses in every image.

// For each image that has any, the blocks that `find` gives.
const usesOf = (readers, find) =>
  readers.map((reader) => ({ ...reader, blocks: find(reader) })).filter(({ blocks }) => blocks.length);

// Two blocks share a patch if the centre of either's lies in the other's.
function sharersOf(block, blocks) {
  if (block.flat) return [];
  if (!block.hasPatch) return blocks.copying(block.verbatim);
  const offsets = block.corners.flatMap((corner) => corner.map((at, n) => Math.abs(at - block.centre[n])));
  const reach = 1 + Math.max(...offsets);
  const shares = (other) => block.reads(other.page, other.centre) || other.reads(block.page, block.centre);
  return blocks.near(block.centre, reach).filter(shares);
}

// { pixel, block, uses, bits }, or null beside the image. Its own block is not among the uses.
function pickPixel({ image, blocks, readers, bits }, at) {
  const [x, y] = at.map(Math.floor);
  if (x < 0 || y < 0 || x >= image.width || y >= image.height) return null;
  const block = blocks.holding(x, y);
  const others = (reader) =>
    sharersOf(block, reader.blocks).filter(({ index }) => reader.image !== image || index !== block.index);
  return { pixel: { x, y }, block, uses: block ? usesOf(readers, others) : [], bits: bits?.at(x, y) };
}

// { texel, uses }, or null beside the pages.
function pickTexel({ epitome, readers }, { page, place }) {
  const [u, v] = place.map(Math.floor), centre = [u + 0.5, v + 0.5];
  if (page < 0 || page >= epitome.pages || u >= epitome.width || v >= epitome.height) return null;
  const reading = ({ blocks }) => [
    ...blocks.near(centre, 1).filter((block) => block.reads(page, centre)),
    ...blocks.copying((page * epitome.height + v) * epitome.width + u),
  ];
  return { texel: { page, u, v }, uses: usesOf(readers, reading) };
}

// Where an arrow key takes a pick in the image: just over its block's edge, unless the image ends there.
function nextPixel({ image, blocks }, at, direction) {
  const block = blocks.holding(...at), side = block?.side ?? STREAM_SIDE;
  const corner = block ? [block.x, block.y] : at.map((value) => value - (value % side));
  const beyond = (n) => corner[n] + (direction[n] > 0 ? side + 0.5 : -0.5);
  const next = at.map((value, n) => (direction[n] ? beyond(n) : value));
  return next.every((value, n) => value > 0 && value < [image.width, image.height][n]) ? next : at;
}

// And in the epitome: by whole texels, and far enough to be seen.
function nextTexel(pages, at, direction) {
  const step = Math.ceil(4 / pages.scale);
  return at.map((value, n) => clamp(value + step * direction[n], 0.5, pages.size[n] - 0.5));
}
