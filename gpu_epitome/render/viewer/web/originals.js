// The source images as ordinary textures, to compare with.

const LIGHT = Float32Array.from({ length: 256 }, (_, code) =>
  (code <= 10 ? code / 255 / 12.92 : ((code / 255 + 0.055) / 1.055) ** 2.4));
const fromLight = (light) => 255 * (light <= 0.0031308 ? 12.92 * light : 1.055 * light ** (1 / 2.4) - 0.055);

// The next mip level of four planes. Each texel is the mean of an equal area, so nothing drifts where a side is odd.
function halved({ values, width, height }) {
  const [across, down] = [width, height].map((side) => Math.max(side >> 1, 1)), means = new Float32Array(4 * across * down);
  const spans = (side, texels) => Array.from({ length: texels }, (_, texel) => {
    const [start, end] = [texel, texel + 1].map((edge) => (edge * side) / texels), parts = [];
    for (let at = Math.floor(start); at < end; at++) {
      parts.push([at, (Math.min(at + 1, end) - Math.max(at, start)) / (end - start)]);
    }
    return parts;
  });
  const columns = spans(width, across);
  spans(height, down).forEach((rows, row) => columns.forEach((parts, column) => {
    for (const [y, tall] of rows) {
      for (const [x, wide] of parts) {
        for (let c = 0; c < 4; c++) means[4 * (row * across + column) + c] += tall * wide * values[4 * (y * width + x) + c];
      }
    }
  }));
  return { values: means, width: across, height: down };
}

// The levels after this one, made as the factoring's are: colour is weighed by coverage, and is light if it is sRGB.
function* coarserMips({ rgba, width, height }, { coverage, light: asLight }) {
  const isColour = (n) => n % 4 < 3, values = new Float32Array(rgba.length);
  for (let n = 0; n < rgba.length; n++) {
    values[n] = isColour(n) ? (asLight ? LIGHT[rgba[n]] : rgba[n]) * (coverage ? rgba[n | 3] : 1) : rgba[n];
  }
  for (let mip = { values, width, height }; mip.values.length > 4;) {
    const { values: means } = (mip = halved(mip));
    const stored = (mean, n) => {
      const straight = coverage ? mean / (means[n | 3] || 1) : mean;
      return isColour(n) ? (asLight ? fromLight(straight) : straight) : mean;
    };
    yield { ...mip, rgba: new Uint8Array(means.map((mean, n) => stored(mean, n) + 0.5)) };
  }
}

const originalTexture = remembered(async (original, image) => {
  const sources = [[0, 0, 0, -1], [0, 0, 0, 1], [0, 1, 2, -1], [0, 1, 2, 3]][original.channels - 1];
  const { width, height, coverage } = image;
  const mips = [{ rgba: widened(await inflate(original.texels), original.channels, sources), width, height }];
  if (image.mips !== null) mips.push(...coarserMips(mips[0], image));
  for (const { rgba } of coverage && sources[3] > 0 ? mips : []) {
    for (let n = 0; n < rgba.length; n++) if (n % 4 < 3) rgba[n] = (rgba[n] * rgba[n | 3] + 127) / 255;
  }
  const filter = image.filter === "nearest" ? gl.NEAREST : gl.LINEAR;
  const texture = newTexture(gl.TEXTURE_2D, filter, image.wrap === "repeat" ? gl.REPEAT : gl.CLAMP_TO_EDGE);
  mips.forEach(({ rgba, width, height }, mip) =>
    gl.texImage2D(gl.TEXTURE_2D, mip, gl.RGBA8, width, height, 0, gl.RGBA, gl.UNSIGNED_BYTE, rgba));
  if (image.mips === null) return texture;
  gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, gl.LINEAR_MIPMAP_LINEAR);
  const anisotropy = filter === gl.LINEAR && gl.getExtension("EXT_texture_filter_anisotropic");
  if (anisotropy) {
    const most = gl.getParameter(anisotropy.MAX_TEXTURE_MAX_ANISOTROPY_EXT);
    gl.texParameterf(gl.TEXTURE_2D, anisotropy.TEXTURE_MAX_ANISOTROPY_EXT, most);
  }
  return texture;
});
