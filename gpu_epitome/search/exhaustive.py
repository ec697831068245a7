"""Exhaustive block matching, at whole pixels or at parts of one.

Every block meets every window of the source. To give a device enough items, the source is divided into slices whose
lists are merged at the end; to keep launches short, each launch scans only a stretch of every slice (match.h).

A search at quarter pixels is one of the interpolated source, as 16 phases: copies of the source that are each shifted
by a part of a pixel. What the earlier phases have found bounds the search of the next.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ..device import WIDEST_LANES, Buffer, Device, padded

NO_MATCH = np.iinfo(np.int64).max  # as in match.h
_SPARE_PIXELS = 2 * WIDEST_LANES  # the last windows of a row are read, then dropped
_DENSE_GROUPS = 4  # as in match.c
_PRUNED_BLOCKS = 16  # as in match_pruned.c
_LEAST_WINDOWS = 16  # in a slice, for each place in its lists: with fewer, it does nothing but fill them
_ITEMS_PER_CPU_THREAD = 4  # so that all finish together; no more, since every slice fills its lists from nothing
_MOST_HEAD_WORDS = 2 + 32  # of a packed block before its samples: two energies, and its pairs of cells
_LIST_SLOT_BYTES, _RESULT_SLOT_BYTES = 12, 16  # a distance with a place, and with an x and a y
_DISTANCE, _CORNER, _PHASE = range(3)


def _most_block_words(size: int, channels: int) -> int:
    """A bound on BLOCK_WORDS in match_pruned.c, which holds samples in pairs. The other matchers pack tighter."""
    return _MOST_HEAD_WORDS + channels * size * -(-size // 2)


class _Matcher(ABC):
    """One kernel's view of the image and the source."""

    blocks_per_item: int
    step_cost: float  # instructions that an item spends on a step of windows

    def __init__(self, device: Device, image: np.ndarray, source: np.ndarray, size: int) -> None:
        self.device, self.size = device, size
        self.height, self.width, self.channels = source.shape
        self.step = max(device.lanes, 8)
        self.constants = {"SIZE": size, "CHANNELS": self.channels, "DEPTH": 8 * source.itemsize}
        self.program = device.program("search/match", **self.constants)
        self.image, self.source = device.upload(image), device.upload(source)
        self.prepare(products=self.step * size * size * self.channels)

    @abstractmethod
    def prepare(self, products: int) -> None:
        """Work on the source that serves all blocks. One block has this many `products` with a step of windows."""

    @abstractmethod
    def kernel(self, first: int, count: int, stride: int) -> Callable[..., None]:
        """For these blocks; it lacks only the items, the stretch to scan and the lists."""

    def window_energies(self) -> Buffer:
        device, pixels = self.device, self.width * self.height
        rows = device.empty(pixels + _SPARE_PIXELS, np.int32)
        energies = device.empty(pixels - (self.size - 1) * self.width + _SPARE_PIXELS, np.int32)
        self.program.row_energies(
            rows.shape[0], source=self.source, pixels=pixels, energies=rows, cost=4 * self.size * self.channels
        )
        self.program.window_energies(
            energies.shape[0], rows=rows, width=self.width, energies=energies, cost=2 * self.size
        )
        return energies


class _Dense(_Matcher):
    def prepare(self, products: int) -> None:
        self.blocks_per_item = _DENSE_GROUPS * self.device.lanes
        self.step_cost = 150 + 0.4 * _DENSE_GROUPS * products
        samples = self.source.nbytes
        self._words = self.device.empty(samples + _SPARE_PIXELS * self.channels, np.uint32)
        self.program.spread_words(self._words.shape[0], source=self.source, bytes=samples, words=self._words, cost=10)
        self._energies = self.window_energies()

    def kernel(self, first: int, count: int, stride: int) -> Callable[..., None]:
        blocks = self.device.empty((self.size, -(-self.size * self.channels // 4), stride), np.int32)
        own = self.device.empty(stride, np.int32)
        self.program.pack_blocks(
            stride,
            image=self.image,
            width=self.image.shape[1],
            first=first,
            count=count,
            stride=stride,
            blocks=blocks,
            energies=own,
            cost=16 * self.size**2,
        )
        return partial(
            self.program.match_dense, blocks=blocks, block_energies=own, words=self._words, energies=self._energies
        )


class _Pruned(_Matcher):
    blocks_per_item = _PRUNED_BLOCKS

    def prepare(self, products: int) -> None:
        device, pixels = self.device, self.width * self.height
        self.step_cost = 400 + 0.5 * _PRUNED_BLOCKS * products / device.lanes  # if a third are measured
        self._pruned = device.program("search/match_pruned", **self.constants)
        self._plane, self._energies = pixels + _SPARE_PIXELS + self.size, self.window_energies()
        self._pairs = device.empty((self.channels, self._plane), np.int32)
        self._cells = device.empty(self._plane, np.int32)
        self._cell_energies = device.empty(self._energies.shape, np.int32)
        self._pruned.widen_source(
            self._plane,
            source=self.source,
            width=self.width,
            pixels=pixels,
            plane=self._plane,
            pairs=self._pairs,
            cells=self._cells,
            cost=50 + self.size**2 / 4,
        )
        self._pruned.cell_energies(
            self._energies.shape[0], cells=self._cells, width=self.width, energies=self._cell_energies
        )

    def kernel(self, first: int, count: int, stride: int) -> Callable[..., None]:
        most_words = _most_block_words(self.size, self.channels)
        blocks = self.device.zeros(padded(count, _PRUNED_BLOCKS) * most_words, np.int32)
        self._pruned.widen_blocks(
            count, image=self.image, width=self.image.shape[1], first=first, blocks=blocks, cost=16 * self.size**2
        )
        return partial(
            self._pruned.match_pruned,
            blocks=blocks,
            count=count,
            pairs=self._pairs,
            plane=self._plane,
            energies=self._energies,
            cells=self._cells,
            window_cell_energies=self._cell_energies,
        )


class _Deep(_Matcher):
    blocks_per_item = 1

    def prepare(self, products: int) -> None:
        self.step_cost = 50 + 3 * products

    def kernel(self, first: int, count: int, stride: int) -> Callable[..., None]:
        return partial(
            self.program.match_deep,
            image=self.image,
            image_width=self.image.shape[1],
            first=first,
            count=count,
            source=self.source,
        )


def _step_words(allowed: np.ndarray, step: int) -> np.ndarray:
    """A word for each step, with a bit for each of its windows."""
    steps = np.pad(allowed, ((0, 0), (0, -allowed.shape[1] % step)))
    return np.packbits(steps, axis=1, bitorder="little").view(f"<u{step // 8}").astype(np.uint32)


def _best_of_some(
    matcher: _Matcher, first: int, count: int, k: int, slices: int, allowed: Buffer | None, bounds: np.ndarray | None
) -> tuple[Buffer, Buffer]:
    device, size, width = matcher.device, matcher.size, matcher.width
    steps = (matcher.height - size + 1) * ((width - size) // matcher.step + 1)
    slice_steps = -(-steps // slices)
    slices, stride = -(-steps // slice_steps), padded(count, matcher.blocks_per_item)
    shape = slices, k, stride
    lists = {"distances": device.empty(shape, np.int64), "places": device.empty(shape, np.int32)}
    own_bounds = None if bounds is None else device.upload(np.pad(bounds[first : first + count], (0, stride - count)))
    matcher.program.clear(slices * k * stride, **lists, bounds=own_bounds, stride=stride, cost=8)

    kernel, items = matcher.kernel(first, count, stride), slices * stride // matcher.blocks_per_item
    scan = device.upload([width, steps, slice_steps, k, stride], np.int32)
    for start, stop in device.stretches(items, slice_steps, matcher.step_cost):
        cost = (stop - start) * matcher.step_cost
        kernel(items, **lists, allowed=allowed, scan=scan, from_step=start, to_step=stop, cost=cost)

    xy, ssd = device.empty((count, k, 2), np.int32), device.empty((count, k), np.int64)
    cost = 20 * (slices + k)
    matcher.program.merge(count, **lists, stride=stride, slices=slices, k=k, width=width, xy=xy, ssd=ssd, cost=cost)
    return xy, ssd


def best_matches(
    device: Device,
    image: np.ndarray,
    source: np.ndarray,
    size: int,
    k: int,
    prune: bool | None = None,
    *,
    allowed: np.ndarray | None = None,
    bounds: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Both arrays are (height, width, channels), of one dtype.

    Only the `allowed` windows, bool[y][x], can match, and only at distances under their block's `bounds`. Where that
    leaves fewer than k, the rest of the list has the bound, or NO_MATCH, as its distance, and the place (0, 0).

    By default a CPU prunes, and a GPU, whose threads would have to wait for each other, does not.
    """
    blocks = (image.shape[0] // size) * (image.shape[1] // size)
    xy, ssd = np.empty((blocks, k, 2), np.int32), np.empty((blocks, k), np.int64)
    if prune is None:
        prune = not device.is_gpu
    for_bytes = _Pruned if prune else _Dense
    matcher = (_Deep if source.itemsize == 2 else for_bytes)(device, image, source, size)
    list_bytes = _LIST_SLOT_BYTES * k
    block_bytes = _RESULT_SLOT_BYTES * k + 4 * _most_block_words(size, source.shape[2])
    wanted_lists = device.filling_items * (1 if device.is_gpu else _ITEMS_PER_CPU_THREAD) * matcher.blocks_per_item

    at_once = max(1, min(blocks, device.memory // (list_bytes + block_bytes)))
    slices = -(-min(wanted_lists, device.memory // list_bytes) // padded(at_once, matcher.blocks_per_item))
    slices = max(1, min(slices, source.shape[0] * source.shape[1] // (_LEAST_WINDOWS * k)))

    words = None if allowed is None else device.upload(_step_words(allowed, matcher.step))

    def match(first: int, stop: int) -> None:
        found, errors = _best_of_some(matcher, first, stop - first, k, slices, words, bounds)
        xy[first:stop], ssd[first:stop] = device.download(found), device.download(errors)

    device.in_pieces(blocks, list_bytes + block_bytes, match)
    return xy, ssd


def shifted_bilinearly(device: Device, size: int, source: np.ndarray, right: int, down: int) -> np.ndarray:
    """The phase that lies (right, down) 256ths of a pixel on. `size` only picks a program that the search shares."""
    height, width, channels = source.shape
    shifted = device.empty(source.shape, source.dtype)
    device.program("search/match", SIZE=size, CHANNELS=channels, DEPTH=8 * source.itemsize).shift_source(
        source.size, source=device.upload(source), width=width, height=height, right=right, down=down, shifted=shifted
    )
    return device.download(shifted)


def _best_corners(lists: np.ndarray, k: int) -> np.ndarray:
    """Of int[distance, corner, phase][block][slot], each block's k best slots with different corners."""
    lists = np.take_along_axis(lists, np.lexsort(lists[:_PHASE])[None], axis=2)  # by corner, the best first
    distances, corners, _ = lists
    distances[np.diff(corners, prepend=-1) == 0] = NO_MATCH
    return np.take_along_axis(lists, distances.argsort(kind="stable")[None, :, :k], axis=2)


def best_in_phases(
    device: Device, image: np.ndarray, phases: Iterable[tuple[np.ndarray, np.ndarray]], size: int, k: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each block and slot: the corner, the phase's number, and the distance or NO_MATCH.

    A phase is a source and its allowed windows. The first k slots have the best corners, each in its best phase, so
    that one good place does not fill a list. If there are several phases, k more have the best of the first alone,
    which read fewer pixels; a match that is in both counts only there.
    """
    best: np.ndarray | None = None  # int[distance, corner, phase][block][slot]
    first = best
    for number, (source, allowed) in enumerate(phases):
        width, bounds = source.shape[1], None if best is None else best[_DISTANCE, :, -1]
        xy, distances = best_matches(device, image, source, size, k, allowed=allowed, bounds=bounds)
        if bounds is not None:
            distances[distances >= bounds[:, None]] = NO_MATCH
        found = np.stack([distances, xy @ (1, width), np.full_like(distances, number)])
        if best is None:
            best = first = found
        else:
            best = _best_corners(np.dstack([best, found]), k)
    assert best is not None and first is not None
    if best is not first:
        best[_DISTANCE, best[_PHASE] == 0] = NO_MATCH
        best = np.dstack([best, first])
    distances, corners, numbers = best
    return np.stack([corners % width, corners // width], axis=2), numbers, distances
