"""Least-squares refit of a page to the blocks that use it (kernels/refit.c)."""

import numpy as np

from ..device import Buffer, Program
from ..search.matches import Layer
from ..search.tiles import Page, Tiles
from .choose import Chooser

_SUMS = 6
_SWEEPS = 4
_DAMPING = 0.05


def _program(tiles: Tiles) -> Program:
    return tiles.device.program("refit", **tiles.group.constants(tiles.page_colours))


def equations(layer: Layer, chooser: Chooser, page: Page, weights: np.ndarray) -> Buffer:
    """The normal equations, which add up over parts of an input. `weights` has one for each image."""
    tiles, device, program = layer.tiles, layer.tiles.device, _program(layer.tiles)
    width, height, planes = page.width, page.height, tiles.planes
    samples, copy_size = width * height * planes, ((height + 1) * width + 1) * planes * _SUMS
    sums, system = device.zeros((device.tally_copies, copy_size), np.int64), device.empty((samples, _SUMS), np.float32)
    program.accumulate(
        tiles.count * 4**tiles.splits,
        *(tiles.pixels, tiles.weights, tiles.rim, chooser.tile_images, device.upload(weights, np.float32), tiles.side),
        *(tiles.splits, chooser.choices, layer.best, page.texels, width, height, layer.layout.pivot),
        *(int(tiles.group.coverage), sums),
        cost=200 * planes * (tiles.side >> tiles.splits) ** 2,
    )
    program.fold(samples * _SUMS, sums, device.tally_copies, copy_size, system, cost=8)
    return system


def refit(tiles: Tiles, system: Buffer, page: Page, stride: float, first_row: int = 0) -> Page:
    """Change the page's texels from `first_row` on, in place. A `stride` of 1 goes to the optimum."""
    program, width, height = _program(tiles), page.width, page.height
    change, quarter = tiles.device.zeros(system.shape[0], np.float32), -(-width // 2) * -(-height // 2) * tiles.planes
    for step in range(4 * _SWEEPS):
        program.relax(quarter, system, page.texels, width, height, first_row, step % 4, _DAMPING, change, cost=40)
    program.apply(system.shape[0], change, stride, page.texels, cost=8)
    return tiles.page(page.texels, width, height)
