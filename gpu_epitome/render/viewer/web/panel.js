// The page's text. Whatever comes from a file goes in as textContent.

// In the order of common.glsl's constants.
const PICTURES = [
  {
    name: "Result",
    caption: ({ image }) => `Each frame is drawn straight from ${partsOf(image)}; nothing is unpacked.`,
  },
  {
    name: "Blocks",
    caption: ({ blocks }) => `The map has ${count(blocks.length, "block")}, each with its own transform.` +
      (blocks.some((block) => block.verbatim >= 0) ? " The pink ones are stored verbatim." : ""),
  },
  {
    name: "Charts", guided: true,
    caption: ({ facts }) => `The epitome's ${count(facts.charts, "chart")}, each where the image holds it most ` +
      "nearly unchanged. They are estimated from the map.",
  },
  {
    name: "Usage", guided: true,
    caption: ({ facts }) => `How many blocks read each texel, from 1 (purple) to ${count(facts.most)} (pale yellow).`,
  },
  { name: "Map", caption: () => "Where each pixel reads the epitome, as colour. Dark grey blocks read nothing." },
  { name: "Error", compares: true, caption: () => "The error, from none (black) to 32 levels of 255 (pale yellow)." },
];

const lacksEntries = (image) => image.compact?.entries === false;

function partsOf(image) {
  if (!image.compact) return "the epitome and the map";
  return lacksEntries(image) ? "a smooth base and taps" : "the epitome, the map, a smooth base and taps";
}

function whyNot(picture, { image, atlas, original }) {
  if (PICTURES[picture].compares) return original ? "" : "It needs the source: view --original";
  if (picture && lacksEntries(image)) return "This image has no entries";
  return picture && !atlas.layout ? "This image has no map" : "";
}

const count = (number, thing) => number.toLocaleString("en") + (thing ? ` ${thing}${number === 1 ? "" : "s"}` : "");
const setText = (id, text) => { element(id).textContent = text; };
const make = (tag, textContent, more) => Object.assign(document.createElement(tag), { textContent, ...more });

function bytes(number) {
  const unit = Math.min(Math.floor(Math.log10(Math.max(number, 1)) / 3), 3);
  return unit ? `${(number / 1000 ** unit).toFixed(1)} ${"kMG"[unit - 1]}B` : `${number} B`;
}

function buildControls() {
  const images = data.levels[0].images;
  document.title = `${data.title} – gpu-epitome`;
  element("pictures").append(...PICTURES.map(({ name }, value) => make("button", name, { value })));
  for (const [value, { name }] of images.entries()) element("picker").append(make("option", name, { value }));
  element("picker").hidden = images.length < 2;
  element("levels").hidden = data.levels.length < 2;
  element("level").max = element("level").value = data.levels.length - 1;
}

function showFigures({ level, image, atlas }) {
  const total = (part) => level.atlases.reduce((sum, one) => sum + one[part], 0);
  const pages = total("page_bytes"), map = total("map_bytes"), memory = pages + map, source = level.source_bytes;
  const saving = source / memory, all = level.images.length > 1 ? `all ${level.images.length} images` : "";
  setText("saving", `${saving.toFixed(saving < 10 ? 2 : 1)}×`);
  const lossless = image.partly_read ? "As read" : "Exact";
  setText("psnr", image.rms ? (20 * Math.log10((2 ** image.depth - 1) / image.rms)).toFixed(1) : lossless);
  setText("psnr-unit", image.rms ? "dB" : "");
  setText("level-name", data.levels.indexOf(level));
  setText("page-size", `${atlas.pages > 1 ? `${atlas.pages} pages of ` : ""}${atlas.width} × ${atlas.height}` +
    `${atlas.texture === "raw" ? "" : ` ${atlas.texture.toUpperCase()}`}`);
  setText("title", `${data.title} · ${image.width} × ${image.height}`);
  setText("bpp", all || `${((8 * memory) / (image.width * image.height)).toFixed(2)} bits per pixel`);
  for (const [name, size] of Object.entries({ source, memory })) {
    setText(`${name}-bytes`, bytes(size));
    setText(`${name}-tag`, all ? "" : bytes(size));
  }
  setText("pages-bytes", `pages ${bytes(pages)}`);
  const hasTaps = level.images.some(({ compact }) => Number.isInteger(compact?.taps));
  const held = ["map", hasTaps && "taps", image.mips !== null && "far mip levels"].filter(Boolean);
  setText("map-bytes", `${new Intl.ListFormat("en-GB").format(held)} ${bytes(map)}`);
  for (const [name, size] of Object.entries({ source, pages, map })) {
    element(`${name}-bar`).style.width = `${(100 * size) / Math.max(source, memory)}%`;
  }
}

function showControls({ scene, paused }, shown) {
  const { image, atlas, original, picture } = shown;
  for (const [group, value] of Object.entries({ modes: scene ? "scene" : "flat", pictures: `${picture}` })) {
    for (const button of element(group).children) button.setAttribute("aria-pressed", button.value === value);
  }
  for (const button of element("pictures").children) {
    button.title = whyNot(Number(button.value), shown);
    button.disabled = Boolean(button.title);
  }
  document.body.classList.toggle("scene", scene);
  element("zooms").hidden = scene;
  element("motion").hidden = !scene;
  element("divider").hidden = !original || picture !== 0;
  setText("pause", paused ? "Play" : "Pause");
  setText("caption", PICTURES[picture].caption(shown));
  setText("notes", [
    atlas.texture !== "raw" && !canSample(atlas.texture) &&
      `This browser lacks ${atlas.texture.toUpperCase()}, so it draws from decoded pages, which take more memory.`,
    !atlas.layout && !Number.isInteger(image.compact?.taps) && "Factoring gained nothing here: the page is the image.",
    lacksEntries(image) && "This image needs no epitome: it is a smooth base and taps.",
    scene && image.mips === null && "It has no mip levels, so it shimmers far away; factor with --mipmaps.",
    shown.originalTooLarge && "The original is too large for a texture in this browser.",
  ].filter(Boolean).join(" "));
}

function patchText(block) {
  const m = block.matrix, turn = Math.round((Math.atan2(-m[1], m[4]) * 180) / Math.PI);
  const scale = Math.sqrt(Math.abs(block.determinant)).toFixed(2);
  return [`scale ${scale}`, turn && `${turn}°`, block.determinant < 0 && "mirrored"].filter(Boolean).join(", ");
}

function tapsText(taps) {
  if (!taps) return "none: it is verbatim";
  const total = taps.reduce((a, b) => a + b);
  return total ? `${total} (${taps.join(" + ")} by tier)` : "none";
}

function showHover(hover, pixel, scene, { image, atlas }) {
  const { block, texel, sharers } = hover ?? {}, facts = [];
  const place = (page, ...at) => `${atlas.pages > 1 ? `page ${page}, ` : ""}(${at.join(", ")})`;
  if (texel) facts.push(["Texel", place(texel.page, texel.u, texel.v)], ["Read by", count(sharers.length, "block")]);
  if (block?.flat) facts.push(["Source", image.compact ? "none" : "none: it is one flat colour"]);
  if (block?.verbatim >= 0) facts.push(["Source", "its own pixels, stored verbatim"]);
  if (block?.hasPatch) {
    const centre = place(block.page, ...block.centre.map((at) => at.toFixed(1)));
    facts.push(["Source", centre], ["Patch", patchText(block)], ["Gain", block.gain.toFixed(2)]);
  }
  if (block && !block.flat) facts.push(["Shared by", count(sharers.length, "other block")]);
  if (pixel && !block) facts.push(["Pixel", `(${pixel.x}, ${pixel.y})`]);
  if (pixel) facts.push(["Taps", tapsText(pixel.taps)]);
  element("block-facts").replaceChildren(...facts.flatMap(([name, value]) => [make("dt", name), make("dd", value)]));
  setText("block-name", block ? `${block.side} × ${block.side} at (${block.x}, ${block.y})` : "");
  setText("block-hint", hover || pixel ? "" : scene
    ? "Drag to look around, and scroll to scale the texture. In the Image view, point at a block to see its source."
    : lacksEntries(image) ? "Point at the image to see a pixel's taps. Drag to pan, scroll to zoom."
    : "Point at the image to see a block's source and all that share it, or at the epitome to see what reads it. " +
      "Drag to pan, scroll to zoom.");
}
