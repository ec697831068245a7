"""What the second decoder adds for version 2, written from docs/compact-format.md alone."""

from itertools import pairwise

import numpy as np

_CODES = np.arange(256) / 255
L = np.rint(np.where(_CODES <= 0.04045, _CODES / 12.92, ((_CODES + 0.055) / 1.055) ** 2.4) * 255 * 2**16).astype(int)


def _from(words, start, dtype):
    return np.array(words, "<u4")[start:].view(dtype).astype(np.int64)


def _blend(texel, u, v, one):
    return sum(
        texel(u // one + right, v // one + down)
        * ((u % one if right else one - u % one) * (v % one if down else one - v % one))[..., None]
        for right in (0, 1)
        for down in (0, 1)
    )


def _base(words, start, shape, depth):
    rows, columns, stored = -(-shape[0] // 16), -(-shape[1] // 16), shape[2]
    texels = _from(words, start, f"<u{depth // 8}")[: rows * columns * stored].reshape(rows, columns, stored)
    v, u = 2 * np.indices(shape[:2]) - 15
    total = _blend(lambda x, y: texels[y.clip(0, rows - 1), x.clip(0, columns - 1)], u, v, 32)
    return total << 3 if depth == 8 else total >> 5


def _blocks(words, at):
    """The tier, corner, side and units of each block of the record at this word."""
    head = words[at]
    m, p, least = head >> 16 & 3, head >> 18 & 7, head >> 21 & 127
    bits = sum(word << 32 * n for n, word in enumerate(words[at + 1 : at + 1 + m + 2 * p]))
    counts = [
        [head >> 4 * b & 15 for b in range(4)],
        [sum((bits >> 16 * k + b & 1) << k for k in range(2 * m)) for b in range(16)],
        [least + sum((bits >> 32 * m + 64 * k + b & 1) << k for k in range(p)) for b in range(64)],
    ]
    units = _from(words, at + 1 + m + 2 * p, "<u2")
    for tier, side in enumerate((16, 8, 4)):
        for b, count in enumerate(counts[tier]):
            yield tier, b % (32 // side) * side, b // (32 // side) * side, side, units[:count]
            units = units[count:]


def _taps(table, side, taps):
    """The sum of a block's taps, as [row][column][term]."""
    page, vectors = table[:128].view("i1").reshape(16, 32, 1).astype(int), table[128:].view("<i2").reshape(8, 4)
    (j, i), taps = np.indices((side, side)), taps[:, None, None]
    i, j = np.where(taps >> 11 & 1, j, i), np.where(taps >> 11 & 1, i, j)
    i, j = np.where(taps >> 9 & 1, side - 1 - i, i), np.where(taps >> 10 & 1, side - 1 - j, j)
    u, v = 8 * (taps & 31) + (2 * i + 1) * 16 // side - 4, 8 * (taps >> 5 & 15) + (2 * j + 1) * 16 // side - 4
    value = _blend(lambda x, y: page[y % 16, x % 32], u, v, 8) + 32 >> 6
    return (value * vectors[taps >> 13] * np.where(taps >> 12 & 1, -1, 1)[..., None]).sum(axis=0)


def _tiles(words, compact, height, width):
    """As _blocks, for the whole image."""
    corners = [(left, top) for top in range(0, height, 32) for left in range(0, width, 32)]
    for t, (left, top) in enumerate(corners if compact.get("taps") is not None else []):
        if offset := words[compact["taps"] + t]:
            for tier, x, y, side, units in _blocks(words, compact["taps"] + offset):
                yield tier, left + x, top + y, side, units


def tap_counts(words, compact, height, width, verbatim):
    """How many taps each pixel draws; -1 in a verbatim cell, whose count is given."""
    counts = np.zeros((height, width), int)
    for tier, x, y, side, units in _tiles(words, compact, height, width):
        block = counts[y : y + side, x : x + side]
        block[...] = -1 if (tier, len(units)) == (2, verbatim) else block + min(len(units), 15)
    return counts


def samples(entries, words, compact, depth):
    """The stored channels, from the entries' 21 bits."""
    height, width, stored = entries.shape
    total = entries if compact.get("base") is None else entries + _base(words, compact["base"], entries.shape, depth)
    total = np.pad(total, ((0, -height % 32), (0, -width % 32), (0, 0)))
    tables = [np.array(words[start : start + 144], "<u4") for start in compact["tables"]]
    for tier, x, y, side, units in _tiles(words, compact, height, width):
        if tier == 2 and len(units) == depth * stored:
            given = units.astype("<u2").view(f"<u{depth // 8}").astype(int).reshape(4, 4, stored)
            total[y : y + 4, x : x + 4] = given << 21 - depth
        elif len(units):
            total[y : y + side, x : x + side] += _taps(tables[tier], side, units[:15])[..., :stored]
    return np.clip(total[:height, :width] + 2 ** (20 - depth) >> 21 - depth, 0, 2**depth - 1)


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


def mip(pixels, image, index, pick=lambda square: square.reshape(-1, square.shape[2])):
    """Mip 1, 2 or 3 of the decoded pixels. `pick` gives those of a texel's that count: in the format, all."""
    peak, colours = 2 ** image["depth"] - 1, 3 if image["channels"] > 2 else 1
    has_alpha, values, weights = image["channels"] % 2 == 0, pixels.astype(np.int64), np.ones(pixels.shape, np.int64)
    if has_alpha and image["coverage"]:
        weights[..., :-1] = pixels[..., -1:]
    if image["kind"] == "color":
        values[..., :colours] = _to_light(values[..., :colours], 65535 // peak)
    rows, columns = covered(image["height"], index), covered(image["width"], index)
    total, count = (
        np.array([[pick(one[top:bottom, left:right]).sum(axis=0) for left, right in columns] for top, bottom in rows])
        for one in (values * weights, weights)
    )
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
