// Marks over the panes: what is picked, its patch in the epitome, and its uses in every image.

const ACCENT = "#ffc145", SHARE = "#4fd1e8";
const ARROW = 12; // CSS pixels long

const rectangle = (x, y, width, height = width) => [[x, y], [x + width, y], [x + width, y + height], [x, y + height]];

// A block's corners, as far as it lies in its image.
const blockShape = ({ x, y, side }, { width, height }) =>
  rectangle(x, y, Math.min(side, width - x), Math.min(side, height - y));

// The texels that a block reads, in the pane: its patch, or the rows of a verbatim block's run.
function sourceShapes(block, pages, { width, height }) {
  const onPage = (page, corners, anchor = corners[0]) => corners.map((corner) => pages.fromPage(page, corner, anchor));
  if (block.hasPatch) return [onPage(block.page, block.corners, block.centre)];
  const shapes = [];
  for (let at = block.verbatim, end = at + block.run; at < end;) {
    const row = Math.floor(at / width), length = Math.min(end - at, width - (at % width));
    shapes.push(onPage(Math.floor(row / height), rectangle(at % width, row % height, length, 1)));
    at += length;
  }
  return shapes;
}

// An arrow at the pane's edge that points at a shape, if that is out of sight.
function arrowsTo([first, , opposite], { width, height }) {
  if (opposite[0] > 0 && opposite[1] > 0 && first[0] < width && first[1] < height) return [];
  const [dx, dy] = [width, height].map((side, n) => (first[n] + opposite[n] - side) / 2);
  const share = Math.min((width / 2 - 3) / Math.abs(dx), (height / 2 - 3) / Math.abs(dy));
  const [x, y] = [width / 2 + share * dx, height / 2 + share * dy], [u, v] = scaled([dx, dy], ARROW / Math.hypot(dx, dy));
  return [[[x, y], [x - u - v / 2, y - v + u / 2], [x - u + v / 2, y - v - u / 2]]];
}

class Overlay {
  pen = element("overlay").getContext("2d");

  draw({ shown, stage, pages, strip }, picked) {
    const { pen } = this, { image, epitome } = shown, { pixel, block, texel, uses = [] } = picked ?? {};
    fitCanvas(pen.canvas, devicePixelRatio);
    pen.reset();
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.lineJoin = "round";
    this.#markThumbnails(strip, image, block, uses);
    const onStage = (one) => blockShape(one, image).map((corner) => stage.toPane(corner));
    const sharers = uses.find((use) => use.image === image)?.blocks ?? [];
    const [width, tint] = stage.showsTruePixels ? [3, "00"] : [1, "48"]; // true pixels keep their colours
    this.#outline(stage, sharers.map(onStage), SHARE, width, tint);
    this.#outline(stage, sharers.map(onStage).flatMap((shape) => arrowsTo(shape, stage.box)), SHARE, 1, "ff");
    if (pixel && !block) this.#outline(stage, [onStage({ ...pixel, side: 1 })], ACCENT, 2);
    if (texel) {
      const { page, u, v } = texel, corners = rectangle(u, v, 1).map((corner) => pages.fromPage(page, corner, [u, v]));
      this.#outline(pages, [corners], ACCENT, 2);
      if (shown.isWhole) this.#outline(stage, [onStage({ x: texel.u, y: texel.v, side: 1 })], SHARE, 2);
    }
    if (block) this.#outline(stage, [onStage(block)], ACCENT, 2);
    if (!block || block.flat) return;
    const source = sourceShapes(block, pages, epitome);
    this.#outline(pages, source, ACCENT, 2);
    if (pages.box.left >= stage.box.right - 1) this.#join([stage, onStage(block)], [pages, source[0]]);
  }

  #markThumbnails(strip, current, block, uses) {
    for (const { image, scale, corner } of strip.thumbnails) {
      const placed = (shape) => shape.map((point) => point.map((at, n) => corner[n] + scale * at));
      const marks = (blocks) => blocks.map((one) => placed(blockShape(one, image)));
      if (image === current) this.#outline(strip, [placed(rectangle(0, 0, image.width, image.height))], "#ffffff", 2);
      this.#outline(strip, marks(uses.find((use) => use.image === image)?.blocks ?? []), SHARE, 1, "a0");
      if (image === current && block) this.#outline(strip, marks([block]), ACCENT, 1, "c0");
    }
  }

  // On a dark rim, so that it shows on any image.
  #stroke(colour, width) {
    for (const [strokeStyle, lineWidth] of [["#0008", width + 2], [colour, width]]) {
      Object.assign(this.pen, { strokeStyle, lineWidth }).stroke();
    }
  }

  #outline({ box }, shapes, colour, width, opacity = "00") {
    const { pen } = this;
    pen.save();
    pen.translate(box.left, box.top);
    pen.beginPath();
    pen.rect(0, 0, box.width, box.height);
    pen.clip();
    pen.beginPath();
    for (const corners of shapes) [...corners, corners[0]].forEach((at, n) => pen[n ? "lineTo" : "moveTo"](...at));
    Object.assign(pen, { fillStyle: colour + opacity }).fill();
    this.#stroke(colour, width);
    pen.restore();
  }

  // A line from the right edge of one shape to the left edge of another, so that it covers neither.
  #join(...shapes) {
    const [from, to] = shapes.map(([{ box }, corners], end) => {
      const x = Math[end ? "min" : "max"](...corners.map(([x]) => x)), y = (corners[0][1] + corners[2][1]) / 2;
      return [box.left + clamp(x, 0, box.width), box.top + clamp(y, 0, box.height)];
    });
    const middle = (from[0] + to[0]) / 2;
    this.pen.beginPath();
    this.pen.moveTo(...from);
    this.pen.bezierCurveTo(middle, from[1], middle, to[1], ...to);
    this.#stroke(ACCENT, 1.25);
  }
}
