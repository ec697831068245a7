// Draws a gpu-epitome export in three ways: stochastic, anisotropic and cached. See docs/reference.md in gpu-epitome.
//
//     const textures = await EpitomeTextures.load(gl, await openExport("export"), { budget: 64e6 });
//
// Only EpitomeTextures calls WebGL. All else gives typed arrays and decisions, for any renderer.

const PNG_PLANES = { 0: 1, 4: 2, 2: 3, 6: 4 }; // by colour type

function paeth(left, above, corner) {
  const [a, b, c] = [Math.abs(above - corner), Math.abs(left - corner), Math.abs(left + above - 2 * corner)];
  return a <= b && a <= c ? left : b <= c ? above : corner;
}

// The samples of a page. A browser's own decoder would cut 16 bits to 8, and may change colour under alpha.
async function pngSamples(bytes) {
  const file = new DataView(bytes.buffer), chunks = [];
  for (let at = 8; at < bytes.length; at += 12 + file.getUint32(at)) {
    const isData = file.getUint32(at + 4) === 0x49444154;
    if (isData) chunks.push(bytes.subarray(at + 8, at + 8 + file.getUint32(at)));
  }
  const inflated = new Blob(chunks).stream().pipeThrough(new DecompressionStream("deflate"));
  const rows = new Uint8Array(await new Response(inflated).arrayBuffer());
  const texel = (PNG_PLANES[bytes[25]] * bytes[24]) / 8, row = texel * file.getUint32(16);
  const out = new Uint8Array(row * file.getUint32(20));
  for (let y = 0, from = 0, to = 0; to < out.length; y++) {
    const filter = rows[from++];
    for (let x = 0; x < row; x++, to++) {
      const left = x < texel ? 0 : out[to - texel], above = y ? out[to - row] : 0;
      const corner = y && x >= texel ? out[to - row - texel] : 0;
      if (filter === 4) out[to] = paeth(left, above, corner);
      else if (filter) out[to] = filter === 1 ? left : filter === 2 ? above : (left + above) >> 1;
      out[to] += rows[from++];
    }
  }
  if (bytes[24] === 8) return out;
  return new Uint16Array(out.length / 2).map((_, n) => (out[2 * n] << 8) | out[2 * n + 1]);
}

const DDS_HEADER = 148, KTX2_FIRST_LEVEL = 80; // bytes

function pageContents(bytes, name) {
  if (name.endsWith(".png")) return pngSamples(bytes);
  return bytes.subarray(name.endsWith(".dds") ? DDS_HEADER : new DataView(bytes.buffer).getUint32(KTX2_FIRST_LEVEL, true));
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

// The batches of a manifest. Each has `images`: the manifest's records, with their `batch`, `index` and `layer`.
// `atlases` has one for each layer; `mapOwner` and `pageOwners` are the same objects wherever a texture can be shared.
export function batchesOf(manifest) {
  const first = (atlas, shares) => (manifest.atlases[atlas][shares] ? first(atlas - 1, shares) : manifest.atlases[atlas]);
  const batches = manifest.batches.map((batch) => ({ ...batch, prefix: `epitome${batch.shader}`, images: [] }));
  manifest.images.forEach((image, number) => {
    const batch = batches[image.batch], place = batch.images.length;
    batch.images.push({ ...image, number, batch, index: Math.floor(place / batch.layers), layer: place % batch.layers });
  });
  for (const batch of batches) {
    const atlases = batch.images.slice(0, batch.layers).map((image) => image.atlas);
    batch.atlases = atlases.map((atlas) => manifest.atlases[atlas]);
    batch.mapOwner = first(atlases[0], "shares_map");
    batch.pageOwners = atlases.map((atlas) => first(atlas, "shares_pages"));
  }
  return batches;
}

// For each batch: its shader, its map's words, then each layer's pages. What batches share is one object.
export function readBatches(files, batches, language) {
  const read = new Map(), numbered = (atlas) => files.manifest.atlases.indexOf(atlas);
  const once = (key, get) => read.get(key) ?? read.set(key, get()).get(key);
  return Promise.all(batches.map((batch) => Promise.all([
    once(`shader ${batch.shader}`, () => files.shader(batch, language)),
    once(`map ${numbered(batch.mapOwner)}`, () => files.map(batch.mapOwner)),
    ...batch.pageOwners.map((atlas) => once(atlas, () => files.pages(atlas))),
  ])));
}
