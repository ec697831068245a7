"""Where else each of an image's blocks occurs (kernels/editing/similar_blocks.c).

Editing needs true repeats, not the cheapest patches, so blocks are large, only their trusted pixels count, and a gain
must be plausible. The search has three steps. A scan compares a block with every position in its window, in grey and at
half size, and keeps the best position of each cell of the window, which spreads the candidates out. KLT then warps
those of the best cells. Last, each is measured at full size and in colour.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..device import Buffer, Device, Program
from ..search.candidates import NEVER, Candidates
from ..search.descriptors import GEOMETRY
from ..search.group import Group, Member
from ..search.node_list import NodeList
from ..search.records import picked
from ..search.tiles import Page, Tiles
from .grid import BlockGrid
from .programs import colours_of, has_alpha, program_for

# The terms of a match's fit, as in similar_blocks.h. Each of the two means has room for four channels.
ERROR, CONTRAST, MATCH_GAIN, OWN_MEAN, MATCH_MEAN, FIT = 0, 1, 2, 3, 7, 11
FULL_TRUST = 255
_CELL = np.array([16, 8])  # positions across and down, at half size; as in similar_blocks.c
_NEARBY = 256  # pixels; a search that stays this near is linear in the image's size
_BLOCK_BYTES = 64  # per pixel of a block, while it is searched
_KLT_STEPS = 8
_UNRELATED_FLOOR = 32  # squared code values, so that grain alone does not make a flat block unlike all others


class Similarity(NamedTuple):
    """What counts as the same content."""

    largest_gain: float = 1.4  # and the inverse of the smallest
    mean_weight: float = 0.02  # of a difference in mean colour
    apart: int = 0  # how far a match must be from its block, in pixels
    nearby: bool = True  # otherwise all that is not barred is searched
    slots: int = 16  # matches for each block

    @property
    def as_arguments(self) -> dict[str, float]:
        return {"apart": self.apart, "largest_gain": self.largest_gain, "mean_weight": self.mean_weight}


@dataclass(frozen=True)
class SimilarBlocks:
    """The similar blocks of some blocks. A slot that holds none has an error of NEVER."""

    corners: np.ndarray  # [block]: x, y
    candidates: np.ndarray  # [block][GEOMETRY][slot]: the match's centre, and its matrix
    fits: np.ndarray  # [block][slot][FIT]

    @property
    def errors(self) -> np.ndarray:
        """Of each block's best match."""
        return self.fits[..., ERROR].min(axis=1)

    @property
    def found(self) -> np.ndarray:
        return self.errors < NEVER / 2

    @property
    def unexplained(self) -> np.ndarray:
        """[block][slot]: the error, over that of an unrelated patch, which is twice the block's variance."""
        variance = self.fits[..., CONTRAST].max(axis=1, keepdims=True)
        return self.fits[..., ERROR] / (2 * variance + _UNRELATED_FLOOR)

    def only(self, which: np.ndarray) -> "SimilarBlocks":
        return picked(self, which)


@dataclass(frozen=True)
class BlockSearch:
    """Finds, in `source`, the matches of blocks of `target`. The two images and the two masks have one size."""

    device: Device
    side: int  # of a block
    similarity: Similarity
    target: np.ndarray
    trust: np.ndarray  # uint8: how much each of the target's pixels counts, up to FULL_TRUST
    source: np.ndarray
    barred: np.ndarray  # uint8: the source's pixels that no match may touch

    @property
    def program(self) -> Program:
        return program_for(self.device, "editing/similar_blocks", self.target)

    def find(self, corners: np.ndarray, warp: bool = True, scale: float = 1) -> SimilarBlocks:
        """Matches of about `scale` times the blocks' size. Without `warp` they are not moved by KLT."""
        any_tiles = self._tiles(corners[:1])
        page = any_tiles.page_of(self.source)
        scan = _Scan(self, page, any_tiles.page_of(self.target), scale)
        found = np.zeros((len(corners), GEOMETRY, self.similarity.slots), np.float32)

        def search(start: int, stop: int) -> None:
            count, candidates = stop - start, scan.candidates(corners[start:stop])
            if warp:
                tiles = self._tiles(corners[start:stop])
                tiles.project(colours_of(self.target))
                Candidates(tiles, page, NodeList(tiles, np.arange(count)), candidates).align(_KLT_STEPS)
            found[start:stop] = self.device.download(candidates)

        self.device.in_pieces(len(corners), _BLOCK_BYTES * self.side**2 + 8 * scan.cells, search)
        return self.measure(corners, found)

    def measure(self, corners: np.ndarray, candidates: np.ndarray) -> SimilarBlocks:
        """These candidates, with their errors, gains and means."""
        device, (count, _, slots) = self.device, candidates.shape
        fits = device.empty((count, slots, FIT), np.float32)
        self.program.fit_matches(
            count * slots,
            target=device.upload(self.target),
            trust=device.upload(self.trust),
            source=device.upload(self.source),
            barred=device.upload(self.barred),
            width=self.target.shape[1],
            height=self.target.shape[0],
            corners=device.upload(corners, np.int32),
            side=self.side,
            slots=slots,
            candidates=device.upload(candidates),
            **self.similarity.as_arguments,
            fits=fits,
            cost=80 * self.side**2,
        )
        return SimilarBlocks(corners, candidates, device.download(fits))

    def _tiles(self, corners: np.ndarray) -> Tiles:
        """The target's blocks as the tiles of one narrow image, which is the form that KLT takes."""
        side, colours = self.side, colours_of(self.target)
        blocks = sliding_window_view(self.target, (side, side), (0, 1))[corners[:, 1], corners[:, 0]]
        column = Member(self.device.upload(blocks.transpose(0, 2, 3, 1).reshape(-1, side, self.target.shape[2])))
        tiles = Tiles(Group(self.device, (column,), colours, has_alpha(self.target)), side, 0)
        tiles.hold_pages_of(colours)
        return tiles


class _Scan:
    """The first step of a search: each block against every position in its window, in grey and at half size."""

    def __init__(self, search: BlockSearch, source: Page, target: Page, scale: float) -> None:
        device = search.device
        self._search, self._target, self._trust = search, target, device.upload(search.trust)
        self._points = max(2, round(search.side * scale / 2))  # a match's side, at half size
        # Rows have room for the last cell, and for the lanes that overhang it.
        self._stride, rows = source.width // 2 + 2 * int(_CELL[0]), source.height // 2
        halves = device.empty((2, rows, self._stride), np.float32)
        self._halves = {"halves": halves, "stride": self._stride, "rows": rows}
        search.program.halve(
            rows * self._stride, **source.as_quads, barred=device.upload(search.barred), **self._halves
        )
        # A window stays within the box around all that is not barred. Each of these is an (x, y) at half size.
        ends = [np.flatnonzero(~search.barred.all(axis=axis))[[0, -1]] // 2 for axis in (0, 1)]
        self._low, self._high = np.array(ends).T
        self._window = np.minimum(self._high + 1 - self._low, _NEARBY if search.similarity.nearby else np.inf).astype(
            int
        )
        self._across, self._down = map(int, -(-self._window // _CELL))
        self.cells = self._across * self._down

    def candidates(self, corners: np.ndarray) -> Buffer:
        """float[block][GEOMETRY][slot]: the best position in each of a block's best cells."""
        device, program, similarity = self._search.device, self._search.program, self._search.similarity
        count, side, points = len(corners), self._search.side, self._points
        queries, totals = device.empty((count, points**2, 2), np.float32), device.empty((count, 3), np.float32)
        blocks = {"corners": device.upload(corners, np.int32), "points": points, "queries": queries, "totals": totals}
        program.make_queries(
            count,
            **blocks,
            quads=self._target.quads,
            trust=self._trust,
            width=self._target.width,
            side=side,
            cost=30 * points**2,
        )
        origins = np.clip((corners - self._window) // 2, self._low, self._high + 1 - self._window)
        shape = count, self.cells
        best = {"errors": device.empty(shape, np.float32), "places": device.empty(shape, np.int32)}
        program.scan(
            count * self.cells,
            **blocks,
            **self._halves,
            origins=device.upload(origins, np.int32),
            across=self._across,
            down=self._down,
            **similarity.as_arguments,
            **best,
            cost=900 * points**2 / device.lanes,
        )
        candidates = device.zeros((count, GEOMETRY, similarity.slots), np.float32)
        program.shortlist(
            count * self.cells,
            **best,
            cells=self.cells,
            stride=self._stride,
            points=points,
            side=side,
            slots=similarity.slots,
            candidates=candidates,
            cost=20 * similarity.slots,
        )
        return candidates


def repeats_in(device: Device, grid: BlockGrid, image: np.ndarray, similarity: Similarity) -> SimilarBlocks:
    """For every block of a padded image, its matches elsewhere within the image."""
    inside = grid.inside()
    trust = inside * np.uint8(FULL_TRUST)
    search = BlockSearch(device, grid.side, similarity, target=image, trust=trust, source=image, barred=1 - inside)
    return search.find(grid.corners)
