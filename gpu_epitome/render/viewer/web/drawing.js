// One frame: the stage, and the epitome and the strip if they have changed.

const BACKDROP = [13 / 255, 15 / 255, 19 / 255, 1]; // as in common.glsl

// A pane's part of the canvas, on which surfaces are drawn.
class Viewport {
  constructor({ box }, density) {
    [this.left, this.top] = [box.left, box.top].map((at) => Math.floor(at * density));
    this.width = Math.ceil(box.right * density) - this.left;
    this.height = Math.ceil(box.bottom * density) - this.top;
  }

  clear(planes = gl.COLOR_BUFFER_BIT) {
    gl.enable(gl.SCISSOR_TEST);
    gl.scissor(this.left, gl.drawingBufferHeight - this.top - this.height, this.width, this.height);
    gl.clearColor(...BACKDROP);
    gl.clear(planes);
    gl.disable(gl.SCISSOR_TEST);
  }

  // use(values) must make a program ready, with these values among its own.
  draw({ matrix, bounds, tiling, box, shade = 1 }, use) {
    const [left, top] = box.slice(0, 2).map((at) => Math.max(Math.floor(at), 0));
    const [right, bottom] = [Math.min(Math.ceil(box[2]), this.width), Math.min(Math.ceil(box[3]), this.height)];
    if (right <= left || bottom <= top) return;
    use({ matrix, bounds, tiling, shade: [shade], pane: [this.left, gl.drawingBufferHeight - this.top] });
    fill([this.left + left, this.top + top, right - left, bottom - top]);
  }
}

const paneSurface = (pane, image, corner, density) => flatSurface(image, scaled(corner, density), pane.scale * density);

// The values that a picture needs, in any pane.
function pictureValues({ picture, epitome, guide, homes, bits, original }) {
  const heats = Object.fromEntries(HEATS.map((rgb, n) => [`heats[${n}]`, rgb]));
  const epitomeSize = [epitome.width, epitome.height, epitome.pages];
  return { picture, epitomeSize, guide: guide?.texture, homes, bits: bits?.texture, original, ...heats };
}

// Makes ready to draw an image through the general shader. A `grid` of single pixels is far cheaper than its filter.
function useImage({ level, textures }, image, { grid = 0, ...values }) {
  const plain = { picture: 0, divider: [0, 0], scene: false, isEpitome: false };
  const hidesResidual = PICTURES[values.picture]?.hidesResidual && !values.isEpitome;
  const epitomeUniforms = generalUniforms(level, image, { nearest: grid > 0, hidesResidual });
  generalProgram("image").use({ ...plain, ...textures[image.atlas], epitomeUniforms, grid, ...values });
}

class Drawing {
  frame = 0;
  averaged = 0; // the frames of stochastic samples that the stage holds
  #drawn = {};

  constructor(viewer) { this.viewer = viewer; }

  get isDraft() { return this.density < devicePixelRatio; }

  get #smallGrid() { return this.isDraft ? 1 : 2; }

  // Says whether another frame should follow, though nothing changes.
  draw(density) {
    const { shown } = this.viewer;
    this.density = density;
    fitCanvas(gl.canvas, density);
    const boxes = ["stage", "pages", "strip"].map((name) => this.viewer[name].box);
    const layout = JSON.stringify([gl.canvas.width, gl.canvas.height, boxes]);
    if (layout !== this.layout) {
      this.layout = layout;
      this.#drawn = {};
      new Viewport({ box: boxOf(document.body) }, density).clear();
    }
    this.#drawEpitome();
    this.#drawStrip();
    if (shown.lit) this.#drawLit();
    else if (shown.scene) this.#drawScene();
    else this.#drawImage();
    if (!shown.scene || shown.lit || this.isDraft) return false;
    if (shown.sampling === "cached") return !shown.baked.tiles.settled;
    return shown.sampling === "stochastic" && this.averaged < AVERAGED_FRAMES;
  }

  // Whether a pane must show something other than it does.
  #changed(name, ...facts) {
    const before = this.#drawn[name];
    this.#drawn[name] = facts;
    return !before || facts.some((fact, n) => fact !== before[n]);
  }

  #divider(viewport) { return [0, this.viewer.shown.divided ? this.viewer.divider * viewport.width : 0]; }

  #drawImage() {
    const { shown, stage } = this.viewer, viewport = new Viewport(stage, this.density);
    const grid = Number(stage.showsTruePixels || this.isDraft);
    const own = { ...pictureValues(shown), divider: this.#divider(viewport), grid };
    viewport.clear();
    viewport.draw(paneSurface(stage, shown.image, stage.toPane([0, 0]), this.density), (values) =>
      useImage(shown, shown.image, { ...values, ...own }));
  }

  #drawEpitome() {
    const { shown, pages } = this.viewer, { epitome, image } = shown, viewport = new Viewport(pages, this.density);
    if (!this.#changed("epitome", epitome, shown.picture, ...pages.origin, pages.scale)) return;
    const own = pictureValues(shown), epitomeUniforms = generalUniforms(shown.level, image);
    viewport.clear();
    if (!shown.hasEpitome) return;
    for (const { page, start, bounds } of pages.pieces) {
      const whole = paneSurface(pages, epitome, pages.fromPage(page, [0, 0], start), this.density);
      viewport.draw({ ...whole, bounds }, (values) => {
        if (epitome.shared) useImage(shown, epitome, { ...values, ...own, isEpitome: true, grid: this.#smallGrid });
        else generalProgram("pages").use({ ...values, ...own, ...shown.textures[image.atlas], epitomeUniforms, page });
      });
    }
  }

  #drawStrip() {
    const { shown, strip } = this.viewer, viewport = new Viewport(strip, this.density);
    if (!this.#changed("strip", shown.level, strip.element.scrollLeft)) return;
    viewport.clear();
    for (const thumbnail of strip.thumbnails.filter(({ image }) => shown.textures[image.atlas])) {
      const { image, corner } = thumbnail;
      viewport.draw(paneSurface(thumbnail, image, corner, this.density), (values) =>
        useImage(shown, image, { ...values, grid: this.#smallGrid }));
    }
  }

  #drawLit() {
    const { shown, stage, lamp } = this.viewer, viewport = new Viewport(stage, this.density);
    viewport.clear();
    drawLit(shown, lamp, viewport);
  }

  #drawScene() {
    const { shown, stage, camera, budget } = this.viewer, { sampling, baked } = shown;
    const viewport = new Viewport(stage, this.density);
    const { rays, room, surfaces } = sceneOf(camera, shown.image, shown.facades, viewport.width, viewport.height);
    const divider = this.#divider(viewport), own = { ...pictureValues(shown), scene: true, rays, room, divider };
    const hasMoved = this.#changed("scene", shown, budget, JSON.stringify([camera, divider]));
    const isStill = !hasMoved && sampling === "stochastic";
    gl.enable(gl.DEPTH_TEST); // all surfaces have one depth, so the first at a pixel wins
    if (sampling === "cached") {
      if (hasMoved) baked.tiles.unsettle();
      fillTiles(baked, surfaces, viewport);
    }
    this.averaged = isStill ? Math.min(this.averaged + 1, AVERAGED_FRAMES) : 1;
    viewport.clear(gl.DEPTH_BUFFER_BIT | (isStill ? 0 : gl.COLOR_BUFFER_BIT));
    if (isStill) {
      gl.enable(gl.BLEND);
      gl.blendFunc(gl.CONSTANT_ALPHA, gl.ONE_MINUS_CONSTANT_ALPHA);
      gl.blendColor(0, 0, 0, 1 / this.averaged);
    }
    for (const surface of surfaces) {
      const { image } = surface, more = { ...own, frame: this.frame, coverage: Boolean(image?.coverage) };
      viewport.draw(surface, (values) => {
        if (!image) bareWallProgram().use({ ...values, ...more });
        else if (baked) useSampling("sampled", sampling, baked, baked.images[image.number], { ...values, ...more });
        else useImage(shown, image, { ...values, ...own });
      });
    }
    gl.disable(gl.BLEND);
    gl.disable(gl.DEPTH_TEST);
    this.frame++;
  }
}

// The first image alone, one pixel of the canvas for each of its own, with its stored alpha.
async function drawPixels() {
  const level = data.levels.at(-1), image = level.images[0], textures = await atlasTextures(level, image.atlas);
  const most = gl.getParameter(gl.MAX_RENDERBUFFER_SIZE), canvas = gl.canvas;
  Object.assign(canvas, { width: Math.min(image.width, most), height: Math.min(image.height, most) });
  Object.assign(canvas, { width: gl.drawingBufferWidth, height: gl.drawingBufferHeight }); // what the browser granted
  canvas.style.width = `${canvas.width / devicePixelRatio}px`;
  const epitomeUniforms = generalUniforms(level, image);
  generalProgram("pixels").use({ ...textures, epitomeUniforms, pane: [0, canvas.height] });
  fill([0, 0, canvas.width, canvas.height]);
  // A read waits for the draw, and so holds up the page's load. Headless Chromium can hang on a slow draw after that.
  gl.readPixels(0, 0, 1, 1, gl.RGBA, gl.UNSIGNED_BYTE, new Uint8Array(4));
  document.body.dataset.state = "drawn";
}
