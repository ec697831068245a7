"""The fractal codec (Forssén and Johansson, 2000): an image as the fixed point of maps of itself.

Each block is described as a larger part of the same image, shrunken and turned, with a new contrast and mean. Applying
all those maps again and again leads from any start to one image, the attractor, so no pixels are stored (`attractor`).
`--method paper` uses a fixed grid of blocks (`grid`); `auto` uses a quadtree that is fitted to a budget (`search`,
`tree`).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from ...basics.params import Knobs
from ...basics.progress import part_of
from ...device import Device
from ...errors import InputError, OptionError, TargetError
from ...options import CodecOptions, one_of, whole
from ..base import Coded, Request, Shape, among
from .attractor import MOST_ITERATIONS, decoded
from .grid import LARGEST_BLOCK, SEARCHES, SMALLEST_BLOCK, Grid
from .search import encode_tree
from .tree import TreeCode

DEFAULT_BPP = 0.75
_ON_A_GRID = 128  # in a stream's first byte, beside the iterations
_SPARE_BYTES = 16  # for each image, on top of the default rate
_PAPER: Knobs = {
    "block": (16, partial(whole, least=SMALLEST_BLOCK, most=LARGEST_BLOCK)),
    "step": (0, partial(whole, least=0, most=LARGEST_BLOCK)),
    "grey": (4, among(2, 4)),
    "search": ("histograms", partial(one_of, allowed=SEARCHES)),
    "matches": (1, partial(whole, least=1, most=64)),
}


def knobs(method: str) -> Knobs:
    return _PAPER if method == "paper" else {}


def _grid(options: CodecOptions, params: Mapping[str, Any]) -> Grid:
    block, least = params["block"], (params["block"] + 1) // 2
    if options.bpp is not None:
        raise OptionError("the paper's bits follow from its block, step and grey, so it takes no bpp")
    return Grid(params["search"], block, whole("step", params["step"] or least, least, block), params["grey"])


def encode(request: Request) -> Coded:
    device, images, options, params = request.device, request.images, request.options, request.params
    grid, bpp = _grid(options, params) if options.method == "paper" else None, options.bpp or DEFAULT_BPP
    areas, streams = [image.shape[0] * image.shape[1] for image in images], dict[int, bytes]()
    total = waiting = sum(areas)
    # The default is a rate for the blocks, so that the container cannot put it out of a tiny image's reach.
    left = math.floor(bpp * total / 8) + (-request.overhead if options.bpp else _SPARE_BYTES * len(images))
    for n in sorted(range(len(images)), key=areas.__getitem__):  # what the small ones overspend, the large ones save
        own = part_of(request.report, total - waiting, total, areas[n])
        if grid:
            data, iterations = grid.encode(device, images[n], params["matches"], own)
        else:
            data, iterations = encode_tree(device, images[n], left * areas[n] // waiting - 1, own)
        streams[n] = bytes([iterations + (_ON_A_GRID if grid else 0)]) + data
        left, waiting = left - len(streams[n]), waiting - areas[n]
    if options.bpp and left < 0:
        nearest = math.ceil(8000 * (request.overhead + sum(map(len, streams.values()))) / total) / 1000
        raise TargetError(f"{bpp:g} bits per pixel cannot be met; the nearest that can is {nearest:g}")
    return Coded([[streams[n]] for n in range(len(images))])


def _header(stream: bytes) -> tuple[Grid | None, int]:
    if not stream or stream[0] % _ON_A_GRID > MOST_ITERATIONS:
        raise InputError("the file is damaged: a fractal stream has an impossible header")
    return Grid.read(stream[1:]) if stream[0] >= _ON_A_GRID else None, stream[0] % _ON_A_GRID


def decode(device: Device, shared: bytes, streams: Sequence[bytes], shape: Shape, scale: float) -> np.ndarray:
    (grid, iterations), data = _header(streams[0]), streams[0][1:]
    return decoded(device, grid.maps(data, shape) if grid else TreeCode.read(data, shape).maps(), iterations, scale)


def settings(shared: bytes, streams: Sequence[bytes]) -> dict[str, Any]:
    grid, iterations = _header(streams[0])
    own = {"method": "paper"} | asdict(grid) if grid else {"method": "auto"}
    return own | {"iterations": iterations}
