"""Mips. The first ones come through the map; the rest are an ordinary chain, kept at the end of the map."""

from dataclasses import dataclass

import numpy as np

from .compact import as_words
from .layout import Layout

MOST_MAPPED_MIPS = 2


def _srgb_curve() -> np.ndarray:
    values = np.arange(256) / 255
    light = np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)
    return np.rint(light * (255 << 16)).astype(np.int32)


SRGB_CURVE = _srgb_curve()  # each 8-bit code value's light, in 24 bits


def last_mip(width: int, height: int) -> int:
    return max(width, height).bit_length() - 1


def mip_size(width: int, height: int, mip: int) -> tuple[int, int]:
    return max(1, width >> mip), max(1, height >> mip)


def mapped_mips(layout: Layout | None) -> int:
    """In version 1: the mips whose every texel lies within one block."""
    smallest = layout.tile >> layout.splits if layout else 1 << MOST_MAPPED_MIPS
    return min((smallest & -smallest).bit_length() - 1, MOST_MAPPED_MIPS)


def chain_texels(width: int, height: int, first: int) -> int:
    """Of the mips from `first` on."""
    sizes = (mip_size(width, height, mip) for mip in range(first, last_mip(width, height) + 1))
    return sum(across * down for across, down in sizes)


def chain_words(width: int, height: int, texel_bytes: int, mapped: int) -> int:
    return -(-chain_texels(width, height, mapped + 1) * texel_bytes // 4)


def _area_means(rows: np.ndarray, count: int) -> np.ndarray:
    """Fewer rows, each the mean of an equal span. A row on the border of two spans is shared, so the mean is kept."""
    whole, part = np.divmod(np.arange(count) * len(rows), count)
    sums = np.add.reduceat(rows, whole, axis=0, dtype=np.float64)
    before = rows[whole] * (part / count)[:, None]  # what of a span's first row belongs to the span before
    sums -= before
    sums[:-1] += before[1:]
    return sums * (count / len(rows))


@dataclass(frozen=True)
class Cutout:
    """An image that is drawn where its alpha is at least `cutoff`, which is this `share` of it.

    Means of thin parts fall under the cutoff, so grass would thin with distance. Each mip's alpha is bent to undo that.
    """

    cutoff: int
    share: float

    def pivot(self, alpha: np.ndarray) -> int:
        """The alpha that the share of this mip reaches; of several, the nearest to the cutoff."""
        counts = np.bincount(alpha.ravel(), minlength=np.iinfo(alpha.dtype).max + 1)
        misses = abs(counts[::-1].cumsum()[::-1][1:] / alpha.size - self.share)
        best = 1 + np.flatnonzero(misses == misses.min())
        return int(best[abs(best - self.cutoff).argmin()])

    def bent(self, alpha: np.ndarray) -> np.ndarray:
        pivot, peak, wide = self.pivot(alpha), np.iinfo(alpha.dtype).max, alpha.astype(np.int64)
        above = self.cutoff + (wide - pivot) * (peak - self.cutoff) // max(peak - pivot, 1)
        return np.where(wide < pivot, wide * self.cutoff // pivot, np.where(wide == peak, peak, above))


def build_chain(pixels: np.ndarray, mapped: int, coverage: bool, is_srgb: bool, cutout: Cutout | None) -> np.ndarray:
    """The words of the mips after the mapped ones: area means, with colour weighed by alpha if that is coverage."""
    height, width, channels = pixels.shape
    colours, peak = 3 if channels > 2 else 1, np.iinfo(pixels.dtype).max
    weighed, knots = coverage and channels > colours, np.linspace(0, peak, len(SRGB_CURVE))
    planes = [pixels[..., c] for c in range(channels)]
    if is_srgb:
        light = np.interp(np.arange(peak + 1), knots, SRGB_CURVE).astype(np.float32)
        planes[:colours] = [light[plane] for plane in planes[:colours]]
    if weighed:
        weights = pixels[..., -1].astype(np.float32)
        planes[:colours] = [plane * weights for plane in planes[:colours]]
    chain = [np.zeros(0, pixels.dtype)]
    for mip in range(mapped + 1, last_mip(width, height) + 1):
        across, down = mip_size(width, height, mip)
        planes = [_area_means(_area_means(plane, down).T, across).T for plane in planes]
        texels = np.dstack(planes)
        if weighed:
            texels[..., :-1] /= np.maximum(texels[..., -1:], 1e-6)
        if is_srgb:
            texels[..., :colours] = np.interp(texels[..., :colours], SRGB_CURVE, knots)
        samples = np.rint(texels).astype(pixels.dtype)
        if cutout:
            samples[..., -1] = cutout.bent(samples[..., -1])
        chain.append(samples.ravel())
    return as_words(np.concatenate(chain))
