// The viewer's state, and what changes it.

const IMAGES_A_SECOND = 10; // when a collection plays
const PAN_STEP = 40; // CSS pixels for an arrow key

// Loads all that is needed to show a choice. A picture or a sampling mode that cannot be had is replaced.
async function load(wanted) {
  const level = data.levels[wanted.level], image = level.images[wanted.image], { scene } = wanted;
  const atlas = level.atlases[image.atlas], epitome = level.epitomes[image.epitome];
  const given = data.originals[wanted.image], finest = data.levels.at(-1).images[wanted.image];
  const [textures, readers, bits, original] = await Promise.all([
    levelTextures(level),
    readersOf(epitome, level),
    hasResidual(image) ? bitsOf(image) : undefined,
    given && device.holds([image.width, image.height]) ? originalTexture(given, finest) : undefined,
    atlasTextures(level, image.atlas), // says so if this one is too large
  ]);
  const picture = whyNot(wanted.picture, { image, atlas, original }) ? 0 : wanted.picture;
  const guide = PICTURES[picture].guided ? guideOf(epitome, readers) : undefined;
  const sampling = [wanted.sampling, "cached", "trilinear"].find((one) => !whyNotSampling(one, { picture, textures, image }));
  const drawable = level.images.filter((one) => textures[one.atlas]), isResult = scene && !picture;
  const lit = isResult && data.is_material && !textures.includes(null);
  const facades = isResult && !data.is_material && drawable.length > 1 ? drawable : undefined;
  return {
    level, image, atlas, epitome, textures, readers, bits, original, scene, picture, guide, sampling, lit, facades,
    blocks: readers.find((reader) => reader.image === image).blocks,
    homes: guide && homesOf(image, atlas, guide),
    baked: lit || (scene && sampling !== "trilinear") ? await bakedTextures(level) : undefined,
    divided: Boolean(original) && !picture && !lit && !facades,
    hasEpitome: epitome.images.some((number) => !level.images[number].lacks_entries),
    isWhole: !atlas.layout,
    originalTooLarge: given && !original,
  };
}

class Viewer {
  wanted = { level: data.levels.length - 1, image: 0, picture: 0, scene: data.is_material, sampling: "anisotropic" };
  walking = !matchMedia("(prefers-reduced-motion: reduce)").matches;
  playing = this.walking && !data.is_material &&
    data.levels.at(-1).epitomes.some(({ shared, images }) => shared && images.length > 1);
  played = 0; // seconds since the last step
  divider = 0.5;
  pick = null; // { pane, at, byKey }, in the pane's content
  stage = new Pane("stage");
  pages = new PagesPane("atlas");
  strip = new ThumbnailStrip();
  camera = new Camera();
  lamp = new Lamp();
  overlay = new Overlay();
  drawing = new Drawing(this);
  painter = new Painter((density, seconds) => this.draw(density, seconds));

  get budget() { return BUDGETS[element("budget").value]; }

  // Loads what `change` needs, then shows it all at once, unless a later choice has overtaken it.
  async choose(change) {
    const wanted = (this.wanted = { ...this.wanted, ...change });
    this.loading = true;
    this.painter.hold();
    const shown = await load(wanted), before = this.shown;
    if (wanted !== this.wanted) return;
    if (["sampling", "lit", "baked"].some((key) => shown[key] !== before?.[key])) before?.baked?.clearCaches();
    if (before && (shown.scene !== before.scene || shown.sampling !== before.sampling)) this.painter.startAgain();
    if (shown.scene) this.pick = null;
    this.shown = shown;
    this.loading = false;
    showPanel(shown);
    this.strip.setImages(shown.level.images);
    if (shown.image !== before?.image) this.strip.reveal(wanted.image);
    this.set({});
  }

  set(change) {
    Object.assign(this, change);
    const { image, epitome, baked } = this.shown;
    this.stage.setSize(image.width, image.height);
    this.pages.setEpitome(epitome);
    if (baked) baked.tiles.budget = this.budget;
    showView(this);
    this.showPick();
    this.painter.request();
    if (this.loading) this.painter.hold();
  }

  showPick() {
    const { shown, stage, pages } = this, { pane, at } = this.pick ?? {};
    this.picked = pane && (pane === stage ? pickPixel(shown, at) : pickTexel(shown, pages.toPage(at)));
    this.overlay.draw(this, this.picked);
    showPicked(this.picked, shown);
  }

  draw(density, seconds) {
    const { scene, lit, level, image, baked } = this.shown;
    const walks = scene && !lit && this.walking, plays = !scene && this.playing && !this.picked; // a pick holds the image
    if (walks) this.camera.walk(seconds);
    const unfinished = this.drawing.draw(density);
    if (baked) showFigures(this.shown);
    if (plays && !this.loading) this.played += seconds;
    if (this.played >= 1 / IMAGES_A_SECOND) {
      this.played %= 1 / IMAGES_A_SECOND;
      this.choose({ image: (image.number + 1) % level.images.length });
    }
    return walks || plays || unfinished;
  }

  // A pick lies on the overlay, so it needs no frame, unless one must start the playing again.
  setPick(pick) {
    this.pick = this.shown.scene ? null : pick;
    this.showPick();
    if (this.playing && !this.picked) this.painter.request();
  }

  listenTo(pane) {
    const act = (name) => (...values) => {
      const { scene, lit } = this.shown, viewpoint = lit ? this.lamp : this.camera;
      (scene && pane === this.stage ? viewpoint : pane)[name](...values);
      this.set({});
    };
    const [move, zoom, reset] = ["move", "zoom", "reset"].map(act);
    const isPicking = () => this.pick?.byKey && this.pick.pane === pane;
    const pickByKey = (at) => {
      if (this.shown.scene) return;
      pane.reveal(at);
      this.set({ pick: { pane, at, byKey: true } });
    };
    const arrow = (direction) => {
      if (!isPicking()) return move(...scaled(direction, this.shown.lit && pane === this.stage ? PAN_STEP : -PAN_STEP));
      const { at } = this.pick;
      pickByKey(pane === this.stage ? nextPixel(this.shown, at, direction) : nextTexel(pane, at, direction));
    };
    const point = (at) => {
      if (at || !this.pick?.byKey) this.setPick(at && { pane, at: pane.toContent(at) });
    };
    const escape = () => this.setPick(null), enter = () => (isPicking() ? escape() : pickByKey(pane.middle));
    onPointers(pane.element, { move, zoom, reset, point });
    onKeys(pane.element, { arrow, enter, escape, zoom, reset });
  }

  listen() {
    [this.stage, this.pages].forEach((pane) => this.listenTo(pane));
    onDivider(() => this.divider, (share) => this.set({ divider: clamp(share, 0, 1), pick: null }));
    const onButton = (id, action) =>
      element(id).addEventListener("click", ({ target }) => target.matches("button") && action(target.value));
    const showImage = (image) => {
      this.playing = false;
      this.choose({ image });
    };
    onButton("views", (view) => this.choose({ scene: view === "scene" }));
    onButton("pictures", (picture) => this.choose({ picture: Number(picture) }));
    onButton("samplings", (sampling) => this.choose({ sampling }));
    onButton("walk", () => this.set({ walking: !this.walking }));
    onButton("play", () => this.set(this.playing ? { playing: false } : { playing: true, pick: null }));
    onButton("explain", () => element("explanation").showModal());
    onButton("zooms", (method) => {
      this.stage[method]();
      this.set({});
    });
    element("picker").onchange = ({ target }) => showImage(Number(target.value));
    element("picker").onfocus = () => this.set({ playing: false }); // or the list would change while it is open
    element("level").oninput = ({ target }) => this.choose({ level: Number(target.value) });
    element("budget").oninput = () => this.set({});
    this.strip.element.onscroll = () => this.set({});
    this.strip.element.onclick = (event) => {
      const number = this.strip.numberAt(placeIn(this.strip.element, event)[0]);
      if (number in this.shown.level.images) showImage(number);
    };
    this.followLayout();
  }

  followLayout() {
    const parts = [document.body, this.stage.element, this.pages.element];
    let layout = JSON.stringify(parts.map(boxOf));
    const observer = new ResizeObserver(() => { // it also reports the sizes that it starts with
      const before = layout;
      layout = JSON.stringify(parts.map(boxOf));
      if (layout === before) return;
      this.strip.setImages(this.shown.level.images);
      this.set({});
      this.drawing.draw(devicePixelRatio * this.painter.resolution); // now, or the old frame would show stretched
    });
    parts.forEach((part) => observer.observe(part));
  }
}

function fail(error) {
  Object.assign(element("failure"), { textContent: error.message, hidden: false });
  document.body.dataset.state = "failed";
}

async function start() {
  if (!gl) throw new Error("The viewer needs WebGL 2, which this browser lacks or has switched off.");
  gl.canvas.addEventListener("webglcontextlost", () => fail(new Error("The GPU was reset. Reload the page.")));
  if (location.hash === "#pixels") return drawPixels();
  if (hashSettings.has("floor")) return drawFloor(hashSettings);
  buildControls();
  document.body.classList.add("app");
  element("app").hidden = false;
  const viewer = new Viewer();
  // Without a GPU, two whole frames through a shared page would take many seconds before the rate is known.
  if (viewer.playing && isSoftware()) viewer.painter.resolution = LEAST_RESOLUTION;
  await viewer.choose({});
  viewer.listen();
}

addEventListener("hashchange", () => location.reload());
addEventListener("unhandledrejection", ({ reason }) => fail(reason));
addEventListener("error", ({ error }) => error && fail(error)); // programs are compiled as frames need them
start();
