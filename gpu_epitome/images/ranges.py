"""PSNR is against the peak of the samples' type, which flatters an image that uses little of it."""

import math
from collections.abc import Sequence

import numpy as np

from ..options import DEFAULT_PSNR
from .picture import Picture

# The widest span that gets a note, by the type's peak. PSNR flatters by 6 dB at half the range, which in 8 bits is
# usual for a dull photograph; so there the note waits for 12.
_NARROW = {255: 255 // 4, 65535: 65535 // 2}
_HOT_SHARE, _FEW_HOT = 1e-3, 8  # of the pixels at each end of the range: this share, or in a small image so many
_RANGE_PIXELS = 1 << 18  # a larger image's range is that of some of its rows


def _values(picture: Picture) -> np.ndarray:
    """All its channels but alpha."""
    return picture.pixels if picture.channels % 2 or picture.has_bands else picture.pixels[..., :-1]


def used_span(picture: Picture) -> int:
    """From its least value to its greatest, leaving out a few hot and dead pixels, and holes marked 0 or the peak."""
    values = _values(picture)
    values = values[:: max(1, values.shape[0] * values.shape[1] // _RANGE_PIXELS)]
    known = values[(values > 0) & (values < np.iinfo(values.dtype).max)]
    if not known.size:
        return 0
    outliers = min(max(int(_HOT_SHARE * known.size), _FEW_HOT * values.shape[2]), known.size // 50)
    least, most = np.partition(known, ends := [outliers, known.size - 1 - outliers])[ends]
    return int(most) - int(least)


def _narrow_range(picture: Picture) -> tuple[int, int] | None:
    pixels, peak = picture.pixels, int(np.iinfo(picture.pixels.dtype).max)
    values = _values(picture)
    least, most = int(values.min()), int(values.max())
    if most - least > _NARROW[peak] and pixels.itemsize > 1:  # heights and depths mark holes with 0 or the peak
        known = (values > 0) & (values < peak)
        least, most = int(values.min(where=known, initial=peak)), int(values.max(where=known, initial=0))
    return (least, most) if 0 < most - least <= _NARROW[peak] else None


def range_notes(pictures: Sequence[Picture], psnrs: Sequence[float]) -> list[str]:
    """For each file of a narrow range: how its worst frame fares within that, and how to aim at it."""
    worst: dict[str, tuple[float, str]] = {}
    for picture, psnr in zip(pictures, psnrs):
        if math.isinf(psnr) or picture.psnr or not (found := _narrow_range(picture)):
            continue
        (least, most), peak = found, np.iinfo(picture.pixels.dtype).max
        flattery = 20 * math.log10(peak / (most - least))
        within = psnr - flattery
        note = f"its values fill only the range {least} to {most} of {peak}; within it the PSNR is {within:.1f} dB"
        if within < DEFAULT_PSNR:
            note += f", and --psnr {math.ceil(10 * (DEFAULT_PSNR + flattery)) / 10:g} makes that {DEFAULT_PSNR:g}"
        worst[picture.label] = min(worst.get(picture.label, (math.inf, "")), (within, note))
    return [f"{label}: {note}" for label, (_, note) in worst.items()]
