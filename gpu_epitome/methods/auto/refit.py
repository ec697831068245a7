"""Least-squares refit of a page to the blocks that use it (kernels/methods/auto/refit.c).

With the map fixed, a pixel is linear in the four texels that it blends, so the best page solves sparse normal
equations in which each texel meets only its neighbours. They are summed in integers, in any order, and relaxed in small
overlapping windows.
"""

import numpy as np

from ...device import Buffer, Program
from ...search.tiles import Page, Tiles
from . import tuning
from .choose import Chooser
from .layer import Layer

_SUMS = 6  # for each texel and plane: its own term, four links to neighbours, and the right-hand side
_CORE = 12  # the side of the square of texels that one team solves for
_WINDOW_FLOATS = 8 * 16 * 16  # its scratch


def _program(tiles: Tiles) -> Program:
    return tiles.device.program("methods/auto/refit", **tiles.group.constants(tiles.page_colours))


def overshoot_for(layer: Layer) -> float:
    """The stride of a refit that more rounds will follow."""
    return tuning.COMPRESSED_OVERSHOOT if layer.tiles.group.page_format else tuning.OVERSHOOT


def equations(layer: Layer, chooser: Chooser, page: Page, weights: np.ndarray) -> Buffer:
    """The normal equations as int64[copies][sums], which add up over the copies and over the parts of an input.

    `weights` has one for each image.
    """
    tiles, device = layer.tiles, layer.tiles.device
    size = ((page.height + 1) * page.width + 1) * tiles.planes * _SUMS
    sums = device.zeros((device.tally_copies, size), np.int64)
    pixels_each = 1 if device.lanes == 1 else (tiles.side >> tiles.splits) ** 2
    _program(tiles).accumulate(
        tiles.count * tiles.side**2 // pixels_each,
        **tiles.as_pixels,
        tile_images=chooser.tile_images,
        image_weights=None if (weights == 1).all() else device.upload(weights, np.float32),
        choices=chooser.choices,
        best=layer.best,
        **page.as_texels,
        pivot=layer.layout.pivot,
        coverage=tiles.group.coverage,
        sums=sums,
        cost=150 + 200 * tiles.planes * pixels_each,
    )
    return sums


def refit(
    tiles: Tiles, sums: Buffer, page: Page, relaxation: float, first_row: int = 0, earlier: Page | None = None
) -> Page:
    """A page whose texels from `first_row` on have moved. A `relaxation` of 1 goes to the optimum.

    Given the `earlier` page from which this one came, part of that step is taken again.
    """
    device, texels = tiles.device, tiles.blank_texels(page.width, page.height)

    def solve(first: int, stop: int) -> None:
        _program(tiles).relax(
            (stop - first) * device.widest_team,
            sums=sums,
            copies=sums.shape[0],
            **page.as_texels,
            first_row=first_row,
            sweeps=tuning.SWEEPS,
            damping=tuning.DAMPING,
            relaxation=relaxation,
            earlier=earlier and earlier.texels,
            momentum=tuning.MOMENTUM,
            first=first,
            scratch=device.empty((stop - first, _WINDOW_FLOATS), np.float32),
            refitted=texels,
            cost=60_000 / device.widest_team,
        )

    device.in_pieces(-(-page.width // _CORE) * -(-page.height // _CORE) * tiles.planes, 4 * _WINDOW_FLOATS, solve)
    return tiles.page(texels, page.width, page.height)
