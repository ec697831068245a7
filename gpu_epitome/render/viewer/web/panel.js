// The controls, and the words around the panes.

function buildControls() {
  const images = data.levels[0].images;
  document.title = `${data.title} – gpu-epitome`;
  element("pictures").append(...PICTURES.map(({ name }, value) => make("button", name, { value })));
  for (const [value, { name }] of Object.entries(SAMPLING_MODES)) {
    element("samplings").append(make("button", name, { value }));
  }
  for (const [value, { name }] of images.entries()) element("picker").append(make("option", name, { value }));
  element("picker").hidden = images.length < 2;
  element("levels").hidden = data.levels.length < 2;
  element("level").max = element("level").value = data.levels.length - 1;
  element("budget").max = element("budget").value = BUDGETS.length - 1;
  element("play").hidden = data.is_material;
}

// Presses the button that has this value. reason(value) says why one is switched off, if it is.
function showGroup(id, pressed, reason = () => "") {
  for (const button of element(id).children) {
    button.setAttribute("aria-pressed", button.value === `${pressed}`);
    button.title = reason(button.value);
    button.disabled = Boolean(button.title);
  }
}

function aboutEpitome({ image, epitome, isWhole }) {
  const { length } = epitome.images, whose = length > 1 ? `all ${count(length, "image")}` : "the image";
  if (image.lacks_entries) return "An epitome holds what repeats, once. This image needs none.";
  if (isWhole) return "An epitome holds what repeats, once. Nothing was gained here, so it is the image.";
  if (epitome.own) return "The image is its own epitome: what repeats is stored once, and is only a blur here elsewhere.";
  if (epitome.shared) return `One shared page holds the scene, once. The blocks of ${whose} are patches of it.`;
  return `The epitome holds what repeats, once. The blocks of ${whose} are patches of it.`;
}

function notesOf({ scene, sampling, image, atlas, originalTooLarge }) {
  return [
    atlas.texture !== "raw" && !device.hasCompression(atlas.texture) &&
      `This browser lacks ${atlas.texture.toUpperCase()}, so it draws from decoded pages, which take more memory.`,
    scene && sampling !== "cached" && image.mips === null &&
      "It has no mip levels, so it shimmers far away; factor with --mipmaps.",
    originalTooLarge && "The original is too large for a texture in this browser.",
  ].filter(Boolean).join(" ");
}

function showWords(shown) {
  const { level, image, atlas, epitome, scene, lit, picture, sampling } = shown, { pages, width, height } = epitome;
  const compression = atlas.texture === "raw" ? "" : ` ${atlas.texture.toUpperCase()}`;
  const format = epitome.shared ? ", decoded" : compression;
  setText("title", `${data.title} · ${image.width} × ${image.height}`);
  setText("level-name", data.levels.indexOf(level));
  const size = `${pages > 1 ? `${pages} pages of ` : ""}${width} × ${height}${format}`;
  setText("page-size", shown.hasEpitome ? size : "none");
  setText("about-epitome", aboutEpitome(shown));
  const caption = scene && !picture ? SAMPLING_MODES[sampling].caption : PICTURES[picture].caption(shown);
  const lamp = "The material's layers on one surface. Drag to move the lamp, and scroll to lower it.";
  const hint = scene ? " Drag to look around." : "";
  setText("caption", lit ? lamp : caption + hint);
  setText("notes", notesOf(shown));
}

// All that depends on what is shown.
function showPanel(shown) {
  const { level, image, scene, lit, picture, sampling } = shown;
  showGroup("views", scene ? "scene" : "flat");
  showGroup("pictures", picture, (value) => whyNot(Number(value), shown));
  showGroup("samplings", sampling, (value) => whyNotSampling(value, shown));
  document.body.classList.toggle("scene", scene);
  element("zooms").hidden = scene;
  element("motion").hidden = element("samplings").hidden = !scene || lit;
  element("atlas").hidden = !shown.hasEpitome;
  element("budgets").hidden = !scene || lit || sampling !== "cached";
  element("film").hidden = scene || level.images.length < 2;
  element("divider").hidden = !shown.divided;
  element("picker").value = image.number;
  showWords(shown);
  showFigures(shown);
  showColourBar(shown);
}

// And all that depends on how it is looked at.
function showView({ divider, stage, playing, walking, budget }) {
  element("divider").style.left = `${100 * divider}%`;
  element("divider").setAttribute("aria-valuenow", Math.round(100 * divider));
  setText("zoom", `${Math.round(100 * stage.scale * devicePixelRatio)}%`);
  setText("play", playing ? "Pause" : "Play");
  setText("walk", walking ? "Pause" : "Play");
  setText("budget-name", budget < Infinity ? bytes(budget) : "none");
}
