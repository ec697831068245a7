"""The offsets, scales and turns at which a page is searched.

A probe is a patch's geometry relative to the corner of a cell; a search tries every probe in every cell. A lattice of
all affine maps would be far too large, so `scattered_probes` samples them with a low-discrepancy sequence, and leaves
the rest of the way to KLT.
"""

import numpy as np

# Steps of an additive sequence that fills six dimensions evenly: powers of the root of x^7 = x + 1.
_STEPS = 1.1127756842787055 ** -np.arange(1, 7)
_SCALES = (0.4, 1.0)  # texels per pixel
_PLAIN_SHARE, _UPRIGHT_SHARE = 0.2, 0.5  # of the probes: plain copies, and all that are not turned
_LARGEST_STRETCH = 1.3  # of one axis, and the inverse for the other


def scattered_probes(count: int, cell: int, size: int, draw: int) -> np.ndarray:
    """(count, 6): x, y and a matrix in a cell, for blocks of `size`. Each `draw` gives others, so rounds add up."""
    numbers = np.arange(draw * count, (draw + 1) * count)
    x, y, kind, scale, angle, stretch = (numbers[:, None] * _STEPS % 1).T
    x, y = x * cell - 0.5, y * cell - 0.5
    plain, upright = kind < _PLAIN_SHARE, kind < _UPRIGHT_SHARE
    scale = np.where(plain, 1, _SCALES[0] * (_SCALES[1] / _SCALES[0]) ** scale)
    stretch = np.where(plain, 1, _LARGEST_STRETCH ** (2 * stretch - 1))
    angle = np.where(upright, 0, angle * np.pi / 2)  # the search itself tries quarter turns and mirrors
    # A plain copy is sharpest on whole texels.
    x, y = (np.where(plain, np.floor(at + 0.5) + (size - 1) / 2 % 1, at) for at in (x, y))
    wide, tall, cos, sin = scale * stretch, scale / stretch, np.cos(angle), np.sin(angle)
    return np.stack([x, y, wide * cos, -wide * sin, tall * sin, tall * cos], axis=1)


def shifted_probes(cell: int, size: int) -> np.ndarray:
    """Plain copies at every whole texel of a cell."""
    y, x = np.indices((cell, cell)).reshape(2, -1) + (size - 1) / 2 % 1
    return np.column_stack([x, y, np.tile([1, 0, 0, 1], (cell * cell, 1))])


def similarity(scale: float, angle: float) -> tuple[float, float, float, float]:
    """The matrix, by rows, of a scale and a turn."""
    cosine, sine = scale * np.cos(angle), scale * np.sin(angle)
    return cosine, -sine, sine, cosine
