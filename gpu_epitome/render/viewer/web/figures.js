// Quality and memory.

// What is held, as [id, name, bytes]. With a baked way, the parts add up to all that the runtime has on the GPU.
function memoryParts({ level, baked, way }) {
  const { page_bytes: pages, shared_bytes: shared, memory_bytes: memory, images } = level;
  const inMap = listed(["map", images.some(hasTaps) && "taps", images.some(({ mips }) => mips !== null) && "far mips"]);
  return [
    ["epitome", shared ? "shared page" : "epitome", pages + shared],
    ["map", inMap, memory - pages - shared],
    baked && ["uploaded", "added for the sampler", Math.max(baked.residentBytes - memory, 0)],
    way === "cached" && baked && ["cache", "cache", baked.cache.bytes],
  ].filter(Boolean);
}

function showMemory(shown) {
  const { level, image } = shown, parts = memoryParts(shown), { length } = level.images;
  const memory = sumOf(parts, ([, , size]) => size), source = level.source_bytes;
  const ratio = Math.max(source / memory, memory / source);
  const share = (size) => `${(100 * size) / Math.max(source, memory)}%`;
  setText("saving", `${ratio.toFixed(ratio < 10 ? 2 : 1)}×`);
  setText("saving-unit", memory > source ? "more memory" : "less memory");
  const bits = (8 * memory) / (image.width * image.height);
  setText("bpp", length > 1 ? `all ${count(length, "image")}` : `${bits.toFixed(2)} bits per pixel`);
  setText("source-name", length > 1 ? "Plain textures" : "Plain texture");
  for (const [name, size] of Object.entries({ source, memory })) {
    setText(`${name}-bytes`, bytes(size));
    setText(`${name}-tag`, length > 1 ? "" : bytes(size));
  }
  element("source-bar").style.width = share(source);
  element("memory-bar").replaceChildren(...parts.map(([className, , size]) =>
    make("i", "", { className, style: `width: ${share(size)}` })));
  element("memory-key").replaceChildren(...parts.map(([className, name, size]) =>
    make("span", `${name} ${bytes(size)}`, { className })));
}

function showQuality({ image }) {
  const psnr = 20 * Math.log10((2 ** image.depth - 1) / image.rms), lossless = image.partly_read ? "As read" : "Exact";
  setText("psnr", image.rms ? psnr.toFixed(1) : lossless);
  setText("psnr-unit", image.rms ? "dB quality" : "quality");
}
