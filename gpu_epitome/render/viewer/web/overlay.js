// What the pointer is on: a block, its patch in the epitome, and the blocks that share it.

const ACCENT = "#ffc145", SHARE = "#4fd1e8";

// Two blocks share a patch if the centre of either's lies in the other's.
function blockUnder(blocks, [x, y], image) {
  const block = x < image.width && y < image.height && blocks.find((one) => one.holds(x, y));
  if (!block) return null;
  const shares = (other) => block.hasPatch
    ? other.hasPatch && (block.reads(other.page, other.centre) || other.reads(block.page, block.centre))
    : block.verbatim >= 0 && other.verbatim === block.verbatim;
  return { block, sharers: blocks.filter((other) => other !== block && shares(other)) };
}

function texelUnder(blocks, { page, place }, atlas) {
  const [u, v] = place.map(Math.floor);
  if (page < 0 || page >= atlas.pages || u >= atlas.width || v >= atlas.height) return null;
  return { texel: { page, u, v }, sharers: blocks.filter((block) => block.reads(page, [u + 0.5, v + 0.5])) };
}

function drawOverlay(hover, stage, pages, atlas) {
  const canvas = element("overlay"), pen = canvas.getContext("2d");
  fitCanvas(canvas, devicePixelRatio);
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, innerWidth, innerHeight);
  if (!hover) return;
  pen.lineJoin = "round";

  function stroke(colour, width) { // on a dark rim, so that it shows on any image
    for (const [style, lineWidth] of [["#0008", width + 2], [colour, width]]) {
      Object.assign(pen, { strokeStyle: style, lineWidth }).stroke();
    }
  }

  function outline(pane, shapes, colour, width, opacity) {
    const { left, top, width: across, height: down } = pane.box;
    pen.save();
    pen.translate(left, top);
    pen.beginPath();
    pen.rect(0, 0, across, down);
    pen.clip();
    pen.beginPath();
    for (const corners of shapes) [...corners, corners[0]].forEach((at, n) => pen[n ? "lineTo" : "moveTo"](...at));
    Object.assign(pen, { fillStyle: colour + opacity }).fill();
    stroke(colour, width);
    pen.restore();
  }

  const square = (x, y, side) => [[x, y], [x + side, y], [x + side, y + side], [x, y + side]];
  const onStage = ({ x, y, side }) => square(x, y, side).map((corner) => stage.toPane(corner));
  const onPages = (page, corners) => corners.map((corner) => pages.fromPage(page, corner));
  const { block, texel, sharers } = hover;
  outline(stage, sharers.map(onStage), SHARE, 1, "48");
  if (texel) return outline(pages, [onPages(texel.page, square(texel.u, texel.v, 1))], ACCENT, 2, "00");
  outline(stage, [onStage(block)], ACCENT, 2, "30");
  if (block.flat) return;
  const row = Math.floor(block.verbatim / atlas.width);
  const patch = block.hasPatch
    ? onPages(block.page, block.corners)
    : onPages(Math.floor(row / atlas.height), square(block.verbatim % atlas.width, row % atlas.height, 1));
  outline(pages, [patch], ACCENT, 2, "30");
  const ends = [[stage, onStage(block)], [pages, patch]].map(([{ box }, corners]) => {
    const [x, y] = [0, 1].map((n) => (corners[0][n] + corners[2][n]) / 2);
    return [box.left + clamp(x, 0, box.width), box.top + clamp(y, 0, box.height)];
  });
  const middle = (ends[0][0] + ends[1][0]) / 2;
  pen.beginPath();
  pen.moveTo(...ends[0]);
  pen.bezierCurveTo(middle, ends[0][1], middle, ends[1][1], ...ends[1]);
  stroke(ACCENT, 1.25);
}
