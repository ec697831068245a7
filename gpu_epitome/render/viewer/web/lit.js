// The scene of a material: one surface under a lamp that can be moved.

const LAMP_REACH = 1.2; // from the surface's middle, in its longer sides
const LIT_TILT = 0.5; // radians that it leans back

// Which of a material's layers is which.
function litLayers({ images }) {
  const named = (pattern) => images.find(({ name, kind }) => kind === "data" && pattern.test(name));
  return {
    albedo: images.find(({ name, kind }) => kind === "color" && !/emissi/i.test(name)),
    normals: images.find(({ kind }) => kind.startsWith("normal")),
    roughness: named(/rough|(\b|_)[oa]rm$/i),
  };
}

// It is moved as the camera and the panes are.
class Lamp {
  constructor() { this.reset(); }

  reset() { this.place = [-0.3, 0.25, 0.4]; } // right, up and out from the surface's middle

  move(dx, dy) {
    const [x, y, height] = this.place;
    this.place = [clamp(x + dx / 400, -LAMP_REACH, LAMP_REACH), clamp(y - dy / 400, -LAMP_REACH, LAMP_REACH), height];
  }

  zoom(factor) { this.place = this.place.with(2, clamp(this.place[2] / factor, 0.05, 2)); }
}

// The surface as the pane sees it, with its `extent`, and the `eye` in its own axes.
function litSurface(image, width, height) {
  const rays = Object.assign(new Camera(), { pitch: 0 }).rays(width, height), longer = Math.max(image.width, image.height);
  const right = [1, 0, 0], up = [0, Math.cos(LIT_TILT), Math.sin(LIT_TILT)], out = [0, up[2], -up[1]];
  const extent = [image.width / longer, image.height / longer];
  const across = scaled(right, extent[0]), down = scaled(up, -extent[1]);
  const depth = FOCAL_LENGTH * 1.08 * Math.max((extent[0] * height) / width, extent[1] * up[1]) + (extent[1] * up[2]) / 2;
  const middle = [0, 0.05 * extent[1], depth], corner = added(middle, scaled(across, -0.5), scaled(down, -0.5));
  const surface = projected({ corner, across, down, bounds: [0, 0, 1, 1], tiling: TILING.own }, rays, width, height);
  return { ...surface, extent, eye: [right, up, out].map((axis) => -dot(axis, middle)) };
}

const litProgram = remembered(() => new ViewerProgram(onSurface("lit")));

function drawLit({ level, baked, image }, lamp, viewport) {
  const layers = Object.entries(litLayers(level)).filter(([, layer]) => layer), values = {};
  const surface = litSurface(layers[0]?.[1] ?? image, viewport.width, viewport.height);
  for (const [, { number }] of layers) baked.cache.want(baked.images[number]);
  baked.cache.budget = Infinity;
  baked.cache.update();
  for (const [role, layer] of layers) values[role] = baked.cache.get(baked.images[layer.number]).texture;
  const { albedo, normals, roughness } = Object.fromEntries(layers);
  const green = normals?.kind === "normal-dx" ? -1 : 1, has = [albedo ? 1 : 0, normals ? green : 0, roughness ? 1 : 0];
  const { eye, extent } = surface;
  const own = { ...values, has, lamp: lamp.place, eye, extent, coverage: Boolean(albedo?.coverage) };
  viewport.draw(surface, (placing) => litProgram().use({ ...placing, ...own }));
}
