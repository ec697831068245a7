// What page.py put in the page.

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
const sumOf = (list, part) => list.reduce((sum, one) => sum + part(one), 0);

// A function that works out its result once for each first argument.
function remembered(work) {
  const results = new Map();
  return (key, ...more) => getOrInsert(results, key, () => work(key, ...more));
}

// One of the page's arrays, by its number.
async function blob(number, Type = Uint8Array) {
  const text = atob(element(`blob-${number}`).textContent), packed = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) packed[n] = text.charCodeAt(n);
  return new Type((await inflated([packed])).buffer);
}

// One of the page's levels, in the form that the runtime's `openExport` gives.
const filesOf = (level) => ({
  manifest: level,
  shader: async (batch) => level.baked[`baked-${batch.shader}.glsl`],
  map: (atlas) => blob(atlas.map, Uint32Array),
  async pages(atlas) {
    if (atlas.texture !== "raw" && device.hasCompression(atlas.texture)) return { blocks: await blob(atlas.blocks) };
    return { samples: await blob(atlas.texels, atlas.depth === 16 ? Uint16Array : Uint8Array) };
  },
});
