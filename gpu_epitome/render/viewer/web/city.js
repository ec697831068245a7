// The scene of a collection: a flight along an avenue, with a different image on every facade.

const CITY = { lot: 4.4, building: 2.3, lowest: 1.6, highest: 4.6, columns: 4, rows: 10 }; // lots on each side, and ahead
const FLIGHT = { pace: 2, lowest: 0.9, highest: 5.6, wave: 70 }; // it rises over the roofs and sinks again, once a wave

// From 0 to 1, and the same on every visit.
const lotChance = (column, row) => Math.abs(Math.sin(12.9898 * column + 78.233 * row) * 43758.5453) % 1;

// The sides of one building that face the eye. Each is tiled with its image, upright, from the ground.
function buildingOf(images, column, row, eye, flown) {
  const { lot, building, lowest, highest, columns } = CITY, half = building / 2;
  const height = lowest + (highest - lowest) * lotChance(column, row);
  const middle = [(column + 0.5) * lot, -eye, (row + 0.5) * lot - flown];
  const facades = [[-1, 0], [1, 0], [0, -1], [0, 1]].map(([x, z], side) => {
    const image = images.at((4 * (2 * columns * row + column) + side) % images.length);
    const tile = (building * image.height) / image.width;
    const across = [-z * building, 0, x * building], outward = [x, 0, z];
    const corner = added(middle, scaled(outward, half), scaled(across, -0.5), [0, tile, 0]);
    const bounds = [0, 1 - height / tile, 1, 1];
    return { image, corner, across, down: [0, -tile, 0], bounds, tiling: TILING.panels, outward, shade: x ? 1 : 0.8 };
  });
  const corner = added(middle, [-half, height, -half]);
  const roof = { corner, across: [building, 0, 0], down: [0, 0, building], bounds: [0, 0, 1, 1], shade: 1.3 };
  const sides = [...facades, { ...roof, tiling: TILING.panels, outward: [0, 1, 0] }];
  return sides.filter((one) => dot(one.outward, one.corner) < 0);
}

// Its surfaces, the nearest first, so that the first to be drawn at a pixel hides the rest. Bare ones have no image.
function cityOf(images, { walked }) {
  const { lot, columns, rows } = CITY, { pace, lowest, highest, wave } = FLIGHT, flown = pace * walked;
  const eye = lowest + ((highest - lowest) * (1 - Math.cos((2 * Math.PI * flown) / wave))) / 2;
  const lots = [], here = Math.floor(flown / lot), reach = rows * lot;
  for (let row = here - rows; row <= here + rows; row++) {
    for (let column = -columns; column < columns; column++) lots.push([column, row]);
  }
  const distance = ([column, row]) => Math.abs(column + 0.5) + Math.abs(row - here);
  const buildings = lots.sort((a, b) => distance(a) - distance(b)).flatMap((at) => buildingOf(images, ...at, eye, flown));
  const ground = { corner: [0, -eye, 0], across: [reach, 0, 0], down: [0, 0, reach], bounds: [-1, -1, 1, 1], shade: 0.8 };
  return { surfaces: [...buildings, { ...ground, tiling: TILING.own }], room: [1e4, eye, reach] };
}
