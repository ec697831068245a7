"""Least-squares refit of a page to the blocks that use it (kernels/refit.c)."""

import numpy as np

from ..search.matches import Layer
from ..search.tiles import Page
from .choose import Chooser

_SUMS = 6
_SWEEPS = 4
_DAMPING = 0.05


def refit(layer: Layer, chooser: Chooser, page: Page, weights: np.ndarray, stride: float) -> Page:
    """Change the page's texels in place. `weights` has one for each image; a `stride` of 1 goes to the optimum."""
    tiles, device = layer.tiles, layer.tiles.device
    program = device.program("refit", **tiles.group.constants(tiles.page_colours))
    width, height, planes = page.width, page.height, tiles.planes
    samples, copy_size = width * height * planes, ((height + 1) * width + 1) * planes * _SUMS
    sums = device.zeros((device.tally_copies, copy_size), np.int64)
    program.accumulate(
        tiles.count * 4**tiles.splits,
        *(tiles.pixels, tiles.weights, tiles.rim, chooser.tile_images, device.upload(weights, np.float32), tiles.side),
        *(
            tiles.splits,
            chooser.choices,
            layer.best,
            page.texels,
            width,
            height,
            layer.layout.pivot,
            int(tiles.group.coverage),
        ),
        sums,
        cost=200 * planes * (tiles.side >> tiles.splits) ** 2,
    )
    system, change = device.empty((samples, _SUMS), np.float32), device.zeros(samples, np.float32)
    program.fold(samples * _SUMS, sums, device.tally_copies, copy_size, system, cost=8)
    quarter = -(-width // 2) * -(-height // 2) * planes
    for step in range(4 * _SWEEPS):
        program.relax(quarter, system, page.texels, width, height, step % 4, _DAMPING, change, cost=40)
    program.apply(samples, change, stride, page.texels, cost=8)
    return tiles.page(page.texels, width, height)
