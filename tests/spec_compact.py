"""What the second decoder adds for version 3, written from docs/format/version-3.md alone."""

from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np

_CODES = np.arange(256) / 255
L = np.rint(np.where(_CODES <= 0.04045, _CODES / 12.92, ((_CODES + 0.055) / 1.055) ** 2.4) * 255 * 2**16).astype(int)


def _codes():
    """Of each context, the symbols by their codewords, which are text of 0s and 1s."""
    data, codes = (Path(__file__).parents[1] / "gpu_epitome/factoring/tables.bin").read_bytes(), []
    while data:
        lengths = np.repeat(np.arange(1, 9), list(data[:8])).tolist()
        code, codeword = {}, 0
        for symbol, (before, length) in zip(data[8:], pairwise([0, *lengths])):
            codeword <<= length - before
            code[f"{codeword:0{length}b}"], codeword = symbol, codeword + 1
        codes.append(code)
        data = data[8 + len(lengths) :]
    return codes


CODES = _codes()


def _wrapped(numbers):
    return numbers.astype(np.int32).astype(np.int64)


class _Bits:
    def __init__(self, data, at):
        self.data, self.at = data, at

    def take(self, count):
        first, self.at = self.at, self.at + count
        if self.at > 8 * len(self.data):
            raise EOFError("a stream leaves the map")
        return int.from_bytes(self.data[first // 8 : first // 8 + 6], "little") >> first % 8 & 2**count - 1

    def symbol(self, context):
        codeword = ""
        while codeword not in CODES[context]:
            codeword += str(self.take(1))
        return self.take(8) if CODES[context][codeword] == 254 else CODES[context][codeword]

    def number(self, group):
        return group if group < 2 else 2 ** (group - 2) + 1 + self.take(group - 2)


def _levels(bits, count, axis, in_samples):
    """A list of tokens, as (place, level)."""
    place, energy, context = 0, 48 if axis else 80, 67 if in_samples else 64 + axis
    while place < count and (symbol := bits.symbol(context)) < 210:
        level_class, run_class = divmod(symbol, 10)
        run, level = bits.number(run_class), 1 + bits.number(level_class)
        level = -level if bits.take(1) else level
        energy += 4 * min(max(level_class - run_class + 4, 0), 15) - (energy >> 2)
        context = 16 * (3 if in_samples else (place >= 3) + (place >= 16)) + (energy >> 4)
        place += run
        if place < count:
            yield place, level
        place += 1


@cache
def _scan(side, number):
    across, down = {1: (1, 1), 2: (3, 1), 3: (1, 3)}[number]
    places = [(u, v) for v in range(side) for u in range(side)]
    return sorted(places, key=lambda place: (side + place[0]) ** across * (side + place[1]) ** down)


@cache
def _basis(side):
    u, i = np.indices((side, side))
    return np.where(u, np.rint(64 * np.sqrt(2) * np.cos(np.pi * u * (2 * i + 1) / (2 * side))), 64).astype(np.int64)


def _leaves(bits):
    """Each one's left, top and side."""
    if not bits.take(1):
        return [(0, 0, 16)]
    corners, quarters, leaves = [(0, 0), (1, 0), (0, 1), (1, 1)], bits.take(4), []
    for n, (x, y) in enumerate(corners):
        leaves += [(8 * x + 4 * i, 8 * y + 4 * j, 4) for i, j in corners] if quarters >> n & 1 else [(8 * x, 8 * y, 8)]
    return leaves


def _transform(bits, axes, slope, scale):
    total, step = np.zeros((16, 16, axes.shape[1]), np.int64), (32, 38, 45, 54)[scale % 4] << scale // 4
    for left, top, side in _leaves(bits):
        scan = bits.take(2)
        for number, axis in enumerate(axes if scan else []):
            weighted = np.zeros((side, side), np.int64)
            for place, level in _levels(bits, side * side, number, False):
                u, v = _scan(side, scan)[place]
                weighted[v, u] = level * (32 + (slope * (u + v) * (16 // side) >> 5)) * (16 // side)
            summed = _basis(side).T @ weighted @ _basis(side)
            value = _wrapped((_wrapped(summed + 8192) >> 14) * step) >> 7
            total[top : top + side, left : left + side] += value[..., None] * axis
    return total


def _samples(bits, axes):
    n = bits.take(4)
    step, sums, (j, i) = 2**n + bits.take(n), np.zeros((3, 16, 16), np.int64), np.indices((16, 16))
    for number in range(len(axes)):
        across, down = bits.take(1), bits.take(1)
        for place, level in _levels(bits, 256, number, True):
            v, u = divmod(place, 16)
            columns = i >= u if across or (down and v == 0) else i == u
            rows = j >= v if down or (across and u == 0) else j == v
            sums[number] += level * (columns & rows)
    s0, s1, s2 = _wrapped(sums)
    return 8192 * step * np.dstack([s0 + s1, s0, s0 + s2] if axes.shape[1] == 3 else [s0])


def _streams(words, start, width, height):
    """Each block's corner, its scale, and its stream's bits after that."""
    data = np.array(words, "<u4").tobytes()
    corners = [(left, top) for top in range(0, height, 64) for left in range(0, width, 64)]
    for (left, top), offset in zip(corners, words[start + 3 :]):
        if not offset:
            continue
        head = _Bits(data, 32 * (start + int(offset)))
        mask, least_scale, scale_bits, offset_bits, _ = map(head.take, (16, 7, 3, 5, 1))
        blocks = [(left + 16 * (n % 4), top + 16 * (n // 4)) for n in range(16) if mask >> n & 1]
        for (x, y), first in zip(blocks, [0] + [head.take(offset_bits) for _ in blocks[1:]]):
            if x < width and y < height:
                bits = _Bits(data, head.at + first)
                yield x, y, min(least_scale + bits.take(scale_bits), 79), bits


def base(words, start, shape, depth):
    """The prediction of pixels with no entry."""
    if start is None:
        return np.zeros(shape, np.int64)
    rows, columns, stored = -(-shape[0] // 32), -(-shape[1] // 32), shape[2]
    texels = np.array(words[start:], "<u4").view(f"<u{depth // 8}")[: rows * columns * stored]
    texels, (v, u) = texels.reshape(rows, columns, stored).astype(np.int64), 2 * np.indices(shape[:2]) - 31
    return 2 * sum(
        texels[((v >> 6) + down).clip(0, rows - 1), ((u >> 6) + right).clip(0, columns - 1)]
        * ((u % 64 if right else 64 - u % 64) * (v % 64 if down else 64 - v % 64))[..., None]
        for right in (0, 1)
        for down in (0, 1)
    )


def corrected(prediction, words, start, depth):
    """The stored channels, from their prediction and the residual at this word."""
    height, width, stored = prediction.shape
    total, colours = np.pad(prediction, ((0, -height % 16), (0, -width % 16), (0, 0))), 3 if stored > 2 else 1
    if start is not None:
        head = np.array(words[start : start + 3], "<u4").view(np.uint8).reshape(3, 4)
        axes, slope = head[: min(max(head[0, 3], 1), colours), :colours].view(np.int8), int(head[1, 3])
        parts = [(slice(colours, None), np.array([[128]]))] * (stored > colours) + [(slice(colours), axes)]
        for x, y, scale, bits in _streams(words, start, width, height):
            for channels, own in parts:
                block, has_samples = total[y : y + 16, x : x + 16, channels], bits.take(1)
                if not has_samples or bits.take(1):
                    block += _transform(bits, own, slope, scale)
                elif bits.take(1):
                    block[...] = 0
                if has_samples:
                    block += _samples(bits, own)
    return np.clip(_wrapped(total[:height, :width] + 4096) >> 13, 0, 2**depth - 1)


def _cubic(u, length):
    """The four texels, and their weights."""
    t, texels = u % 256 >> 2, (u >> 8) + np.arange(-1, 3)[:, None, None]
    s, inside = 64 - t, (texels[0] >= 0) & (texels[3] < length)
    w0, w3 = -(3 * t * s * s + 4096 >> 13) * inside, -(3 * t * t * s + 4096 >> 13) * inside
    w2 = np.where(inside, (t * t * (192 - 2 * t) + 1024 >> 11) - w0, 2 * t)
    return list(zip(texels.clip(0, length - 1), (w0, 128 - w0 - w2 - w3, w2, w3)))


def shared_value(page, u, v, depth):
    across, down = _cubic(u, page.shape[1]), _cubic(v, page.shape[0])
    total = sum(page[y, x] * (wx * wy)[..., None] for x, wx in across for y, wy in down)
    return np.clip(total + 2 ** (depth - 3) >> depth - 2, 0, 65535)


def _to_light(sample, widen):
    n = np.minimum(sample * widen // 257, 254)
    return 257 * L[n] + (L[n + 1] - L[n]) * (sample * widen - 257 * n)


def _from_light(light, widen):
    n = np.minimum(np.searchsorted(257 * L, light, side="right") - 1, 254)
    rise = L[n + 1] - L[n]
    return (257 * n + (light - 257 * L[n] + rise // 2) // rise + widen // 2) // widen


def covered(length, mip):
    """The first pixel of each texel of a row or column, and the one after its last."""
    texels = max(length >> mip, 1)
    return list(pairwise(x * length // texels for x in range(texels + 1)))


def mip(pixels, image, index, counted=True):
    """Mip 1, 2 or 3 of the decoded pixels. `counted` marks those that count: in the format, all."""
    peak, colours = 2 ** image["depth"] - 1, 3 if image["channels"] > 2 else 1
    has_alpha, values, weights = image["channels"] % 2 == 0, pixels.astype(np.int64), np.ones(pixels.shape, np.int64)
    if has_alpha and image["coverage"]:
        weights[..., :-1] = pixels[..., -1:]
    weights *= np.broadcast_to(counted, pixels.shape[:2])[..., None]
    if image["kind"] == "color":
        values[..., :colours] = _to_light(values[..., :colours], 65535 // peak)
    tops, lefts = ([first for first, _ in covered(image[side], index)] for side in ("height", "width"))
    total, count = (np.add.reduceat(np.add.reduceat(one, tops), lefts, axis=1) for one in (values * weights, weights))
    means = (total + count // 2) // np.maximum(count, 1)
    if image["kind"] == "color":
        means[..., :colours] = _from_light(means[..., :colours], 65535 // peak)
    if has_alpha and (curve := image["compact"]["alpha_curve"]):
        a, cutoff, pivot = means[..., -1], curve[0], curve[index]
        above = np.where(a == peak, peak, cutoff + (a - pivot) * (peak - cutoff) // max(peak - pivot, 1))
        means[..., -1] = np.where(a < pivot, a * cutoff // pivot, above)
    return means


def rebuilt_z(stored, depth):
    peak = 2**depth - 1
    rest = peak**2 - ((2 * stored[..., :2] - peak) ** 2).sum(axis=2)
    return peak + np.sqrt(rest.clip(0)).astype(int) + 1 >> 1


def trilinear(mips, image, xy, lod):
    """At positions in pixels."""
    size, total = np.array([image.info.width, image.info.height]), 0
    for index, texels in enumerate(mips):
        sides = np.array(texels.shape[1::-1])
        at = xy * sides / size - 0.5
        if image.filter == "nearest":
            at = np.where(lod[:, None] == 0, np.floor(xy), at)
        for corner in np.ndindex(2, 2):
            place = np.floor(at).astype(int) + corner
            weight = (1 - np.abs(at - place)).prod(axis=1) * np.maximum(1 - np.abs(lod - index), 0)
            x, y = (place % sides if image.wrap == "repeat" else place.clip(0, sides - 1)).T
            total = total + weight[:, None] * texels[y, x]
    return total
