// Usage and charts, worked out from the map: a file records neither.

// Calls `visit` with the texels that a block reads, some of them more than once.
function eachTexel(block, atlas, image, visit) {
  const { width, height } = atlas;
  if (block.verbatim >= 0) {
    const count = block.side ** 2 * (atlas.page_colours === 1 && image.channels > 2 ? 3 : 1);
    for (let n = 0; n < count; n++) visit(Math.min(block.verbatim + n, atlas.pages * width * height - 1));
  }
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

// How many blocks read each texel, and the charts: sets of texels that overlapping patches join.
function survey(atlas, members) {
  const usage = new Uint32Array(atlas.pages * atlas.width * atlas.height), reader = new Int32Array(usage.length).fill(-1);
  const parents = [];
  const root = (n) => {
    while (parents[n] !== n) n = parents[n] = parents[parents[n]];
    return n;
  };
  for (const { image, blocks } of members) {
    for (const block of blocks) {
      const id = (block.chart = parents.push(parents.length) - 1);
      eachTexel(block, atlas, image, (texel) => {
        if (reader[texel] === id) return;
        if (reader[texel] >= 0) parents[root(id)] = root(reader[texel]);
        reader[texel] = id;
        usage[texel]++;
      });
    }
  }
  for (const { blocks } of members) for (const block of blocks) block.chart = root(block.chart);
  return { usage, charts: reader.map((id) => (id < 0 ? -1 : root(id))) };
}

// A chart was cut from where many neighbouring blocks read it upright, at one scale and one shift.
function markHomes(members) {
  const votes = new Map();
  const placing = ({ matrix: m, centre, x, y, side }) => {
    const scale = 2 ** (Math.round(4 * Math.log2((m[0] + m[4]) / 2)) / 4);
    const upright = Math.max(...[m[0] - scale, m[1], m[3], m[4] - scale].map(Math.abs)) < 0.2 * scale;
    return upright && [scale, centre[0] - scale * (x + side / 2), centre[1] - scale * (y + side / 2)];
  };
  members.forEach(({ blocks }, member) => {
    for (const block of blocks) {
      block.home = block.verbatim >= 0;
      const place = block.hasPatch && placing(block);
      if (!place) continue;
      for (const [du, dv] of [[0, 0], [0, 1], [1, 0], [1, 1]]) { // overlapping bins, so that none splits a cluster
        const key = [block.chart, member, place[0], Math.floor(place[1] / 1.5) + du, Math.floor(place[2] / 1.5) + dv].join();
        const vote = votes.get(key) ?? votes.set(key, { chart: block.chart, area: 0, blocks: [] }).get(key);
        vote.area += (block.side * place[0]) ** 2;
        vote.blocks.push(block);
      }
    }
  });
  const winners = new Map();
  for (const vote of votes.values()) if (vote.area > (winners.get(vote.chart)?.area ?? 0)) winners.set(vote.chart, vote);
  for (const { blocks } of winners.values()) for (const block of blocks) block.home = true;
}

function chartColour(number) {
  const hue = number * 2.39996; // the golden angle keeps neighbours apart
  return [0, 1, 2].map((channel) => 170 + 85 * Math.cos(hue - (channel * 2 * Math.PI) / 3));
}

// Gives the function that uploads the `guide` and `homes` textures, and returns the figures for the caption.
async function prepareGuide(level, image) {
  const atlas = level.atlases[image.atlas], sharers = level.images.filter((other) => other.atlas === image.atlas);
  const members = await Promise.all(sharers.map(async (image) => ({ image, blocks: await blocksOf(image) })));
  const { usage, charts } = survey(atlas, members), most = usage.reduce((a, b) => Math.max(a, b), 1);
  if (!atlas.layout) usage.fill(1), charts.fill(0);
  markHomes(members);
  const guide = new Uint8Array(4 * usage.length), colours = new Map([[-1, [30, 32, 38]]]);
  charts.forEach((chart, texel) => {
    if (!colours.has(chart)) colours.set(chart, chartColour(colours.size));
    guide.set(colours.get(chart), 4 * texel);
    guide[4 * texel + 3] = usage[texel] && 40 + 215 * (Math.log(usage[texel]) / Math.log(Math.max(most, 2))) ** 1.5;
  });
  const cell = atlas.uniforms[0] >> atlas.uniforms[1];
  const [across, down] = [image.width, image.height].map((side) => Math.ceil(side / cell));
  const homes = new Uint8Array(across * down);
  for (const { x, y, side } of members[sharers.indexOf(image)].blocks.filter((block) => block.home)) {
    for (let row = y / cell; row < Math.min((y + side) / cell, down); row++) {
      homes.fill(255, row * across + x / cell, row * across + Math.min((x + side) / cell, across));
    }
  }
  return () => {
    const size = [atlas.width, atlas.height, atlas.pages];
    newTexture("guide", gl.TEXTURE_2D_ARRAY, gl.NEAREST);
    gl.texImage3D(gl.TEXTURE_2D_ARRAY, 0, gl.RGBA8, ...size, 0, gl.RGBA, gl.UNSIGNED_BYTE, guide);
    newTexture("homes", gl.TEXTURE_2D, gl.NEAREST);
    gl.texImage2D(gl.TEXTURE_2D, 0, gl.R8, across, down, 0, gl.RED, gl.UNSIGNED_BYTE, homes);
    return { charts: colours.size - 1, most };
  };
}
