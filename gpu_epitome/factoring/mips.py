"""Mip levels. The first ones come through the map; the rest are an ordinary chain, kept at the end of the map."""

import numpy as np
from PIL import Image

from .layout import Layout

MOST_MAPPED_LEVELS = 2


def last_level(width: int, height: int) -> int:
    return max(width, height).bit_length() - 1


def level_size(width: int, height: int, level: int) -> tuple[int, int]:
    return max(1, width >> level), max(1, height >> level)


def mapped_levels(layout: Layout | None) -> int:
    """The levels whose every texel lies within one block."""
    smallest = layout.tile >> layout.splits if layout else 1 << MOST_MAPPED_LEVELS
    return min((smallest & -smallest).bit_length() - 1, MOST_MAPPED_LEVELS)


def chain_texels(width: int, height: int, first: int) -> int:
    """Of the levels from `first` on."""
    sizes = (level_size(width, height, level) for level in range(first, last_level(width, height) + 1))
    return sum(across * down for across, down in sizes)


def chain_words(width: int, height: int, texel_bytes: int, mapped: int) -> int:
    return -(-chain_texels(width, height, mapped + 1) * texel_bytes // 4)


def build_chain(pixels: np.ndarray, mapped: int, coverage: bool) -> np.ndarray:
    """The words of the levels after the mapped ones: area means, with colour weighed by alpha if that is coverage."""
    height, width, channels = pixels.shape
    weighed = coverage and channels % 2 == 0
    weights = pixels[..., -1].astype(np.float32) if weighed else np.float32(1)
    planes = [
        Image.fromarray(pixels[..., c] * (weights if c < channels - 1 else np.float32(1))) for c in range(channels)
    ]
    data = b""
    for level in range(mapped + 1, last_level(width, height) + 1):
        planes = [plane.resize(level_size(width, height, level), Image.Resampling.BOX) for plane in planes]
        texels = np.dstack([np.asarray(plane) for plane in planes])
        if weighed:
            texels[..., :-1] /= np.maximum(texels[..., -1:], 1e-6)
        data += np.rint(texels).astype(pixels.dtype.newbyteorder("<")).tobytes()
    return np.frombuffer(data + bytes(-len(data) % 4), "<u4")
