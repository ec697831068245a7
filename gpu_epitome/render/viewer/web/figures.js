// Quality and memory.

// What is held, as [id, name, bytes]. With a baked sampling mode, the parts add up to all that the runtime has on the GPU.
function memoryParts({ level, baked, sampling, lit }) {
  const { page_bytes: pages, shared_bytes: shared, residual_bytes: residual, memory_bytes: memory, images } = level;
  const inMap = listed(["map", images.some(({ mips }) => mips !== null) && "far mips"]);
  const hasPages = level.epitomes.some((one) => !one.own && one.images.some((number) => !images[number].lacks_entries));
  const epitome = hasPages ? pages + shared : 0; // a file with none still has a page of one texel
  return [
    epitome && ["epitome", shared ? "shared page" : "epitome", epitome],
    residual && ["residual", "residual", residual],
    ["map", inMap, memory - epitome - residual],
    baked && ["uploaded", "added for the sampler", Math.max(baked.residentBytes - memory, 0)],
    (lit || sampling === "cached") && baked && ["cache", "cache", baked.bytes - baked.residentBytes],
  ].filter(Boolean);
}

// It has 16 bytes for each block of 4 by 4, as BC7 has.
function uastcBytes(image) {
  const levels = Array.from({ length: lastMip(image) + 1 }, (_, level) => mipSize(image, level));
  return sumOf(levels, ([width, height]) => 16 * Math.ceil(width / 4) * Math.ceil(height / 4));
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
  const uastc = sumOf(level.images, uastcBytes);
  setText("uastc-bytes", bytes(uastc));
  element("source-bar").style.width = share(source);
  element("uastc-bar").style.width = share(uastc);
  element("memory-bar").replaceChildren(...parts.map(([className, , size]) =>
    make("i", "", { className, style: `width: ${share(size)}` })));
  element("memory-key").replaceChildren(...parts.map(([className, name, size]) =>
    make("span", `${name} ${bytes(size)}`, { className })));
}

// The file's quality is not what is shown where the cache has too little room.
function showQuality({ image, baked, sampling }) {
  const psnr = 20 * Math.log10((2 ** image.depth - 1) / image.rms), lossless = image.partly_read ? "As read" : "Exact";
  const bias = sampling === "cached" && baked?.tiles.bias;
  let [figure, unit] = image.rms ? [psnr.toFixed(1), "dB quality"] : [lossless, "quality"];
  if (bias) [figure, unit] = [`${(2 ** bias).toFixed(1)}×`, "coarser, to fit"];
  setText("psnr", figure);
  setText("psnr-unit", unit);
}

function showFigures(shown) {
  showQuality(shown);
  showMemory(shown);
}
