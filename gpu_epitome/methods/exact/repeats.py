"""Exact repeats of the blocks of one size, anywhere on a canvas and in any orientation (exact/hash.c)."""

from dataclasses import dataclass

import numpy as np

from ...search.canvas import Canvas

_RUN = 64
_NOWHERE = 0xFFFFFFFF
_ODD = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Repeats:
    """Blocks fall into kinds: those that are equal but for orientation. Each kind has a few places to be drawn from.

    A block that the image's edge cuts short is the far end of a whole window, moved inwards.
    """

    size: int
    image: np.ndarray  # [block]
    cell: np.ndarray  # [block]: column and row in the image's grid
    skipped: np.ndarray  # [block]: columns and rows of its window that come before it
    visible: np.ndarray  # [block]: width and height
    hashes: np.ndarray  # [block][orientation]
    kind: np.ndarray  # [block]
    first: np.ndarray  # [kind]: its first block
    flat: np.ndarray  # [kind]
    windows: np.ndarray  # [kind][option]: corners; option 0 is the first block's own
    window_hashes: np.ndarray  # [kind][option]

    def orientations(self, blocks: np.ndarray, options: np.ndarray) -> np.ndarray:
        return (self.hashes[blocks] == self.window_hashes[self.kind[blocks], options][:, None]).argmax(axis=1)

    def footprints(self, kinds: np.ndarray, options: np.ndarray) -> np.ndarray:
        """(x, y, width, height) of the texels that each kind would read."""
        blocks = self.first[kinds]
        # A flat block reads one spot: a texel, or the middle of four.
        extent = np.where(self.flat[kinds, None], 2 - self.size % 2, self.visible[blocks])
        start, turned = self.skipped[blocks], self.orientations(blocks, options)[:, None]
        start = np.where(turned >> np.arange(2) & 1, self.size - start - extent, start)
        start, extent = (np.where(turned & 4, pair[:, ::-1], pair) for pair in (start, extent))
        return np.concatenate([self.windows[kinds, options] + start, extent], axis=1)


def _grid(canvas: Canvas, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each block's image, its column and row, and the image's size."""
    sizes = np.array([member.size for member in canvas.group.members], np.int32)
    cells = [np.indices(-(-extent[::-1] // size), np.int32).reshape(2, -1).T[:, ::-1] for extent in sizes]
    image = np.repeat(np.arange(len(sizes), dtype=np.int32), [len(c) for c in cells])
    return image, np.concatenate(cells), sizes[image]


def _scan(canvas: Canvas, size: int, keys: np.ndarray) -> np.ndarray:
    """uint32[key][2]: the first and the last window with each of the sorted hashes, or _NOWHERE for the first."""
    device, width = canvas.device, canvas.width
    program = device.program("methods/exact/hash", **canvas.constants)
    shift = 64 - min(len(keys).bit_length() + 1, 26)
    counts = np.bincount((keys >> np.uint64(shift)).astype(np.int64), minlength=1 << (64 - shift))
    table = device.upload(keys), device.upload(np.concatenate([[0], counts.cumsum()]), np.int32), shift
    places = device.upload(np.full((len(keys), 2), _NOWHERE, np.uint32))

    def band(top: int, bottom: int) -> None:
        rows = device.empty((bottom - top + size - 1, width), np.uint64)
        runs = (width - size) // _RUN + 1
        program.hash_rows(
            rows.shape[0] * runs,
            canvas=canvas.texels,
            width=width,
            top=top,
            size=size,
            run=_RUN,
            rows=rows,
            cost=40 * _RUN + 20 * size,
        )
        items = (width - size + 1) * -(-(bottom - top) // _RUN)
        program.find_windows(items, rows, width, top, bottom - top, size, _RUN, *table, places, cost=80 * _RUN + size)

    if width >= size:
        device.in_batches(canvas.height - size + 1, 64 * width, band)
    return device.download(places) ^ np.array([0, _NOWHERE], np.uint32)


def find_repeats(canvas: Canvas, size: int) -> Repeats:
    device = canvas.device
    image, cell, extent = _grid(canvas, size)
    start = np.minimum(cell * size, np.maximum(extent - size, 0))
    skipped, visible = cell * size - start, np.minimum(extent - cell * size, size)
    corners, count = start + canvas.corners[image], len(image)
    buffers = device.empty((count, 8), np.uint64), device.empty(count, np.uint64), device.empty(count, np.uint8)
    blocks = device.upload(np.concatenate([corners, skipped], axis=1), np.int32)
    device.program("methods/exact/hash", **canvas.constants).hash_blocks(
        count, canvas.texels, canvas.width, canvas.height, blocks, size, *buffers, cost=40 * size**2
    )
    hashes, colours, flat = map(device.download, buffers)
    flat = (flat > 0) & (visible >= 2 - size % 2).all(axis=1)

    # A cut block shares only with blocks cut alike, so that one footprint serves them all.
    cut = (np.concatenate([skipped, size - visible], axis=1) @ (1024 ** np.arange(4))).astype(np.uint64)
    key = np.where(flat, colours * _ODD, np.where(cut > 0, hashes[:, 0] + cut * _ODD, hashes.min(axis=1)))
    _, first, kind = np.unique(key, return_index=True, return_inverse=True)
    order = np.argsort(first)
    first, kind = first[order], np.argsort(order)[kind]

    windows, window_hashes = np.repeat(corners[first, None], 3, axis=1), np.repeat(hashes[first, :1], 3, axis=1)
    sought = np.flatnonzero(~flat[first])
    keys, where = np.unique(hashes[first[sought]], return_inverse=True)
    places = _scan(canvas, size, keys)[where.reshape(-1, 8)].astype(np.int64)
    found = np.flatnonzero((places[..., 0] != _NOWHERE).any(axis=1))
    for option, turned in ((1, places[found, :, 1].argmax(axis=1)), (2, places[found, :, 0].argmin(axis=1))):
        place = places[found, turned, 2 - option]
        real = places[found, turned, 0] != _NOWHERE
        kinds = sought[found[real]]
        windows[kinds, option] = np.stack([place % canvas.width, place // canvas.width], axis=1)[real]
        window_hashes[kinds, option] = hashes[first[kinds], turned[real]]
    return Repeats(size, image, cell, skipped, visible, hashes, kind, first, flat[first], windows, window_hashes)
