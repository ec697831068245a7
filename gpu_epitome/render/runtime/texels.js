// The contents of a batch's textures. Each is { data, width, height }, with rows from the top, or has mip `levels` that
// are. Its `format` is as WebGPU names it, and with `slices` it is an array.

// Where some of the manifest's `uniforms` lie. The shaders name them all.
const IMAGE_UNIFORM = { toLinear: 3, chain: 10, lastMip: 11, nearest: 13, compact: 16, entries: 17, base: 18, residual: 19 };
const ATLAS_UNIFORM = { tile: 0, splits: 1, mappedMips: 3, pageSizes: 8, swizzle: 12 };
const READS_SHARED = 2; // as `entries`
const COMPACT_MAPPED_MIPS = 3;
const TABLE_COLUMNS = 64; // images in a row of the table
const FAR_WASTE = 4; // `far` may hold this many times the texels of the chains, where images differ in size

const levelsOf = (texels) => texels.levels ?? [texels];

export const mipSize = ({ width, height }, level) => [Math.max(width >> level, 1), Math.max(height >> level, 1)];
export const lastMip = (image) => image.uniforms[IMAGE_UNIFORM.lastMip];

// Whether it has a base or a residual, or reads a shared page, any of which makes a pixel dear to decode.
export function isCompact({ uniforms }) {
  const { compact, entries, base, residual } = IMAGE_UNIFORM;
  if (!uniforms[compact]) return false; // or it is of version 1, and ends before these
  return uniforms[base] >= 0 || uniforms[residual] >= 0 || uniforms[entries] === READS_SHARED;
}

const hasCoverage = (image) => Boolean(image.coverage) && image.channels % 2 === 0;

// The first level whose texels the file holds as they are. One before it takes all the pixels that it covers.
function firstStoredMip({ uniforms, batch, layer }) {
  if (uniforms[IMAGE_UNIFORM.compact]) return COMPACT_MAPPED_MIPS + 1;
  return batch.atlases[layer].uniforms[ATLAS_UNIFORM.mappedMips] + 1;
}

// `map`: one unsigned 32-bit integer a texel.
export function mapTexels({ map_width: width }, words) {
  const height = Math.max(Math.ceil(words.length / width), 1), data = new Uint32Array(width * height);
  data.set(words);
  return { data, width, height, format: "r32uint" };
}

// `table`: four signed 32-bit integers a texel. It holds each image's uniforms, then the size of its pages.
export function tableTexels({ images, atlases }) {
  const numbers = images[0].uniforms.length + 4, width = (Math.min(images.length, TABLE_COLUMNS) * numbers) / 4;
  const height = Math.ceil(images.length / TABLE_COLUMNS), data = new Int32Array(4 * width * height);
  images.forEach(({ uniforms, layer }, n) => {
    const pageSizes = atlases[layer].uniforms.slice(ATLAS_UNIFORM.pageSizes, ATLAS_UNIFORM.pageSizes + 4);
    data.set([...uniforms, ...pageSizes], n * numbers);
  });
  return { data, width, height, format: "rgba32sint" };
}

// `pages`, from raw samples: an array of `slices`, with 1 or 4 `channels`. 16 bits become floats from 0 to 1.
export function pageTexels({ width, height, pages: slices, planes, page_colours, uniforms }, samples) {
  const isDeep = samples instanceof Uint16Array, channels = planes > 1 ? 4 : 1, scale = isDeep ? 1 / 65535 : 1;
  const data = new (isDeep ? Float32Array : Uint8Array)(channels * width * height * slices);
  for (let plane = 0; plane < planes; plane++) {
    const channel = uniforms[ATLAS_UNIFORM.swizzle + (plane < page_colours ? plane : 3)];
    for (let from = plane, to = channel; to < data.length; from += planes, to += channels) data[to] = samples[from] * scale;
  }
  const format = (channels === 1 ? "r" : "rgba") + (isDeep ? "32float" : "8unorm");
  return { data, width, height, slices, channels, format };
}

// The same from what an export's `pages` gives. Compressed ones have the manifest's name for a format, and a `glFormat`.
function anyPageTexels(atlas, { samples, blocks }) {
  if (!blocks) return pageTexels(atlas, samples);
  const { width, height, pages: slices, texture: format, gl_format: glFormat } = atlas;
  return { data: blocks, width, height, slices, format, glFormat };
}

// An image's mip levels from `first` on, whose samples lie one after another. They come as RGBA from 0 to 255 in arrays
// of this Type, premultiplied if alpha is coverage.
function rgbaLevels(image, samples, first, Type) {
  const { channels, depth } = image, hasAlpha = channels % 2 === 0, scale = depth === 8 ? 1 : 1 / 257, levels = [];
  for (let level = first, from = 0; level <= lastMip(image); level++) {
    const [width, height] = mipSize(image, level), data = new Type(4 * width * height);
    for (let to = 0; to < data.length; to += 4, from += channels) {
      data[to + 3] = hasAlpha ? samples[from + channels - 1] * scale : 255;
      const weight = image.coverage ? data[to + 3] / 255 : 1;
      for (let c = 0; c < 3; c++) data[to + c] = samples[from + (channels > 2 ? c : 0)] * scale * weight;
    }
    levels.push({ data, width, height });
  }
  return levels;
}

// Those that an image has in its map.
function storedChain(image, words) {
  const start = words.byteOffset + 4 * image.uniforms[IMAGE_UNIFORM.chain];
  const samples = new (image.depth === 8 ? Uint8Array : Uint16Array)(words.buffer, start);
  return rgbaLevels(image, samples, firstStoredMip(image), Float32Array);
}

// Bilinear, and so a copy where the sizes are equal.
function stretch(from, repeats, out, width, height) {
  const inside = (at, side) => (repeats ? (at + side) % side : Math.min(Math.max(at, 0), side - 1));
  for (let texel = 0; texel < width * height; texel++) {
    const u = (((texel % width) + 0.5) * from.width) / width - 0.5, left = Math.floor(u);
    const v = ((Math.floor(texel / width) + 0.5) * from.height) / height - 0.5, top = Math.floor(v);
    const [x0, x1] = [4 * inside(left, from.width), 4 * inside(left + 1, from.width)];
    const [y0, y1] = [4 * from.width * inside(top, from.height), 4 * from.width * inside(top + 1, from.height)];
    const along = (row) => from.data[row + x0] * (1 - u + left) + from.data[row + x1] * (u - left);
    for (let c = 0; c < 4; c++) out[4 * texel + c] = along(y0 + c) * (1 - v + top) + along(y1 + c) * (v - top) + 0.5;
  }
}

// What stands for `far` until it is uploaded.
const NO_FAR = { data: new Uint8Array(4), width: 1, height: 1, slices: 1, format: "rgba8unorm" };

// `far`: the stored mip levels as an RGBA8 array with `levels`, one slice for each image, stretched to one size.
// Images beyond `mostSlices` do without, and are drawn from their pixels at any distance.
export function farTexels(batch, words, mostSlices = 256) {
  const images = batch.images.slice(0, mostSlices), repeats = images[0].wrap === "repeat", slices = images.length;
  const chains = images.map((image) => storedChain(image, words));
  const firsts = chains.flatMap((chain) => chain.slice(0, 1));
  const texels = firsts.reduce((sum, { width, height }) => sum + width * height, 0);
  const [width, height] = ["width", "height"].map((side) => Math.max(1, ...firsts.map((first) => first[side])));
  const levels = [];
  for (let level = 0; Math.max(width, height) >> level; level++) {
    const [across, down] = mipSize({ width, height }, level), bytes = 4 * across * down;
    if (across * down > Math.max((FAR_WASTE * texels) / slices, 1)) continue;
    const data = new Uint8Array(bytes * slices);
    chains.forEach((chain, slice) => {
      const nearest = chain.findLast((one) => one.width >= across && one.height >= down) ?? chain[0];
      if (nearest) stretch(nearest, repeats, data.subarray(bytes * slice), across, down);
    });
    levels.push({ data, width: across, height: down });
  }
  return { levels, slices, repeats, format: "rgba8unorm" };
}
