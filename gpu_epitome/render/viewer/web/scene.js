// The 3D scene: a corridor of flat surfaces, or a city of them. There are no triangles. Each surface is a matrix from
// the screen to its image, so that flat images, thumbnails and the scene are all drawn by one shader (surface.glsl).
//
// Places are measured from the eye, with x to the right, y up and z along the corridor.

const CORRIDOR = { halfWidth: 1.7, eye: 1, reach: 70, ceiling: 28 }; // at `reach`, the fog hides all
const FOCAL_LENGTH = 0.85; // in heights of the pane
const WALKING_PACE = 0.7; // in a second
const LONGEST_WALK = 1000; // then the walk starts again, before floats grow too coarse for texels
const TILING = { own: 0, mirrored: 1, panels: 2 }; // as in surface.glsl

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const scaled = (a, factor) => a.map((value) => value * factor);
const added = (...vectors) => [0, 1, 2].map((n) => sumOf(vectors, (vector) => vector[n]));

class Camera {
  walked = 0;

  constructor() { this.reset(); }

  // `tile` is the height of an image that tiles a surface.
  reset() { Object.assign(this, { yaw: 0, pitch: -0.12, tile: 2.4 }); }

  move(dx, dy) {
    this.yaw -= dx / 500;
    this.pitch = clamp(this.pitch + dy / 500, -1.4, 0.8);
  }

  zoom(factor) { this.tile = clamp(this.tile * factor, 0.2, 30); }

  walk(seconds) { this.walked = (this.walked + WALKING_PACE * seconds) % LONGEST_WALK; }

  // Three vectors that, weighed by a pixel's x, y and 1, add up to its ray. A ray ends at a depth of 1.
  rays(width, height) {
    const { yaw, pitch } = this, pixel = 1 / (FOCAL_LENGTH * height);
    const ahead = [Math.sin(yaw) * Math.cos(pitch), Math.sin(pitch), Math.cos(yaw) * Math.cos(pitch)];
    const right = [Math.cos(yaw), 0, -Math.sin(yaw)];
    const across = scaled(right, pixel), down = scaled(cross(right, ahead), pixel);
    return [across, down, added(ahead, scaled(across, -width / 2), scaled(down, -height / 2))];
  }
}

// A surface shows `image` from `corner`, its top left, along the edges `across` and `down`, as far as `bounds` in uv.
function floorOf(image, { tile, walked }) {
  const { halfWidth, eye, reach } = CORRIDOR, width = (tile * image.width) / image.height;
  return {
    image, corner: [-halfWidth, -eye, -walked], across: [width, 0, 0], down: [0, 0, -tile],
    bounds: [0, -(walked + reach) / tile, (2 * halfWidth) / width, -(walked - reach) / tile],
    tiling: image.wrap === "repeat" ? TILING.own : TILING.mirrored,
  };
}

// `side` is -1 on the left and 1 on the right. Images stand on the floor, and read from left to right on both.
function wallOf(image, side, { tile, walked }) {
  const { halfWidth, eye, reach, ceiling } = CORRIDOR, width = (tile * image.width) / image.height;
  const middle = (-side * walked) / width;
  return {
    image, corner: [side * halfWidth, tile - eye, -walked], across: [0, 0, -side * width], down: [0, -tile, 0],
    bounds: [middle - reach / width, 1 - ceiling / tile, middle + reach / width, 1],
    tiling: image.wrap === "repeat" ? TILING.own : TILING.panels,
  };
}

function corridorOf(image, camera) {
  const { halfWidth, eye, reach } = CORRIDOR;
  const surfaces = [floorOf(image, camera), wallOf(image, -1, camera), wallOf(image, 1, camera)];
  return { surfaces, room: [halfWidth, eye, reach] };
}

// The rows of the matrix that gives a point's weights of these three vectors.
function inverseOf([a, b, c]) {
  const volume = dot(a, cross(b, c));
  return [cross(b, c), cross(c, a), cross(a, b)].map((row) => scaled(row, 1 / volume));
}

// The part of a polygon on the inner side of a plane through the eye.
function clipped(points, normal) {
  return points.flatMap((point, n) => {
    const next = points[(n + 1) % points.length], [here, there] = [dot(normal, point), dot(normal, next)];
    const kept = here >= 0 ? [point] : [];
    if (here * there < 0) kept.push(added(scaled(point, there / (there - here)), scaled(next, here / (here - there))));
    return kept;
  });
}

// A surface as a pane of this size sees it, or null: with its `matrix`, and the `box` around it.
function projected(surface, rays, width, height) {
  const { corner, across, down, bounds: [left, top, right, bottom] } = surface, toPane = inverseOf(rays);
  const corners = [[left, top], [right, top], [right, bottom], [left, bottom]]
    .map(([u, v]) => added(corner, scaled(across, u), scaled(down, v)))
    .map((point) => toPane.map((row) => dot(row, point))); // x and y times the depth, and the depth
  const seen = [[1, 0, 0], [-1, 0, width], [0, 1, 0], [0, -1, height]].reduce(clipped, corners);
  if (!seen.length) return null;
  const [xs, ys] = [0, 1].map((axis) => seen.map((point) => point[axis] / point[2]));
  return {
    ...surface,
    matrix: inverseOf([across, down, corner]).flatMap((row) => rays.map((ray) => dot(row, ray))),
    box: [Math.min(...xs), Math.min(...ys), Math.max(...xs), Math.max(...ys)],
  };
}

// What is in sight: the corridor with `image`, unless there are `facades` for a city.
function sceneOf(camera, image, facades, width, height) {
  const rays = camera.rays(width, height);
  const { surfaces, room } = facades ? cityOf(facades, camera) : corridorOf(image, camera);
  return {
    room,
    rays: [0, 1, 2].flatMap((axis) => rays.map((ray) => ray[axis])),
    surfaces: surfaces.map((surface) => projected(surface, rays, width, height)).filter(Boolean),
  };
}

// An image that lies flat in a pane, from this corner, with `scale` pixels for each of its own.
function flatSurface(image, corner, scale) {
  // At a whole number of those, it starts on a pixel too, or it would be blurred.
  const [x, y] = Math.abs(scale - Math.round(scale)) < 1e-3 * scale ? corner.map(Math.round) : corner;
  const [width, height] = [scale * image.width, scale * image.height];
  const matrix = [1 / width, 0, -x / width, 0, 1 / height, -y / height, 0, 0, 1];
  return { image, matrix, box: [x, y, x + width, y + height], bounds: [0, 0, 1, 1], tiling: TILING.own };
}
