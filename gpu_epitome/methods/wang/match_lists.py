"""Wang's match lists (section 4.1): for each block of a canvas, many places that could stand in for it."""

from dataclasses import dataclass

import numpy as np

from ...device import WIDEST_LANES, Buffer, padded
from ...factoring.layout import Layout
from ...search.canvas import Canvas
from ...search.descriptors import DISTANCE, GEOMETRY, RATIO, Patches
from ...search.node_list import NodeList
from ...search.refine import NEVER, align, score
from ...search.tiles import ENERGY, MEAN, Tiles

_KLT_STEPS = 5
_PYRAMID_STEP = 2**0.25
_ANGLES = (0, 30, 60)  # degrees; the search itself adds quarter turns and mirrors
_MOST_PATCHES = 1 << 20  # per bank; in a larger source, each block is compared with the part around it
_HISTOGRAM_TERMS = 6  # 24 bins fill a descriptor of four classes
_BLOCKS_AT_ONCE = 2048


@dataclass(frozen=True)
class Rules:
    affine: bool
    largest_gain: float | None  # None for no colour gain
    pyramid_levels: int
    equivalence: float  # blocks whose descriptors agree to this many levels share one search


@dataclass(frozen=True)
class MatchLists:
    """Each array is [block][slot]..."""

    values: np.ndarray  # entry fields, on the canvas
    errors: np.ndarray  # squared, in levels; infinite if it breaks a guard
    corners: np.ndarray
    masks: np.ndarray

    @classmethod
    def joined(cls, lists: "list[MatchLists]", axis: int) -> "MatchLists":
        return cls(*(np.concatenate(parts, axis) for parts in zip(*(vars(one).values() for one in lists))))


class Seeder:
    def __init__(self, tiles: Tiles, canvas: Canvas, layout: Layout, cell: int, rules: Rules) -> None:
        self._tiles, self._device, self._canvas = tiles, tiles.device, canvas
        self._layout, self._cell, self._rules, self._size = layout, cell, rules, tiles.side
        tiles.project(tiles.group.colours)
        statistics = tiles.device.download(tiles.statistics)[:, 0]
        self.energies = statistics[:, ENERGY].astype(np.float64)
        colours, alpha = tiles.group.colours, tiles.group.alpha
        grey = (statistics[:, MEAN : MEAN + colours].mean(axis=1) + alpha * statistics[:, MEAN + colours]) / (1 + alpha)
        self._grey = (grey - tiles.black) * tiles.contrast
        self._means = self._device.upload(self._grey, np.float32)
        self._page = tiles.page(canvas.texels, canvas.width, canvas.height)
        self._corners = canvas.corners[tiles.images] + np.stack([tiles.columns, tiles.rows], axis=1) * tiles.side
        self.leaders = self._equivalents()

    def _bank(self, cells: np.ndarray, probes: np.ndarray, kept: np.ndarray | None = None) -> Patches:
        metric = RATIO if self._rules.largest_gain else DISTANCE
        mask = kept, 0 if kept is None else self._cell
        return Patches.of_page(
            self._device, self._page, self._size, cells, probes, metric, not self._rules.affine, *mask
        )

    def _equivalents(self) -> np.ndarray:
        """For each block, the first that is nearly the same up to colour; a blank sky then needs one search."""
        count = self._tiles.count
        if not self._rules.equivalence:
            return np.arange(count)
        nodes = NodeList(self._tiles, np.arange(count))
        queries = self._bank(self._corners[:1], self._own_probe()).describe(self._tiles, nodes, self._means)
        shapes = self._device.download(queries)[1:, :count].T * (self._grey[:, None] + 4)
        contrast = np.sqrt(self.energies / self._tiles.group.channels) / self._size
        signature = np.column_stack([shapes, contrast, self._grey / 8]) / self._rules.equivalence
        _, first, twin = np.unique(np.rint(signature).astype(np.int32), axis=0, return_index=True, return_inverse=True)
        return first[twin.ravel()]

    def _own_probe(self) -> np.ndarray:
        return np.array([[(self._size - 1) / 2] * 2 + [1, 0, 0, 1]])

    def _probes(self, cell: int, spacing: float, angles: tuple[int, ...]) -> np.ndarray:
        steps = max(1, round(cell / spacing))
        offsets = np.unique(np.arange(steps) * cell // steps) + (self._size - 1) / 2 % 1
        views = [(1.0, 0.0)]
        if self._rules.affine:  # only minified views, as in the paper, so that no block is blurred
            views = [(_PYRAMID_STEP**n, np.radians(a)) for n in range(self._rules.pyramid_levels) for a in angles]
        return np.array(
            [
                (x, y, s * np.cos(a), -s * np.sin(a), s * np.sin(a), s * np.cos(a))
                for y in offsets
                for x in offsets
                for s, a in views
            ]
        )

    def _near(self, cells: np.ndarray, blocks: np.ndarray, probes: int) -> np.ndarray:
        distance = abs(cells - self._corners[blocks].mean(axis=0)).max(axis=1)
        return cells[np.sort(np.argsort(distance, kind="stable")[: max(1, _MOST_PATCHES // probes)])]

    def _by_descriptors(
        self, blocks: np.ndarray, nodes: NodeList, candidates: Buffer, slots: range, kept: np.ndarray | None
    ) -> None:
        cells = self._corners if kept is None else np.argwhere(kept)[:, ::-1] * self._cell
        probes = self._probes(self._size if kept is None else self._cell, max(1, self._size / 6), _ANGLES)
        bank = self._bank(self._near(cells, blocks, len(probes)), probes, kept)
        bank.search(bank.describe(self._tiles, nodes, self._means), candidates, slots.start, len(slots))

    def _by_histograms(self, blocks: np.ndarray, candidates: Buffer, slots: range) -> None:
        device, page, size = self._device, self._page, self._size
        program = device.program("methods/wang/histograms", **self._canvas.constants)
        probes = self._probes(size, size / 4, (0,))
        bank = Patches.blank(
            device, RATIO, True, _HISTOGRAM_TERMS, self._near(self._corners, blocks, len(probes)), probes
        )
        source, stride = (page.texels, page.width, page.height), padded(len(blocks))
        program.colour_histograms(
            bank.count,
            *(*source, bank.cells, bank.probes, bank.probes.shape[1], size, WIDEST_LANES, bank.descriptors),
            cost=150 * size**2,
        )
        queries = device.empty((4 * _HISTOGRAM_TERMS, stride), np.float32)
        own = device.upload(np.resize(self._corners[blocks], (stride, 2)), np.int32)
        probe = device.upload(self._own_probe(), np.float32)
        program.colour_histograms(stride, *source, own, probe, 1, size, stride, queries, cost=150 * size**2)
        bank.search(queries, candidates, slots.start, len(slots))
        if self._rules.affine:
            items, angles = len(blocks) * len(slots), np.radians(np.arange(0, 360, 10))
            turns = device.upload(np.stack([np.cos(angles), np.sin(angles)], axis=1), np.float32)
            program.orient(
                items,
                quads=page.quads,
                width=page.width,
                height=page.height,
                size=size,
                first_slot=slots.start,
                count=len(slots),
                slots=candidates.shape[2],
                items=items,
                turns=turns,
                scratch=device.empty((2, len(angles), items), np.float32),
                candidates=candidates,
                cost=20_000 + 300 * size**2,
            )

    def find(self, by_descriptors: int, by_histograms: int, kept: np.ndarray | None = None) -> MatchLists:
        """Slot 0 is the block's own place; the counts fill the rest up to whole lanes. `kept` limits the search."""
        device, slots = self._device, padded(by_descriptors + by_histograms)
        leaders, place = np.unique(self.leaders, return_inverse=True)
        own = np.zeros((self._tiles.count, GEOMETRY), np.float32) + self._own_probe()
        own[:, :2] += self._corners
        found = np.repeat(own[leaders, :, None], slots, axis=2).astype(np.float32)
        boundary = max(1, slots - by_histograms) if by_descriptors else 1
        # Blocks that are searched together lie together, since they share the part of the source around them.
        x, y = (self._corners[leaders] // 512).T
        order = np.lexsort((x, y)) if len(self._corners) * self._size**2 > 1 << 19 else np.arange(len(leaders))
        for part in np.array_split(order, -(-len(order) // _BLOCKS_AT_ONCE)):
            blocks, candidates = leaders[part], device.upload(found[part])
            nodes = NodeList(self._tiles, blocks)
            if boundary > 1:
                self._by_descriptors(blocks, nodes, candidates, range(1, boundary), kept)
            if boundary < slots:
                self._by_histograms(blocks, candidates, range(boundary, slots))
            align(self._tiles, self._page, nodes, candidates, _KLT_STEPS, 1, self._rules.affine)
            found[part] = device.download(candidates)
        found = found[place]
        followers = self.leaders != np.arange(len(place))
        found[followers, :, -1], found[:, :, 0] = found[followers, :, 0], own
        parts: list[MatchLists] = []
        device.in_batches(len(found), 120 * slots, lambda start, stop: parts.append(self._scored(found, start, stop)))
        return MatchLists.joined(parts, axis=0)

    def _scored(self, candidates: np.ndarray, start: int, stop: int) -> MatchLists:
        device, shape = self._device, (stop - start, candidates.shape[2])
        nodes, batch = NodeList(self._tiles, np.arange(start, stop)), device.upload(candidates[start:stop])
        gain = self._rules.largest_gain or 1
        entries, errors = score(self._tiles, self._page, nodes, batch, self._layout, gain)
        corners, masks = device.empty((*shape, 2), np.int32), device.empty(shape, np.uint64)
        device.program("methods/wang/footprint").footprints(
            shape[0] * shape[1],
            entries=entries,
            slots=shape[1],
            size=self._size,
            cell=self._cell,
            corners=corners,
            masks=masks,
            cost=30 * self._size**2,
        )
        plain, weighted = device.download(errors).transpose(1, 0, 2)
        cells = device.download(masks)
        plain = np.where((weighted < NEVER / 2) & (cells > 0), plain, np.inf)
        return MatchLists(device.download(entries).transpose(0, 2, 1), plain, device.download(corners), cells)
