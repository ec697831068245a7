"""Tells a mask from a picture, so that a PSNR target does not change its labels.

A mask has few colours, and most of its pixels equal their neighbours. With more than a few dozen colours, that is also
true of antialiased text and of a clean gradient. But most colours of text lie only along edges, where each of a mask's
fills a region; and a gradient moves in steps of 1, where a mask's neighbouring labels are unrelated.

A picture that is taken for a mask costs memory, and a mask that is taken for a picture loses data. So the thresholds
lean towards masks.
"""

import numpy as np

_GLANCE_ROWS, _LOOK_PIXELS = 16, 1 << 18  # a photograph is dismissed at a glance, and no image is read whole
_LEAST_FLAT = 0.4  # share of pixels that equal their right and lower neighbours; squares of 3 pixels have 0.44
_FEW_COLOURS = 48
_SOLID = 0.2  # a colour fills a region if this share of its pixels is flat
_LEAST_SOLID = 0.6  # share of the colours
_SMALL_STEP, _LEAST_JUMPS = 2, 0.2  # share of the steps between neighbours that must be larger than this


def _neighbours(pixels: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixels of about so many evenly spaced rows, those to their right, and those below them."""
    step = max(1, (len(pixels) - 1) // rows)
    above, below = pixels[:-1:step], pixels[1::step]
    return above[:, :-1], above[:, 1:], below[:, :-1]


def _resembles_a_mask(pixels: np.ndarray, rows: int, strictness: float) -> bool:
    """Judged on so many rows, with each least share times `strictness`."""
    here, right, below = _neighbours(pixels, rows)
    channels, same = range(pixels.shape[2]), (here == right) & (here == below)
    flat = np.logical_and.reduce([same[..., channel] for channel in channels])
    if flat.mean() < strictness * _LEAST_FLAT:
        return False
    packed = sum(here[..., channel].astype(np.uint64) << np.uint64(16 * channel) for channel in channels)
    _, colours, counts = np.unique(np.ravel(packed), return_inverse=True, return_counts=True)
    if len(counts) <= _FEW_COLOURS:
        return True
    if (np.bincount(colours, flat.ravel()) >= _SOLID * counts).mean() < strictness * _LEAST_SOLID:
        return False
    edges = here[~flat].astype(np.int32)
    steps = np.maximum(abs(edges - right[~flat]), abs(edges - below[~flat])).max(axis=1)
    return bool((steps > _SMALL_STEP).sum() >= strictness * _LEAST_JUMPS * len(steps))


def looks_like_a_mask(pixels: np.ndarray) -> bool:
    height, width, _ = pixels.shape
    if min(height, width) < 2 or not _resembles_a_mask(pixels, _GLANCE_ROWS, strictness=0.5):
        return False
    return _resembles_a_mask(pixels, max(_GLANCE_ROWS, _LOOK_PIXELS // width), strictness=1)
