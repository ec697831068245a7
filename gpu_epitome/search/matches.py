"""Each node's best match so far, and the rounds that improve it (kernels/candidates.c)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..device import WIDEST_LANES, Buffer
from ..factoring.layout import FIELDS, Layout
from .bank import GEOMETRY, Bank
from .refine import align, score
from .tiles import Page, Tiles

_INHERITED = 6  # slots: the block's own match twice, its parent's, a child's and two neighbours'
_PART = 1 << 15  # blocks
_SLOT_BYTES = 4 * (GEOMETRY + len(FIELDS) + 2 + 8)


@dataclass(frozen=True)
class Round:
    """How hard one round searches."""

    patches: int  # that each block is compared with
    klt_steps: int
    slots: int = WIDEST_LANES  # candidates per block


class Matches:
    def __init__(self, tiles: Tiles) -> None:
        self.tiles, device = tiles, tiles.device
        self.best = device.zeros((tiles.count, tiles.per_tile, len(FIELDS)), np.int32)
        self.errors = device.zeros((tiles.count, tiles.per_tile, 2), np.float32)
        self._neighbours = device.upload(tiles.neighbours(), np.int32)
        self._program = device.program("candidates")
        self._turn = 0

    def search(self, page: Page, layout: Layout, level: int, nodes: np.ndarray, bank: Bank, effort: Round) -> None:
        """Try the bank's best patches and the relatives' matches, each moved by KLT."""
        tiles, slots = self.tiles, effort.slots
        size = tiles.side >> level
        inherited = _INHERITED + 2 * (slots > WIDEST_LANES)

        def propose(batch: Buffer, fields: Buffer, candidates: Buffer) -> None:
            self._program.inherit(
                batch.shape[0] * inherited,
                *(batch, tiles.side, tiles.splits, self._neighbours, self.best, inherited, self._turn, slots),
                candidates,
            )
            bank.search(bank.describe(tiles, batch, size), candidates, inherited, slots - inherited)
            align(tiles, page, batch, size, candidates, effort.klt_steps, first_slot=1, affine=True)

        self._try(page, layout, level, nodes, slots, propose)

    def polish(self, page: Page, layout: Layout, level: int, nodes: np.ndarray) -> None:
        """Try the entries next to each node's own."""

        def propose(batch: Buffer, fields: Buffer, candidates: Buffer) -> None:
            self._program.jiggle(
                batch.shape[0] * WIDEST_LANES, batch, self.best, fields, self._turn, WIDEST_LANES, candidates
            )

        self._try(page, layout, level, nodes, WIDEST_LANES, propose)

    def next_round(self) -> None:
        self._turn += 1

    def _try(
        self,
        page: Page,
        layout: Layout,
        level: int,
        nodes: np.ndarray,
        slots: int,
        propose: Callable[[Buffer, Buffer, Buffer], None],
    ) -> None:
        tiles, device = self.tiles, self.tiles.device
        fields = device.upload(layout.table[level - (tiles.splits - layout.splits)])
        proposals = []

        def gather(part: np.ndarray, start: int, stop: int) -> None:
            batch = device.upload(part[start:stop], np.int32)
            candidates = device.empty((stop - start, GEOMETRY, slots), np.float32)
            propose(batch, fields, candidates)
            proposals.append((batch, candidates))

        # A whole part is proposed before any is picked, or the batch size would decide what a neighbour passes on.
        for part in np.split(nodes, range(_PART, len(nodes), _PART)):
            device.in_batches(len(part), slots * _SLOT_BYTES, partial(gather, part))
            while proposals:
                batch, candidates = proposals.pop()
                entries, errors = score(tiles, page, batch, tiles.side >> level, candidates, layout, fields)
                self._program.pick(batch.shape[0], batch, slots, entries, errors, self.best, self.errors)
