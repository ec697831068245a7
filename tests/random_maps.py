"""Valid factorings with arbitrary values, which reach corners of the format that no encoder does."""

import numpy as np

from gpu_epitome.factoring.layout import FIELDS, Field, Layout, build_map, first_node, leaves_of
from gpu_epitome.factoring.model import Atlas, Contents, ImageInfo, Placed


def random_contents(seed, channels=3, planes=1, depth=8, premultiplied=False, wild=False):
    """`wild` takes every field to the ends of its allowed range."""
    random = np.random.default_rng(seed)
    splits = int(random.integers(4))
    tile = int(random.choice([1, 3, 4, 5, 8])) << splits
    width, height, page_width, page_height = map(int, random.integers(1, 70, 4))
    reach = [3, 256 * page_width, 256 * page_height, *[int(random.choice([2200, 5000]))] * 4, *[300] * 4, *[30000] * 4]
    if wild:
        reach = [1 << 24] + [1 << 29] * 2 + [1 << 15] * 4 + [1 << 12] * 4 + [1 << 18] * 4

    def field(name, most):
        bits = int(random.integers(0, 11))
        least = -most if wild or name not in ("page", "x", "y", "offset0") else -most // 8
        return (
            Field(bits, least, max(1, (most - least) // 2**bits))
            if bits
            else Field(0, int(random.integers(least, most)))
        )

    levels = tuple(tuple(map(field, FIELDS, reach)) for _ in range(splits + 1))
    layout = Layout(tile, 5, levels, int(random.integers(65536)), bool(random.integers(2)), bool(random.integers(2)))
    split = random.random((np.prod(layout.grid(width, height)), first_node(splits + 1))) < 0.6
    split[:, first_node(splits) :] = False
    leaves = leaves_of(split)
    entries = random.integers(0, 1 << 32, (leaves.sum(), layout.words), np.uint32)
    pages = random.integers(
        0, 1 << depth, (int(random.integers(1, 4)), page_height, page_width, planes), f"u{depth // 8}"
    )
    if layout.copies and not wild:
        entries[entries[:, 0] % 2 == 1, 1] %= np.uint32(pages.size // planes)
    atlas = Atlas(pages, build_map(layout, leaves, entries), layout, premultiplied)
    return Contents((Placed(ImageInfo("a", width, height, channels, depth), 0, 0),), (atlas,), {})
