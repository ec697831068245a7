// The facts of what is picked.

function patchText(block) {
  const m = block.matrix, turn = Math.round((Math.atan2(-m[1], m[4]) * 180) / Math.PI);
  const scale = `scale ${Math.sqrt(Math.abs(block.determinant)).toFixed(2)}`, gain = `gain ${block.gain.toFixed(2)}`;
  return [scale, turn && `${turn}°`, block.determinant < 0 && "mirrored", gain].filter(Boolean).join(", ");
}

const bitsText = (bits) => (bits ? `${count(bits, "bit")} for its ${STREAM_SIDE} × ${STREAM_SIDE} pixels` : "none");

function factsOf({ pixel, block, texel, uses, bits }, { level, image, epitome, isWhole }) {
  const facts = [], blocks = sumOf(uses, (use) => use.blocks.length);
  const place = (page, ...at) => `${epitome.pages > 1 ? `page ${page}, ` : ""}(${at.join(", ")})`;
  if (texel) {
    const unread = isWhole ? "the pixel at the same place" : "no block of any image";
    facts.push(["Texel", place(texel.page, texel.u, texel.v)], ["Read by", blocks ? count(blocks, "block") : unread]);
  }
  if (pixel && !block) facts.push(["Pixel", `(${pixel.x}, ${pixel.y})`]);
  if (pixel && !block && bits !== undefined) facts.push(["Source", "none: it is not from the epitome"]);
  if (block?.flat) facts.push(["Source", "none: it is one flat colour"]);
  if (block?.verbatim >= 0) facts.push(["Source", "its own pixels, stored verbatim"]);
  if (block?.hasPatch) {
    facts.push(["Source", place(block.page, ...block.centre.map((at) => at.toFixed(1)))], ["Patch", patchText(block)]);
  }
  if (block && !block.flat) facts.push(["Shared by", count(blocks, "other block")]);
  if (blocks && level.images.length > 1) {
    const images = new Set([...uses.map((use) => use.image), ...(block ? [image] : [])]);
    facts.push(["Used in", `${count(images.size)} of ${count(level.images.length, "image")}`]);
  }
  if (bits !== undefined) facts.push(["Residual", bitsText(bits)]);
  return facts;
}

function hintOf({ image, epitome }) {
  const touch = matchMedia("(pointer: coarse)").matches, [point, zoom] = touch ? ["Tap", "pinch"] : ["Point at", "scroll"];
  const others = epitome.images.length > 1 ? "its uses in every image" : "the blocks that share it";
  const sight = image.lacks_entries ? "the bits that a place takes"
    : `a block's patch and ${others}, or the epitome to see what reads it`;
  const keys = touch ? "" : " Enter and the arrow keys pick too.";
  return `${point} the image to see ${sight}. Drag to pan, ${zoom} to zoom.${keys}`;
}

function showPicked(picked, shown) {
  const facts = picked ? factsOf(picked, shown) : [], { block, texel } = picked ?? {};
  element("block-facts").replaceChildren(...facts.flatMap(([name, value]) => [make("dt", name), make("dd", value)]));
  const inImage = picked && !block ? "Pixel" : "Block";
  setText("picked-kind", texel ? "Texel" : inImage);
  setText("block-name", block ? `${block.side} × ${block.side} at (${block.x}, ${block.y})` : "");
  setText("block-hint", picked ? "" : hintOf(shown));
}
