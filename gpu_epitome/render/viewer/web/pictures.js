// The pictures that explain a factoring, with their captions and colour bars.

const HEATS = [[0.03, 0.03, 0.1], [0.3, 0.08, 0.48], [0.76, 0.2, 0.4], [0.98, 0.55, 0.12], [1, 0.97, 0.68]];

// In the order of common.glsl's constants. A `bar` runs from the heat `from` to 1, with ticks at its ends and middle.
const PICTURES = [
  {
    name: "Result",
    caption: (shown) => `Each frame is drawn straight from ${partsOf(shown)}; nothing is unpacked.`,
  },
  {
    name: "Blocks",
    caption: ({ image, blocks }) => (image.from_entries < 1
      ? `${count(blocks.length, "block")}, ${percent(image.from_entries)} of the image, come from the epitome. The grey ` +
        "rest is stored by itself."
      : `The map cuts the image into ${count(blocks.length, "block")}, each with its own patch.`) +
      (blocks.hasVerbatim ? " The pink ones are stored verbatim." : ""),
  },
  {
    name: "Charts", guided: true,
    caption: ({ guide }) => `The epitome's ${count(guide.charts, "chart")}, or pieces of the source, each where the ` +
      "image holds it most nearly unchanged. They are estimated from the map.",
  },
  {
    name: "Usage", guided: true,
    caption: () => "How many blocks read each texel of the epitome. No block reads the black ones.",
    bar: ({ guide: { most } }) => {
      const [least, middle, last] = [0, 0.5, 1].map((share) => Math.round(usageAt(share, most)));
      const ticks = [count(least), middle < last ? count(middle) : "", count(last)];
      return { name: "Blocks", from: LEAST_HEAT, ticks };
    },
  },
  { name: "Map", caption: () => "Where each pixel reads the epitome, as colour. Dark grey blocks read nothing." },
  {
    name: "No residual", ofResidual: true, hidesResidual: true,
    caption: () => "The picture without its residual: what comes from the epitome, and a smooth base elsewhere.",
  },
  {
    name: "Bits", ofResidual: true,
    caption: () => "Where the residual's bits go. It takes few where the epitome or the base is already close.",
    bar: ({ bits: { most } }) => ({ name: "Bits a pixel", from: 0, ticks: [0, most / 2, most].map(String) }),
  },
  {
    name: "Error", compares: true,
    caption: () => "How far each pixel is from the original, in the channel that differs most.",
    bar: () => ({ name: "Levels of 255", from: 0, ticks: ["0", "16", "32+"] }),
  },
];

// It is the same for all of an epitome's images, so that the page holds still while they play.
function partsOf({ level, image, epitome }) {
  if (image.lacks_entries) return "a smooth base and the residual";
  const residual = epitome.images.some((number) => hasResidual(level.images[number])) && "the residual";
  return listed([!epitome.own && (epitome.shared ? "the shared page" : "the epitome"), "the map", residual]);
}

function whyNot(picture, { image, atlas, original }) {
  if (PICTURES[picture].compares) return original ? "" : "It needs the source: view --original";
  if (PICTURES[picture].ofResidual) return hasResidual(image) ? "" : "This image has no residual";
  if (picture && image.lacks_entries) return "This image takes nothing from an epitome";
  return picture && !atlas.layout ? "This image has no map" : "";
}

function showColourBar(shown) {
  const bar = PICTURES[shown.picture].bar?.(shown);
  element("legend").hidden = !bar;
  if (!bar) return;
  const stops = HEATS.map((rgb, n) =>
    `rgb(${scaled(rgb, 255).map(Math.round)}) ${(100 * (n / (HEATS.length - 1) - bar.from)) / (1 - bar.from)}%`);
  setText("legend-name", bar.name);
  element("legend-bar").style.background = `linear-gradient(to right, ${stops})`;
  element("legend-ticks").replaceChildren(...bar.ticks.map((tick) => make("span", tick)));
}
