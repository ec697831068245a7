// Where the residual's bits go: the length of the stream of each square of 16x16 pixels.

const STREAM_SIDE = 16;

const hasResidual = (image) => "bits" in image;

// at(x, y) gives a square's bits. The `texture` has them as shares of `most` bits for each pixel.
const bitsOf = remembered(async (image) => {
  const bits = await blob(image.bits, Uint32Array);
  const [across, down] = [image.width, image.height].map((side) => Math.ceil(side / STREAM_SIDE));
  const most = 2 * Math.ceil(bits.reduce((a, b) => Math.max(a, b), 1) / STREAM_SIDE ** 2 / 2);
  const shares = Uint8Array.from(bits, (length) => (255 * length) / STREAM_SIDE ** 2 / most + 0.5);
  const texture = unfilteredTexture(shares, across, down, { format: "r8unorm" });
  const at = (x, y) => bits[Math.floor(y / STREAM_SIDE) * across + Math.floor(x / STREAM_SIDE)];
  return { at, most, texture };
});
