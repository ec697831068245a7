// Streets of buildings with a texture on each facade, and a flight through them. Lengths are in metres.

import * as THREE from "three";

const BUILDING = 20, STREET = 16, LOT = BUILDING + STREET;
const LOWEST = 0.7, HIGHEST = 2; // buildings, in their widths
const LEAST_LOTS = 6; // along a side; with fewer facades than that takes, some are used twice
const PACE = 12; // of the flight, in a second
const SKY = 0xa9c4e0;
const SHADES = [1, 0.72, 0.55, 0.86]; // of a building's sides, in place of a sun

const level = (side) => new THREE.PlaneGeometry(side, side).rotateX(-Math.PI / 2);

// A facade is { texture, width, height }. It gives the scene, and fly(camera, seconds).
export function makeCity(facades) {
  const lots = Math.max(Math.ceil(Math.sqrt(facades.length / 4)), LEAST_LOTS), scene = new THREE.Scene();
  const flat = (color) => new THREE.MeshBasicMaterial({ color }), roofing = flat(0x6b6660);
  scene.background = new THREE.Color(SKY);
  scene.fog = new THREE.Fog(SKY, 3 * LOT, 2 * lots * LOT);
  scene.add(new THREE.Mesh(level(8 * lots * LOT), flat(0x3b3d42)));

  for (let lot = 0; lot < lots * lots; lot++) {
    const height = BUILDING * THREE.MathUtils.lerp(LOWEST, HIGHEST, ((lot * 0.618034) % 1) ** 2);
    const building = new THREE.Group();
    building.position.set(((lot % lots) + 0.5 - lots / 2) * LOT, 0, (Math.floor(lot / lots) + 0.5 - lots / 2) * LOT);
    building.add(new THREE.Mesh(level(BUILDING).translate(0, height, 0), roofing));
    SHADES.forEach((shade, side) => {
      const { texture: map, width, height: rows } = facades[(4 * lot + side) % facades.length];
      const wall = new THREE.PlaneGeometry(BUILDING, height).translate(0, height / 2, BUILDING / 2);
      wall.rotateY((side * Math.PI) / 2);
      const storeys = (height / BUILDING) * (width / rows); // so that the photograph keeps its shape
      for (const corner of [0, 1]) wall.attributes.uv.setY(corner, storeys);
      map.wrapT = THREE.RepeatWrapping;
      building.add(new THREE.Mesh(wall, new THREE.MeshBasicMaterial({ map, color: new THREE.Color(shade, shade, shade) })));
    });
    scene.add(building);
  }

  // Round a square of streets, with one side over the roofs.
  const reach = (Math.floor(lots / 2) - 2 + (lots % 2) / 2) * LOT, turn = STREET / 2;
  const corners = [[-1, 1, 5], [-1, -1, 8], [1, -1, 2.6 * BUILDING], [1, 1, 12]]
    .map(([x, z, y]) => new THREE.Vector3(x * reach, y, z * reach));
  const path = new THREE.CurvePath(), toward = (from, to) => from.clone().add(to.clone().sub(from).setLength(turn));
  corners.forEach((corner, n) => {
    const [next, after] = [1, 2].map((step) => corners[(n + step) % 4]);
    path.add(new THREE.LineCurve3(toward(corner, next), toward(next, corner)));
    path.add(new THREE.QuadraticBezierCurve3(toward(next, corner), next, toward(next, after)));
  });
  const lap = path.getLength() / PACE, at = (seconds) => path.getPoint((seconds / lap) % 1);

  function fly(camera, seconds) {
    camera.position.copy(at(seconds));
    camera.lookAt(at(seconds + 2).setY(0.7 * camera.position.y + 3));
  }

  return { scene, fly, lap };
}

// What these images would take as plain textures with mip levels, in bytes.
export function plainBytes(images) {
  const texels = images.reduce((sum, { width, height }) => sum + (width * height * 4) / 3, 0);
  return { rgba: 4 * texels, uastc: texels };
}
