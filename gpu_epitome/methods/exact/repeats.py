"""Exact repeats of the blocks of one size, at any shift and in any orientation (kernels/methods/exact/hash.c).

Each block is hashed in its eight orientations, and blocks with the same least hash have one *pattern*. A rolling hash
then visits every window of the canvas, a window being a block-sized square at any texel, and looks it up among the
patterns' hashes. So the time is linear in the pixels, whatever the block's size. Only a pattern's first and last window
are kept: patterns that are neighbours in one repeat tend to be neighbours there too, and so to share cells.
"""

from dataclasses import dataclass

import numpy as np

from ...factoring.layout import ORIENTATIONS
from ...search.canvas import Canvas

OWN, LAST, FIRST = range(3)  # a pattern's options: its first block's own window, and the last and the first equal one
_MIRRORS, _TRANSPOSE = np.array([1, 2]), 4  # the bits of an orientation
_RUN = 64  # windows that one item rolls its hash over; more spreads the cost of starting, but makes fewer items
_MOST_DIRECTORY_BITS = 26
_NOWHERE = 0xFFFFFFFF
_ODD = np.uint64(0x9E3779B97F4A7C15)  # spreads a small number over all the bits of a key


@dataclass(frozen=True)
class Repeats:
    """Blocks that are equal but for orientation have one pattern. Each pattern has a few places to be drawn from.

    A block that the image's edge cuts short is the far end of a whole window, moved inwards.
    """

    size: int
    image: np.ndarray  # [block]
    position: np.ndarray  # [block]: column and row in the image's grid
    skipped: np.ndarray  # [block]: columns and rows of its window that come before it
    visible: np.ndarray  # [block]: width and height
    hashes: np.ndarray  # [block][orientation]
    pattern: np.ndarray  # [block]
    first: np.ndarray  # [pattern]: its first block
    flat: np.ndarray  # [pattern]: it has one colour
    windows: np.ndarray  # [pattern][option]: corners on the canvas
    window_hashes: np.ndarray  # [pattern][option]

    def orientations(self, blocks: np.ndarray, options: np.ndarray) -> np.ndarray:
        """The orientation in which each block equals the window of its option."""
        return (self.hashes[blocks] == self.window_hashes[self.pattern[blocks], options][:, None]).argmax(axis=1)

    def footprints(self, patterns: np.ndarray, options: np.ndarray) -> np.ndarray:
        """(x, y, width, height) of the texels that each pattern would read."""
        blocks = self.first[patterns]
        # A flat block reads one spot: a texel, or the middle of four.
        extent = np.where(self.flat[patterns, None], 2 - self.size % 2, self.visible[blocks])
        start, turned = self.skipped[blocks], self.orientations(blocks, options)[:, None]
        start = np.where(turned & _MIRRORS, self.size - start - extent, start)
        start, extent = (np.where(turned & _TRANSPOSE, pair[:, ::-1], pair) for pair in (start, extent))
        return np.concatenate([self.windows[patterns, options] + start, extent], axis=1)


def _grid(canvas: Canvas, size: int) -> tuple[np.ndarray, ...]:
    """Each block's `image`, `position`, `skipped` and `visible`, and the corner of its window on the canvas."""
    sizes = np.array([member.size for member in canvas.group.members], np.int32)
    positions = [np.indices(-(-extent[::-1] // size), np.int32).reshape(2, -1).T[:, ::-1] for extent in sizes]
    image = np.repeat(np.arange(len(sizes), dtype=np.int32), [len(own) for own in positions])
    position, extent = np.concatenate(positions), sizes[image]
    start = np.minimum(position * size, np.maximum(extent - size, 0))
    skipped, visible = position * size - start, np.minimum(extent - position * size, size)
    return image, position, skipped, visible, start + canvas.corners[image]


def _hash_blocks(
    canvas: Canvas, size: int, corners: np.ndarray, skipped: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each block's hashes, its first texel's bits, and whether all its texels are that."""
    device, count = canvas.device, len(corners)
    hashes, colours = device.empty((count, len(ORIENTATIONS)), np.uint64), device.empty(count, np.uint64)
    flat = device.empty(count, np.uint8)
    device.program("methods/exact/hash", **canvas.constants).hash_blocks(
        count,
        canvas=canvas.texels,
        width=canvas.width,
        height=canvas.height,
        blocks=device.upload(np.concatenate([corners, skipped], axis=1), np.int32),
        size=size,
        hashes=hashes,
        colours=colours,
        flat=flat,
        cost=40 * size**2,
    )
    return device.download(hashes), device.download(colours), device.download(flat) > 0


def _scan(canvas: Canvas, size: int, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last window with each of the sorted hashes, as y * width + x; or _NOWHERE and 0."""
    device, width = canvas.device, canvas.width
    program = device.program("methods/exact/hash", **canvas.constants)
    bits = min(len(keys).bit_length() + 1, _MOST_DIRECTORY_BITS)  # so that most look-ups meet no key
    counts = np.bincount((keys >> np.uint64(64 - bits)).astype(np.int64), minlength=1 << bits)
    directory = device.upload(np.concatenate([[0], counts.cumsum()]), np.int32)
    sorted_keys, places = device.upload(keys), device.upload(np.full((len(keys), 2), _NOWHERE, np.uint32))

    def scan_band(top: int, bottom: int) -> None:
        rows = device.empty((bottom - top + size - 1, width), np.uint64)
        runs = (width - size) // _RUN + 1
        band = {"rows": rows, "width": width, "top": top, "size": size, "run": _RUN}
        program.hash_rows(rows.shape[0] * runs, canvas=canvas.texels, **band, cost=40 * _RUN + 20 * size)
        program.find_windows(
            (width - size + 1) * -(-(bottom - top) // _RUN),
            **band,
            count=bottom - top,
            keys=sorted_keys,
            directory=directory,
            shift=64 - bits,
            places=places,
            cost=80 * _RUN + size,
        )

    if width >= size:
        device.in_pieces(canvas.height - size + 1, 64 * width, scan_band)
    first, not_last = device.download(places).T
    return first.astype(np.int64), (~not_last).astype(np.int64)


def _patterns(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block's pattern, and each pattern's first block. Patterns are numbered as they first occur."""
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[pattern], first[order]


def _options(
    canvas: Canvas, size: int, corners: np.ndarray, hashes: np.ndarray, flat: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pattern's windows and their hashes, given its first block. An option that is not found stays as OWN."""
    windows, window_hashes = np.repeat(corners[:, None], 3, axis=1), np.repeat(hashes[:, :1], 3, axis=1)
    sought = np.flatnonzero(~flat)
    keys, key_of = np.unique(hashes[sought], return_inverse=True)
    first, last = (places[key_of.reshape(-1, len(ORIENTATIONS))] for places in _scan(canvas, size, keys))
    each = np.arange(len(sought))
    for option, places, turned in ((LAST, last, last.argmax(axis=1)), (FIRST, first, first.argmin(axis=1))):
        found = first[each, turned] != _NOWHERE
        patterns = sought[found]
        y, x = np.divmod(places[each, turned][found], canvas.width)
        windows[patterns, option] = np.column_stack([x, y])
        window_hashes[patterns, option] = hashes[patterns, turned[found]]
    return windows, window_hashes


def find_repeats(canvas: Canvas, size: int) -> Repeats:
    image, position, skipped, visible, corners = _grid(canvas, size)
    hashes, colours, flat = _hash_blocks(canvas, size, corners, skipped)
    flat &= (visible >= 2 - size % 2).all(axis=1)  # there must be room for the spot that it reads

    # A cut block shares only with blocks cut alike, so that one footprint serves them all.
    cut = (np.concatenate([skipped, size - visible], axis=1) @ (1024 ** np.arange(4))).astype(np.uint64)
    keys = np.where(cut > 0, hashes[:, 0] + cut * _ODD, hashes.min(axis=1))
    pattern, first = _patterns(np.where(flat, colours * _ODD, keys))
    windows, window_hashes = _options(canvas, size, corners[first], hashes[first], flat[first])
    return Repeats(size, image, position, skipped, visible, hashes, pattern, first, flat[first], windows, window_hashes)


def find_in_sheet(canvas: Canvas, size: int, sheet: Canvas) -> tuple[Repeats, np.ndarray]:
    """Each block as a pattern of its own, whose one option is its first window in `sheet`; and whether it has one."""
    image, position, skipped, visible, corners = _grid(canvas, size)
    hashes, _, _ = _hash_blocks(canvas, size, corners, skipped)
    keys, key_of = np.unique(hashes, return_inverse=True)
    places = _scan(sheet, size, keys)[0][key_of.reshape(hashes.shape)]
    blocks, turned = np.arange(len(image)), places.argmin(axis=1)
    found = places[blocks, turned] != _NOWHERE
    y, x = np.divmod(places[blocks, turned] * found, sheet.width)
    windows, window_hashes = np.column_stack([x, y])[:, None], hashes[blocks, turned, None]
    flat = np.zeros(len(blocks), bool)
    return Repeats(size, image, position, skipped, visible, hashes, blocks, blocks, flat, windows, window_hashes), found
