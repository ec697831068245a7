"""Copies within a device (kernels/device/copy.c)."""

import numpy as np

from .base import Device
from .buffer import Buffer


def copy_rectangle(device: Device, image: Buffer, rows: slice, columns: slice) -> Buffer:
    """Of [y][x]..., cut short by its edges. The whole of it is not copied."""
    height, width, *rest = image.shape
    top, bottom, _ = rows.indices(height)
    left, right, _ = columns.indices(width)
    if (bottom - top, right - left) == (height, width):
        return image
    part, pixel_bytes = device.empty((bottom - top, right - left, *rest), image.dtype), image.nbytes // (height * width)
    row_bytes = (right - left) * pixel_bytes
    run = 4 if device.lanes == 1 else row_bytes
    device.program("device/copy").copy_rectangle(
        (bottom - top) * -(-row_bytes // run),
        source=image,
        first=(top * width + left) * pixel_bytes,
        source_row_bytes=width * pixel_bytes,
        row_bytes=row_bytes,
        run=run,
        target=part,
        cost=30 + 3 * run,
    )
    return part


def scatter_rows(device: Device, source: Buffer, rows: Buffer, target: Buffer) -> None:
    """`target[rows] = source`, for rows of whole words."""
    words = source.nbytes // 4
    device.program("device/copy").scatter_rows(
        words, source=source, rows=rows, row_words=words // source.shape[0], target=target, cost=30
    )


def add_copies(device: Device, sums: Buffer, total: Buffer | None = None) -> Buffer:
    """Add int64[copies][n] up, into `total` if one is given."""
    copies, size = sums.shape
    total = total or device.zeros((1, size), np.int64)
    device.program("device/copy").add_copies(
        size, sums=sums, copies=copies, copy_size=size, total=total, cost=5 * copies
    )
    return total
