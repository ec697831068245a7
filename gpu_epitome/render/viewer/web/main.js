// The viewer's state, and what changes it.

const LONGEST_WALK = 1000; // then the walk starts again, before floats grow too coarse for texels

class Viewer {
  wanted = { level: data.levels.length - 1, image: 0, picture: 0 };
  scene = false;
  paused = matchMedia("(prefers-reduced-motion: reduce)").matches;
  divider = 0.5;
  stage = new Pane("stage");
  pages = new PagesPane("atlas");
  camera = new Camera();
  programs = { image: new Program("image"), pages: new Program("pages") };
  painter = new Painter((density, seconds) => this.draw(density, seconds));

  // Loads what `change` needs, then shows it all at once, unless a later choice has overtaken it.
  async choose(change) {
    const wanted = (this.wanted = { ...this.wanted, ...change }), before = this.shown ?? {};
    const level = data.levels[wanted.level], image = level.images[wanted.image], atlas = level.atlases[image.atlas];
    const given = data.originals[wanted.image], original = fitsTexture(image.width, image.height) ? given : undefined;
    const picture = whyNot(wanted.picture, { image, atlas, original }) ? 0 : wanted.picture;
    const same = image === before.image, hasTaps = Number.isInteger(image.compact?.taps);
    this.painter.hold();
    const [blocks, words, ...uploads] = await Promise.all([
      same ? before.blocks : blocksOf(image),
      same ? before.words : hasTaps && inflate(atlas.map, Uint32Array),
      atlas !== before.atlas && prepareAtlas(atlas),
      original && original !== before.original && prepareOriginal(original, image),
      PICTURES[picture].guided && !(same && before.facts) && prepareGuide(level, image),
    ]);
    if (wanted !== this.wanted) return;
    const facts = uploads.map((upload) => upload && upload())[2] || (same && before.facts);
    const originalTooLarge = given && !original;
    this.shown = { level, image, atlas, blocks, words, original, picture, facts, originalTooLarge };
    showFigures(this.shown);
    this.set({});
  }

  set(change) {
    Object.assign(this, change);
    showControls(this, this.shown);
    this.stage.setSize(this.shown.image.width, this.shown.image.height);
    this.pages.setAtlas(this.shown.atlas);
    element("divider").style.left = `${100 * this.divider}%`;
    element("divider").setAttribute("aria-valuenow", Math.round(100 * this.divider));
    setText("zoom", `${Math.round(100 * this.stage.scale * devicePixelRatio)}%`);
    this.showPointer();
    this.painter.request();
  }

  showPointer() {
    const { blocks, image, atlas } = this.shown, { pane, at } = (!this.scene && this.pointer) || {};
    const hover = at && (pane === this.stage
      ? blockUnder(blocks, pane.toContent(at), image) : texelUnder(blocks, pane.toPage(at), atlas));
    drawOverlay(hover, this.stage, this.pages, atlas);
    const pixel = at && pane === this.stage && pixelUnder(this.shown, pane.toContent(at));
    showHover(hover, pixel, this.scene, this.shown);
  }

  draw(density, seconds) {
    const walking = this.scene && !this.paused, { picture } = this.shown;
    if (walking) this.camera.walked = (this.camera.walked + 0.7 * seconds) % LONGEST_WALK;
    fitCanvas(gl.canvas, density);
    const fill = (pane, program, uniforms) => {
      const { left, top, right, bottom } = pane.box, corner = [left, top].map((at) => Math.floor(at * density));
      const area = [...corner, Math.ceil(right * density) - corner[0], Math.ceil(bottom * density) - corner[1]];
      program.draw(area, this.shown, { picture, view: [...pane.origin, 1 / (pane.scale * density)], ...uniforms });
    };
    const divider = element("divider").hidden ? 0 : this.divider * this.stage.box.width * density;
    fill(this.stage, this.programs.image, { scene: this.scene, camera: this.camera.uniform, divider: [divider] });
    fill(this.pages, this.programs.pages, { grid: [...this.pages.step, this.pages.columns] });
    return walking;
  }

  listen() {
    for (const pane of [this.stage, this.pages]) {
      const act = (name) => (...values) => {
        (this.scene && pane === this.stage ? this.camera : pane)[name](...values);
        this.set(name === "move" ? { pointer: null } : {});
      };
      const point = (at) => {
        this.pointer = { pane, at };
        this.showPointer();
      };
      onGestures(pane.element, { move: act("move"), zoom: act("zoom"), reset: act("reset"), point });
    }
    const onButton = (id, action) =>
      element(id).addEventListener("click", ({ target }) => target.matches("button") && action(target.value));
    onButton("modes", (mode) => this.set({ scene: mode === "scene" }));
    onButton("pictures", (picture) => this.choose({ picture: Number(picture) }));
    onButton("pause", () => this.set({ paused: !this.paused }));
    onButton("zooms", (method) => {
      this.stage[method]();
      this.set({});
    });
    element("picker").onchange = ({ target }) => this.choose({ image: Number(target.value) });
    element("level").oninput = ({ target }) => this.choose({ level: Number(target.value) });
    this.listenToDivider();
    let size = `${this.stage.box.width} ${this.stage.box.height}`;
    new ResizeObserver(() => { // it also reports the size that it starts with
      if (size === (size = `${this.stage.box.width} ${this.stage.box.height}`)) return;
      this.set({});
      this.draw(devicePixelRatio * this.painter.resolution, 0); // now, or the old frame would show in the new layout
    }).observe(this.stage.element);
  }

  listenToDivider() {
    const slide = (share) => this.set({ divider: clamp(this.divider + share, 0, 1), pointer: null });
    const divider = element("divider");
    const move = ({ clientX }) => slide((clientX - this.stage.box.left) / this.stage.box.width - this.divider);
    divider.onpointerdown = (event) => {
      event.stopPropagation();
      divider.setPointerCapture(event.pointerId);
    };
    divider.onpointermove = (event) => {
      if (!divider.hasPointerCapture(event.pointerId)) return;
      event.stopPropagation();
      move(event);
    };
    divider.onkeydown = (event) => {
      const step = { ArrowLeft: -0.02, ArrowRight: 0.02 }[event.key];
      if (!step) return;
      event.stopPropagation();
      slide(step);
    };
  }
}

// The first image alone, one pixel of the canvas for each of its own, with its stored alpha.
async function drawPixels() {
  const level = data.levels.at(-1), image = level.images[0], atlas = level.atlases[image.atlas];
  (await prepareAtlas(atlas))();
  const most = gl.getParameter(gl.MAX_RENDERBUFFER_SIZE), canvas = gl.canvas;
  Object.assign(canvas, { width: Math.min(image.width, most), height: Math.min(image.height, most) });
  Object.assign(canvas, { width: gl.drawingBufferWidth, height: gl.drawingBufferHeight }); // what the browser granted
  canvas.style.width = `${canvas.width / devicePixelRatio}px`;
  new Program("pixels").draw([0, 0, canvas.width, canvas.height], { image, atlas }, {});
  document.body.dataset.state = "drawn";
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
  element("app").hidden = false;
  const viewer = new Viewer();
  await viewer.choose({});
  viewer.listen();
}

addEventListener("hashchange", () => location.reload());
addEventListener("unhandledrejection", ({ reason }) => fail(reason));
start();
