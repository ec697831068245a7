// A shader may bind only 16 textures, and a batch has four, so a material whose layers are a batch each would not fit.
// Batches of one image therefore get one table and one far chain between them, wherever their chains are of one size.

const MOST_MERGED = 256; // the slices that every device's arrays can have

function mergeLoneImages(batches, contents) {
  const groups = new Map();
  batches.forEach((batch, n) => {
    if (batch.images.length > 1) return;
    const [, words] = contents[n], far = farTexels(batch, words), [{ width, height }] = far.levels;
    getOrInsert(groups, [width, height, far.repeats].join(), () => []).push({ batch, far });
  });
  for (const group of groups.values()) {
    while (group.length) mergeBatches(group.splice(0, MOST_MERGED));
  }
}

function mergeBatches(members) {
  const table = tableTexels({
    images: members.map(({ batch }, layer) => ({ ...batch.images[0], layer })),
    atlases: members.map(({ batch }) => batch.atlases[0]),
  });
  const levels = members[0].far.levels.map(({ data: { length }, width, height }, level) => {
    const data = new Uint8Array(length * members.length);
    members.forEach(({ far }, slice) => data.set(far.levels[level].data, slice * length));
    return { data, width, height };
  });
  const far = { ...members[0].far, levels, slices: members.length };
  members.forEach(({ batch }, index) => {
    Object.assign(batch, { table, far });
    batch.images[0].index = index;
  });
}
