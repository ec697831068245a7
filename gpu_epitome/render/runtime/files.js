// Draws a gpu-epitome export in three sampling modes: stochastic, anisotropic and cached. See gpu-epitome's docs.
//
//     const textures = await EpitomeTextures.load(gl, await openExport("export"), { budget: 64e6 });
//
// Up to WebGlDevice, nothing here calls WebGL: it gives typed arrays and decisions, for any renderer.

function getOrInsert(map, key, make) {
  if (!map.has(key)) map.set(key, make());
  return map.get(key);
}

// The bytes of a zlib stream that is given in parts.
async function inflated(parts) {
  const source = new ReadableStream({
    start(stream) {
      for (const part of parts) stream.enqueue(part);
      stream.close();
    },
  });
  // A Response would gather these in a later task, but the viewer must draw #pixels before its page has loaded.
  const reader = source.pipeThrough(new DecompressionStream("deflate")).getReader(), pieces = [];
  for (let read = await reader.read(); !read.done; read = await reader.read()) pieces.push(read.value);
  const bytes = new Uint8Array(pieces.reduce((sum, piece) => sum + piece.length, 0));
  let at = 0;
  for (const piece of pieces) {
    bytes.set(piece, at);
    at += piece.length;
  }
  return bytes;
}

const PNG_HEAD = { width: 16, height: 20, depth: 24, colourType: 25 }; // where these lie in a file
const PNG_PLANES = { 0: 1, 4: 2, 2: 3, 6: 4 }; // by colour type
const PNG_DATA = 0x49444154; // "IDAT"

function paeth(left, above, corner) {
  const toLeft = Math.abs(above - corner), toAbove = Math.abs(left - corner), toCorner = Math.abs(left + above - 2 * corner);
  if (toLeft <= toAbove && toLeft <= toCorner) return left;
  return toAbove <= toCorner ? above : corner;
}

// What each of PNG's five filters predicts a byte to be.
const PNG_FILTERS = [() => 0, (left) => left, (left, above) => above, (left, above) => (left + above) >> 1, paeth];

// The samples of a page. A browser's own decoder would cut 16 bits to 8, and may change colour under alpha.
async function pngSamples(bytes) {
  const file = new DataView(bytes.buffer), chunks = [];
  for (let at = 8; at < bytes.length; at += 12 + file.getUint32(at)) { // a chunk is its length, tag, data and checksum
    if (file.getUint32(at + 4) === PNG_DATA) chunks.push(bytes.subarray(at + 8, at + 8 + file.getUint32(at)));
  }
  const rows = await inflated(chunks), depth = bytes[PNG_HEAD.depth];
  const texel = (PNG_PLANES[bytes[PNG_HEAD.colourType]] * depth) / 8, row = texel * file.getUint32(PNG_HEAD.width);
  const out = new Uint8Array(row * file.getUint32(PNG_HEAD.height));
  for (let y = 0, from = 0, to = 0; to < out.length; y++) {
    const predict = PNG_FILTERS[rows[from++]];
    for (let x = 0; x < row; x++, to++) {
      const left = x < texel ? 0 : out[to - texel], above = y ? out[to - row] : 0;
      const corner = y && x >= texel ? out[to - row - texel] : 0;
      out[to] = predict(left, above, corner) + rows[from++];
    }
  }
  if (depth === 8) return out;
  return new Uint16Array(out.length / 2).map((_, n) => (out[2 * n] << 8) | out[2 * n + 1]);
}

const DDS_HEADER = 148, KTX2_FIRST_LEVEL = 80; // bytes

function pageContents(bytes, name) {
  if (name.endsWith(".png")) return pngSamples(bytes);
  if (name.endsWith(".dds")) return bytes.subarray(DDS_HEADER);
  return bytes.subarray(new DataView(bytes.buffer).getUint32(KTX2_FIRST_LEVEL, true));
}

// An export's folder, by its URL. Any object with these four members can stand in for it.
export function openExport(folder) {
  return exportOf(async (name) => {
    const response = await fetch(`${folder}/${name}`);
    if (!response.ok) throw new Error(`${response.url}: ${response.status} ${response.statusText}`);
    return new Uint8Array(await response.arrayBuffer());
  });
}

// The same, from a function that gives each file's bytes in a buffer of their own.
async function exportOf(bytesOf) {
  const textOf = async (name) => new TextDecoder().decode(await bytesOf(name));
  return {
    manifest: JSON.parse(await textOf("manifest.json")),
    shader: (batch, language) => textOf(`baked-${batch.shader}.${language}`),
    // The map's words.
    map: async ({ map_file }) => new Uint32Array(map_file ? (await bytesOf(map_file)).buffer : 0),
    // All the pages, one after another: { blocks } if they are compressed, else { samples }.
    async pages({ page_files, texture }) {
      const pages = await Promise.all(page_files.map(async (name) => pageContents(await bytesOf(name), name)));
      const all = new pages[0].constructor(pages.length * pages[0].length);
      pages.forEach((page, n) => all.set(page, n * page.length));
      return texture === "raw" ? { samples: all } : { blocks: all };
    },
  };
}

// The first of the atlases that share this one's map or pages. `shares` is "shares_map" or "shares_pages".
function ownerOf(atlases, number, shares) {
  while (atlases[number][shares]) number--;
  return atlases[number];
}

// The draw batches of a manifest. Each has `images`: the manifest's records, with their `batch`, `index` and `layer`.
// `atlases` has one for each layer; `mapOwner` and `pageOwners` are the same objects wherever a texture can be shared.
export function batchesOf(manifest) {
  const batches = manifest.batches.map((batch) => ({ ...batch, prefix: `epitome${batch.shader}`, images: [] }));
  manifest.images.forEach((image, number) => {
    const batch = batches[image.batch], place = batch.images.length;
    batch.images.push({ ...image, number, batch, index: Math.floor(place / batch.layers), layer: place % batch.layers });
  });
  for (const batch of batches) {
    const atlases = batch.images.slice(0, batch.layers).map((image) => image.atlas);
    batch.atlases = atlases.map((atlas) => manifest.atlases[atlas]);
    batch.mapOwner = ownerOf(manifest.atlases, atlases[0], "shares_map");
    batch.pageOwners = atlases.map((atlas) => ownerOf(manifest.atlases, atlas, "shares_pages"));
  }
  return batches;
}

// For each batch: its shader, its map's words, then each layer's pages. What batches share is one object.
export function readBatches(files, batches, language) {
  const sources = new Map(), maps = new Map(), pages = new Map();
  return Promise.all(batches.map((batch) => Promise.all([
    getOrInsert(sources, batch.shader, () => files.shader(batch, language)),
    getOrInsert(maps, batch.mapOwner, () => files.map(batch.mapOwner)),
    ...batch.pageOwners.map((atlas) => getOrInsert(pages, atlas, () => files.pages(atlas))),
  ])));
}
