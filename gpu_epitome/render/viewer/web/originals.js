// The source images as ordinary textures, to compare with.

const LIGHT = Float32Array.from({ length: 256 }, (_, code) =>
  (code <= 10 ? code / 255 / 12.92 : ((code / 255 + 0.055) / 1.055) ** 2.4));
const fromLight = (light) => 255 * (light <= 0.0031308 ? 12.92 * light : 1.055 * light ** (1 / 2.4) - 0.055);

// The next mip level, as means of light. WebGL's own would be darker than the compact form's, and look like its error.
function halvedAsLight({ rgba, width, height }, coverage) {
  const [across, down] = [width, height].map((side) => Math.max(side >> 1, 1)), out = new Uint8Array(4 * across * down);
  const edge = (at, side, texels) => Math.floor((at * side) / texels);
  for (let texel = 0; texel < across * down; texel++) {
    const column = texel % across, row = (texel - column) / across, sum = [0, 0, 0, 0];
    let pixels = 0;
    for (let y = edge(row, height, down); y < edge(row + 1, height, down); y++) {
      for (let x = edge(column, width, across); x < edge(column + 1, width, across); x++, pixels++) {
        const at = 4 * (y * width + x), weight = coverage ? rgba[at + 3] : 1;
        for (let c = 0; c < 3; c++) sum[c] += weight * LIGHT[rgba[at + c]];
        sum[3] += rgba[at + 3];
      }
    }
    for (let c = 0; c < 3; c++) out[4 * texel + c] = fromLight(sum[c] / (coverage ? sum[3] || 1 : pixels)) + 0.5;
    out[4 * texel + 3] = sum[3] / pixels + 0.5;
  }
  return { rgba: out, width: across, height: down };
}

const originalTexture = remembered(async (original, image) => {
  const sources = [[0, 0, 0, -1], [0, 0, 0, 1], [0, 1, 2, -1], [0, 1, 2, 3]][original.channels - 1];
  const { width, height, coverage } = image, asLight = image.mips !== null && image.compact && image.kind === "color";
  const mips = [{ rgba: widened(await inflate(original.texels), original.channels, sources), width, height }];
  while (asLight && mips.at(-1).rgba.length > 4) mips.push(halvedAsLight(mips.at(-1), coverage));
  for (const { rgba } of coverage && sources[3] > 0 ? mips : []) {
    for (let n = 0; n < rgba.length; n++) if (n % 4 < 3) rgba[n] = (rgba[n] * rgba[n | 3] + 127) / 255;
  }
  const filter = image.filter === "nearest" ? gl.NEAREST : gl.LINEAR;
  const texture = newTexture(gl.TEXTURE_2D, filter, image.wrap === "repeat" ? gl.REPEAT : gl.CLAMP_TO_EDGE);
  mips.forEach(({ rgba, width, height }, mip) =>
    gl.texImage2D(gl.TEXTURE_2D, mip, gl.RGBA8, width, height, 0, gl.RGBA, gl.UNSIGNED_BYTE, rgba));
  if (image.mips === null) return texture;
  if (!asLight) gl.generateMipmap(gl.TEXTURE_2D);
  gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, gl.LINEAR_MIPMAP_LINEAR);
  const anisotropy = filter === gl.LINEAR && gl.getExtension("EXT_texture_filter_anisotropic");
  if (anisotropy) {
    const most = gl.getParameter(anisotropy.MAX_TEXTURE_MAX_ANISOTROPY_EXT);
    gl.texParameterf(gl.TEXTURE_2D, anisotropy.TEXTURE_MAX_ANISOTROPY_EXT, most);
  }
  return texture;
});
