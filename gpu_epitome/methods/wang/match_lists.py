"""Wang's match lists (section 4.1): for each block of a canvas, many places that could stand in for it.

The canvas holds all the images of a group, and is searched as if it were the page. Rough matches, the seeds, come from
the paper's histograms of colour and orientation, or from DCT descriptors. KLT aligns them, and each is then measured as
a map entry. Blocks that are nearly the same form a class, and only its first, the leader, is searched.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...device import WIDEST_LANES, Buffer, padded
from ...factoring.layout import Layout
from ...search.candidates import Candidates, plain_copies
from ...search.canvas import Canvas
from ...search.descriptors import DISTANCE, RATIO, Patches
from ...search.node_list import NodeList
from ...search.probes import similarity
from ...search.records import joined
from ...search.tiles import ENERGY, MEAN, Tiles

_KLT_STEPS = 5
_PYRAMID_STEP = 2**0.25
_ANGLES = (0, 30, 60)  # degrees; the search itself adds quarter turns and mirrors
_MOST_PATCHES = 1 << 20  # in one search; in a larger source, each block is compared with the part around it
_HISTOGRAM_TERMS = 6  # 24 bins fill a descriptor of four classes
_BLOCKS_AT_ONCE = 2048
_LARGE_PIXELS, _NEIGHBOURHOOD = 1 << 19, 512  # above this size, blocks are searched in squares of this side


@dataclass(frozen=True)
class Rules:
    """What a match may do, from the params."""

    affine: bool
    largest_gain: float | None  # None for no colour gain
    pyramid_scales: int
    equivalence: float  # blocks whose descriptors agree to this many code values share one search


@dataclass(frozen=True)
class MatchLists:
    """Every block's measured matches. Each array is [block][slot]..."""

    values: np.ndarray  # entry fields, on the canvas
    errors: np.ndarray  # squared, in code values; infinite if it breaks a guard
    corners: np.ndarray  # of the footprints, in cells
    masks: np.ndarray


class AffineSearch:
    """Finds matches on a canvas for the blocks of `tiles`. `leaders` has the block that is searched for each."""

    def __init__(self, tiles: Tiles, canvas: Canvas, layout: Layout, cell: int, rules: Rules) -> None:
        self._tiles, self._device = tiles, tiles.device
        self._layout, self._cell, self._rules, self._size = layout, cell, rules, tiles.side
        tiles.project(tiles.group.colours)
        statistics = tiles.device.download(tiles.statistics)[:, 0]
        self.energies = statistics[:, ENERGY].astype(np.float64)
        colours, alpha = tiles.group.colours, tiles.group.alpha
        grey = (statistics[:, MEAN : MEAN + colours].mean(axis=1) + alpha * statistics[:, MEAN + colours]) / (1 + alpha)
        self._grey = (grey - tiles.black) * tiles.contrast
        self._means = self._device.upload(self._grey, np.float32)
        self._page = tiles.page(canvas.texels, canvas.width, canvas.height)
        self._corners = canvas.tile_corners(tiles)
        self._histograms = tiles.device.program("methods/wang/histograms", **canvas.constants)
        self.leaders = self._equivalents()

    def _patches(self, cells: np.ndarray, probes: np.ndarray, kept: np.ndarray | None = None) -> Patches:
        metric = RATIO if self._rules.largest_gain else DISTANCE
        upright = not self._rules.affine
        return Patches.of_page(self._device, self._page, self._size, cells, probes, metric, upright, kept, self._cell)

    def _equivalents(self) -> np.ndarray:
        """For each block, the first that is nearly the same up to colour; a blank sky then needs one search."""
        count = self._tiles.count
        if not self._rules.equivalence:
            return np.arange(count)
        nodes = NodeList(self._tiles, np.arange(count))
        queries = self._patches(self._corners[:1], self._own_probe()).describe(self._tiles, nodes, self._means)
        shapes = self._device.download(queries)[1:, :count].T * (self._grey[:, None] + 4)
        contrast = np.sqrt(self.energies / self._tiles.group.channels) / self._size
        signature = np.column_stack([shapes, contrast, self._grey / 8]) / self._rules.equivalence
        _, first, twin = np.unique(np.rint(signature).astype(np.int32), axis=0, return_index=True, return_inverse=True)
        return first[twin.ravel()]

    def _own_probe(self) -> np.ndarray:
        return plain_copies(np.full((1, 2), (self._size - 1) / 2))

    def _probes(self, cell: int, spacing: float, angles: tuple[int, ...]) -> np.ndarray:
        steps = max(1, round(cell / spacing))
        offsets = np.unique(np.arange(steps) * cell // steps) + (self._size - 1) / 2 % 1
        matrices = [similarity(1, 0)]
        if self._rules.affine:  # only minified views, as in the paper, so that no block is blurred
            views = product(range(self._rules.pyramid_scales), np.radians(angles))
            matrices = [similarity(_PYRAMID_STEP**level, angle) for level, angle in views]
        return np.array([(x, y, *matrix) for y, x, matrix in product(offsets, offsets, matrices)])

    def _near(self, cells: np.ndarray, blocks: np.ndarray, probes: int) -> np.ndarray:
        """As many of the cells as one search takes, from around these blocks."""
        distance = abs(cells - self._corners[blocks].mean(axis=0)).max(axis=1)
        return cells[np.sort(np.argsort(distance, kind="stable")[: max(1, _MOST_PATCHES // probes)])]

    def _by_descriptors(
        self, blocks: np.ndarray, cells: np.ndarray, candidates: Candidates, slots: range, kept: np.ndarray | None
    ) -> None:
        cells = cells if kept is None else np.argwhere(kept)[:, ::-1] * self._cell
        probes = self._probes(self._size if kept is None else self._cell, max(1, self._size / 6), _ANGLES)
        candidates.search(self._patches(self._near(cells, blocks, len(probes)), probes, kept), slots, self._means)

    def _colour_histograms(self, cells: Buffer, probes: Buffer, run: int, out: Buffer) -> None:
        """Of every probe, float[GEOMETRY][probe], in every cell; they take the place of descriptors."""
        self._histograms.colour_histograms(
            cells.shape[0] * probes.shape[1],
            **self._page.as_texels,
            cells=cells,
            probes=probes,
            probe_count=probes.shape[1],
            size=self._size,
            run=run,
            out=out,
            cost=150 * self._size**2,
        )

    def _by_histograms(self, blocks: np.ndarray, cells: np.ndarray, candidates: Candidates, slots: range) -> None:
        device, probes = self._device, self._probes(self._size, self._size / 4, (0,))
        cells = self._near(cells, blocks, len(probes))
        patches = Patches.blank(device, RATIO, upright=True, terms=_HISTOGRAM_TERMS, cells=cells, probes=probes)
        self._colour_histograms(patches.cells, patches.probes, WIDEST_LANES, patches.descriptors)
        stride = padded(len(blocks))
        queries = device.empty((4 * _HISTOGRAM_TERMS, stride), np.float32)
        own = device.upload(np.resize(self._corners[blocks], (stride, 2)), np.int32)
        self._colour_histograms(own, device.upload(self._own_probe().T, np.float32), stride, queries)
        patches.search(queries, candidates.buffer, slots.start, len(slots))
        if self._rules.affine:
            self._orient(candidates, slots)

    def _orient(self, candidates: Candidates, slots: range) -> None:
        """Turns the upright seeds in these slots, by histograms of orientation."""
        device = self._device
        items, angles = len(candidates.nodes) * len(slots), np.radians(np.arange(0, 360, 10))
        self._histograms.orient(
            items,
            **self._page.as_quads,
            size=self._size,
            first_slot=slots.start,
            count=len(slots),
            slots=candidates.buffer.shape[2],
            items=items,
            turns=device.upload(np.stack([np.cos(angles), np.sin(angles)], axis=1), np.float32),
            scratch=device.empty((2, len(angles), items), np.float32),
            candidates=candidates.buffer,
            cost=20_000 + 300 * self._size**2,
        )

    def _neighbourhoods(self, leaders: np.ndarray, parts: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Places in `leaders` that are searched together, and the corners of all the blocks in their part."""
        # Blocks that are searched together lie together, since they share the source around them.
        x, y = (self._corners[leaders] // _NEIGHBOURHOOD).T
        order = np.lexsort((x, y)) if len(self._corners) * self._size**2 > _LARGE_PIXELS else np.arange(len(leaders))
        for part in np.unique(parts[leaders]):
            own = order[parts[leaders[order]] == part]
            for some in np.array_split(own, -(-len(own) // _BLOCKS_AT_ONCE)):
                yield some, self._corners[parts == part]

    def find(
        self, by_descriptors: int, by_histograms: int, kept: np.ndarray | None = None, parts: np.ndarray | None = None
    ) -> MatchLists:
        """Slot 0 is the block's own place; the counts fill the rest up to whole lanes.

        The search is limited to the `kept` cells; or, given each block's number among `parts`, to its own part.
        """
        device, slots = self._device, padded(by_descriptors + by_histograms)
        leaders, place = np.unique(self.leaders, return_inverse=True)
        own = plain_copies(self._corners + (self._size - 1) / 2).astype(np.float32)
        found = np.repeat(own[leaders, None], slots, axis=1)
        boundary = max(1, slots - by_histograms) if by_descriptors else 1  # the first slot for histograms
        for some, cells in self._neighbourhoods(leaders, np.zeros(len(place), int) if parts is None else parts):
            blocks = leaders[some]
            candidates = Candidates.upload(self._tiles, self._page, blocks, found[some])
            if boundary > 1:
                self._by_descriptors(blocks, cells, candidates, range(1, boundary), kept)
            if boundary < slots:
                self._by_histograms(blocks, cells, candidates, range(boundary, slots))
            candidates.align(_KLT_STEPS, first_slot=1, affine=self._rules.affine)
            found[some] = candidates.download()
        found = found[place]
        followers = self.leaders != np.arange(len(place))
        found[followers, -1] = found[followers, 0]  # the leader's own place is a match too
        found[:, 0] = own
        lists: list[MatchLists] = []
        device.in_pieces(len(found), 120 * slots, lambda start, stop: lists.append(self._scored(found, start, stop)))
        return joined(lists)

    def _scored(self, geometry: np.ndarray, start: int, stop: int) -> MatchLists:
        device, shape = self._device, (stop - start, geometry.shape[1])
        candidates = Candidates.upload(self._tiles, self._page, np.arange(start, stop), geometry[start:stop])
        entries, errors = candidates.score(self._layout, self._rules.largest_gain or 1)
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
        values, squared = candidates.download_scores(entries, errors)
        cells = device.download(masks)
        return MatchLists(values, np.where(cells > 0, squared, np.inf), device.download(corners), cells)
