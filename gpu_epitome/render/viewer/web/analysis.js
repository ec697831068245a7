// Usage and charts, worked out from the map: a file records neither.

// Calls `visit` with the texels that a block reads, some of them more than once.
function eachTexel(block, epitome, image, visit) {
  const { width, height } = epitome;
  for (let n = 0; n < block.run; n++) visit(Math.min(block.verbatim + n, epitome.pages * width * height - 1));
  if (!block.hasPatch) return;
  const m = block.matrix, scale = Math.max(Math.hypot(m[0], m[3]), Math.hypot(m[1], m[4]));
  const steps = Math.ceil((block.side - 1) * Math.min(1.5 * scale, 3)), step = (block.side - 1) / Math.max(steps, 1);
  for (let row = 0; row <= steps; row++) {
    for (let column = 0; column <= steps; column++) {
      const x = block.x + 0.5 + column * step, y = block.y + 0.5 + row * step;
      if (x > image.width || y > image.height) continue;
      const u = clamp(Math.floor(m[0] * x + m[1] * y + m[2]), 0, width - 1);
      const v = clamp(Math.floor(m[3] * x + m[4] * y + m[5]), 0, height - 1);
      visit((block.page * height + v) * width + u);
    }
  }
}

// How many blocks read each texel.
function usageOf(epitome, members) {
  const usage = new Uint32Array(epitome.pages * epitome.width * epitome.height);
  const reader = new Uint32Array(usage.length);
  let id = 0;
  for (const { image, blocks } of members) {
    for (const block of blocks) {
      id++;
      eachTexel(block, epitome, image, (texel) => {
        if (reader[texel] !== id) usage[texel]++;
        reader[texel] = id;
      });
    }
  }
  return usage;
}

const MOST_BEND = 0.35; // of a block that counts as upright: how far its matrix is from a plain scale
const SHIFT_BIN = 1.5; // texels
const LEAST_FREE = 0.7; // the share of a set's texels that no chart may have yet, if it is to start one

// Sets of blocks that read the pages upright, at one scale and one shift; the likeliest to be a chart's source first.
function placings(members) {
  const sets = new Map();
  members.forEach(({ image, blocks }, member) => {
    for (const block of blocks.filter(({ gain }) => gain > 0)) {
      const { matrix: m, centre, x, y, side } = block, octave = Math.round(4 * Math.log2((m[0] + m[4]) / 2)) / 4;
      const scale = 2 ** octave, bend = Math.hypot(m[0] - scale, m[1], m[3], m[4] - scale) / scale;
      if (!(bend < MOST_BEND)) continue;
      const [u, v] = [x, y].map((at, axis) => Math.floor((centre[axis] - scale * (at + side / 2)) / SHIFT_BIN));
      for (const [du, dv] of [[0, 0], [0, 1], [1, 0], [1, 1]]) { // overlapping bins, so that none splits a set
        const key = [member, block.page, octave, u + du, v + dv].join();
        const set = getOrInsert(sets, key, () => ({ image, score: 0, blocks: [] }));
        set.score += (side * scale) ** 2 * Math.exp(-6 * bend - 3 * Math.abs(block.gain - 1));
        set.blocks.push(block);
      }
    }
  });
  return [...sets.values()].sort((a, b) => b.score - a.score);
}

// Numbers each texel's chart from 1, and sets `chart` on the blocks that are its source.
function chartsOf(epitome, members, usage) {
  const charts = new Uint32Array(usage.length), seenBy = new Uint32Array(usage.length), front = [];
  const claim = (texel, chart) => {
    charts[texel] = chart;
    front.push(texel);
  };
  let count = 0, placing = 0;
  for (const { image, blocks } of placings(members)) {
    const free = [];
    let texels = 0;
    placing++;
    for (const block of blocks) {
      eachTexel(block, epitome, image, (texel) => {
        if (seenBy[texel] === placing) return;
        seenBy[texel] = placing;
        texels++;
        if (!charts[texel]) free.push(texel);
      });
    }
    if (!free.length || free.length < LEAST_FREE * texels) continue;
    count++;
    for (const texel of free) claim(texel, count);
    for (const block of blocks) block.chart = count;
  }
  for (const texel of front) { // the rest go to the nearest chart; `front` grows as it is read
    const { width, height } = epitome, x = texel % width, y = Math.floor(texel / width) % height;
    const steps = [x > 0 && -1, x < width - 1 && 1, y > 0 && -width, y < height - 1 && width];
    for (const next of steps.filter(Boolean).map((step) => texel + step)) {
      if (usage[next] && !charts[next]) claim(next, charts[texel]);
    }
  }
  return { charts, count };
}

function chartColour(number) {
  const hue = number * 2.39996; // the golden angle keeps neighbours apart
  return [0, 1, 2].map((channel) => (number ? 170 + 85 * Math.cos(hue - (channel * 2 * Math.PI) / 3) : 60));
}

const LEAST_HEAT = 0.16; // of a texel that one block reads, so that it differs from one that none does
const USAGE_BEND = 1.5; // most texels are read often, and this keeps the hottest colours for the few

// From 0 to 1 along the colour bar, and back.
const usageShare = (readers, most) => (Math.log(readers) / Math.log(Math.max(most, 2))) ** USAGE_BEND;
const usageAt = (share, most) => Math.max(most, 2) ** (share ** (1 / USAGE_BEND));

// The texture `guide`, the figures for the captions, and each reader's blocks with their charts.
const guideOf = remembered((epitome, readers) => {
  const members = readers.map(({ image, blocks }) => ({ image, blocks: blocks.where(() => true) }));
  const usage = usageOf(epitome, members), { charts, count } = chartsOf(epitome, members, usage);
  const most = usage.reduce((a, b) => Math.max(a, b), 1), texels = new Uint8Array(4 * usage.length);
  const colours = Array.from({ length: count + 1 }, (_, number) => chartColour(number));
  usage.forEach((readers, texel) => {
    texels.set(colours[charts[texel]], 4 * texel);
    texels[4 * texel + 3] = readers && 255 * (LEAST_HEAT + (1 - LEAST_HEAT) * usageShare(readers, most));
  });
  const texture = unfilteredTexture(texels, epitome.width, epitome.height, { slices: epitome.pages });
  const sources = new Map(members.map(({ image, blocks }) => [image, blocks.filter((block) => block.chart)]));
  return { texture, charts: count, most, sources };
});

// The texture `homes` of an image.
const homesOf = remembered((image, atlas, guide) => {
  const cell = atlas.uniforms[ATLAS_UNIFORM.tile] >> atlas.uniforms[ATLAS_UNIFORM.splits]; // the smallest block's side
  const [across, down] = [image.width, image.height].map((side) => Math.ceil(side / cell));
  const homes = new Uint8Array(4 * across * down);
  for (const { x, y, side, chart } of guide.sources.get(image)) {
    const colour = [...chartColour(chart), 255];
    for (let row = y / cell; row < Math.min((y + side) / cell, down); row++) {
      for (let column = x / cell; column < Math.min((x + side) / cell, across); column++) {
        homes.set(colour, 4 * (row * across + column));
      }
    }
  }
  return unfilteredTexture(homes, across, down);
});
