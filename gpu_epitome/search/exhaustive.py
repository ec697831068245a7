"""Exhaustive block matching at whole pixels (kernels/match.c)."""

import numpy as np

from ..device import Device, padded

_BLOCK_MULTIPLE = 48  # the most blocks that one item takes
_SPARE_PIXELS = 16  # the last windows of a row are read, then dropped
_GPU_THREADS = 200_000


def best_matches(
    device: Device, image: np.ndarray, source: np.ndarray, size: int, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Both arrays are (height, width, channels), of one dtype; the source has at least k windows."""
    height, width, channels = source.shape
    blocks, rows = (image.shape[0] // size) * (image.shape[1] // size), height - size + 1
    xy, ssd = np.empty((blocks, k, 2), np.int32), np.empty((blocks, k), np.int64)
    program = device.program("match", SIZE=size, CHANNELS=channels, DEPTH=8 * source.itemsize)
    pixels, texels = device.upload(image), device.upload(source)
    deep = source.itemsize == 2
    per_item = 1 if deep else _BLOCK_MULTIPLE if device.lanes == 16 else device.lanes
    row_cost = width * size * size * channels * (2 if deep else 1.5 if device.lanes == 16 else 0.5)
    # Every slice fills its own lists from nothing, so there are only enough to share out and to keep launches short.
    wanted_items = _GPU_THREADS if device.is_gpu else 16
    slices = max(wanted_items * per_item // max(blocks, 1), int(8 * rows * row_cost / device.launch_budget))
    slices = min(max(slices, 1), rows)
    if not deep:
        words = device.empty(source.size + _SPARE_PIXELS * channels, np.uint32)
        row_energies = device.empty(height * width + _SPARE_PIXELS, np.int32)
        energies = device.empty(rows * width + _SPARE_PIXELS, np.int32)
        program.spread_words(words.shape[0], texels, source.size, words, cost=10)
        program.row_energies(row_energies.shape[0], texels, height * width, row_energies, cost=size * channels)
        program.window_energies(energies.shape[0], row_energies, width, energies, cost=2 * size)

    def batch(first: int, stop: int) -> None:
        count = stop - first
        stride = padded(count, _BLOCK_MULTIPLE)
        distances, places = (device.empty((slices, k, stride), dtype) for dtype in (np.int64, np.int32))
        program.clear(slices * k * stride, distances, cost=2)
        lists, cost = (width, rows, slices, k, distances, places), row_cost * rows / slices
        if deep:
            program.match_deep(slices * count, pixels, image.shape[1], first, count, stride, texels, *lists, cost=cost)
        else:
            packed = device.empty((size, -(-size * channels // 4), stride), np.int32)
            own = device.empty(stride, np.int32)
            program.pack_blocks(stride, pixels, image.shape[1], first, count, stride, packed, own, cost=16 * size**2)
            program.match(slices * stride // per_item, packed, own, stride, words, energies, *lists, cost=cost)
        found, errors = device.empty((count, k, 2), np.int32), device.empty((count, k), np.int64)
        program.merge(count, stride, slices, k, width, distances, places, found, errors, cost=20 * (slices + k))
        xy[first:stop], ssd[first:stop] = device.download(found), device.download(errors)

    device.in_batches(blocks, 12 * slices * k + 16 * k + size * size * channels, batch)
    return xy, ssd
