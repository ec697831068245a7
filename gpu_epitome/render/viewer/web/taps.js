// The taps of one pixel, from its tile's counts (docs/compact-format.md).

const hasTaps = (image) => Number.isInteger(image.compact?.taps);

// How many are drawn from each tier, or null in a verbatim cell.
function tapsAt(words, image, atlas, x, y) {
  const { taps } = image.compact, offset = words[taps + (y >> 5) * Math.ceil(image.width / 32) + (x >> 5)];
  if (!offset) return [0, 0, 0];
  const record = taps + offset, head = words[record], middleWords = (head >> 16) & 3;
  const own = (side) => Math.floor((y % 32) / side) * (32 / side) + Math.floor((x % 32) / side);
  const fromPlanes = (start, planes, blocks, block) => {
    const bit = (at) => (words[start + (at >> 5)] >>> (at & 31)) & 1;
    return [...Array(planes).keys()].reduce((sum, plane) => sum + (bit(plane * blocks + block) << plane), 0);
  };
  const counts = [
    (head >> (4 * own(16))) & 15,
    fromPlanes(record + 1, 2 * middleWords, 16, own(8)),
    fromPlanes(record + 1 + middleWords, (head >> 18) & 7, 64, own(4)) + ((head >> 21) & 127),
  ];
  const stored = (image.channels > 2 ? 3 : 1) + atlas.planes - atlas.page_colours;
  return counts[2] === image.depth * stored ? null : counts.map((units) => Math.min(units, 15));
}
