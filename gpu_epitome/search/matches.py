"""Each node's best match so far, and the rounds that improve it (kernels/candidates.c)."""

from collections.abc import Callable, Sequence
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


class Layer:
    """A source, its page, and its matches. A material has several, whose matches share their geometry."""

    page: Page  # as the decoder will see it
    layout: Layout

    def __init__(self, tiles: Tiles) -> None:
        self.tiles, self.weight = tiles, 1.0
        self.best = tiles.device.zeros((tiles.count, tiles.per_tile, len(FIELDS)), np.int32)
        self.errors = tiles.device.zeros((tiles.count, tiles.per_tile, 2), np.float32)


class Matches:
    def __init__(self, layers: Sequence[Layer]) -> None:
        self._layers, self._tiles = layers, layers[0].tiles
        self._neighbours = self._tiles.device.upload(self._tiles.neighbours(), np.int32)
        self._program = self._tiles.device.program("candidates")
        self.turn = 0

    @property
    def leader(self) -> Layer:
        """The layers take turns to propose candidates, which all of them then judge."""
        return self._layers[self.turn % len(self._layers)]

    def search(self, level: int, nodes: np.ndarray, bank: Bank, effort: Round) -> None:
        """Try the best patches of the leader's bank and the relatives' matches, each moved by KLT."""
        leader, tiles, slots = self.leader, self.leader.tiles, effort.slots
        size, inherited = tiles.side >> level, _INHERITED + 2 * (slots > WIDEST_LANES)

        def propose(batch: Buffer, fields: Buffer, candidates: Buffer) -> None:
            relatives = batch, tiles.side, tiles.splits, self._neighbours, leader.best, inherited, self.turn
            self._program.inherit(batch.shape[0] * inherited, *relatives, slots, candidates)
            bank.search(bank.describe(tiles, batch, size), candidates, inherited, slots - inherited)
            align(tiles, leader.page, batch, size, candidates, effort.klt_steps, first_slot=1, affine=True)

        self._try(level, nodes, slots, propose)

    def polish(self, level: int, nodes: np.ndarray) -> None:
        """Try the entries next to each node's own."""

        def propose(batch: Buffer, fields: Buffer, candidates: Buffer) -> None:
            best = self.leader.best
            self._program.jiggle(
                batch.shape[0] * WIDEST_LANES, batch, best, fields, self.turn, WIDEST_LANES, candidates
            )

        self._try(level, nodes, WIDEST_LANES, propose)

    def _try(
        self, level: int, nodes: np.ndarray, slots: int, propose: Callable[[Buffer, Buffer, Buffer], None]
    ) -> None:
        device, from_finest = self._tiles.device, level - self._tiles.splits - 1
        fields = [device.upload(layer.layout.table[from_finest]) for layer in self._layers]
        proposals = []

        def gather(part: np.ndarray, start: int, stop: int) -> None:
            batch = device.upload(part[start:stop], np.int32)
            candidates = device.empty((stop - start, GEOMETRY, slots), np.float32)
            propose(batch, fields[0], candidates)
            proposals.append((batch, candidates))

        # A whole part is proposed before any is picked, or the batch size would decide what a neighbour passes on.
        for part in np.split(nodes, range(_PART, len(nodes), _PART)):
            device.in_batches(len(part), slots * _SLOT_BYTES * len(fields), partial(gather, part))
            while proposals:
                self._judge(self._tiles.side >> level, fields, *proposals.pop())

    def _judge(self, size: int, fields: list[Buffer], batch: Buffer, candidates: Buffer) -> None:
        count, _, slots = candidates.shape
        scored = [
            score(layer.tiles, layer.page, batch, size, candidates, layer.layout, own)
            for layer, own in zip(self._layers, fields)
        ]
        joint = scored[0][1]
        if len(scored) > 1:
            joint = self._tiles.device.zeros(joint.shape, np.float32)
            for layer, (_, errors) in zip(self._layers, scored):
                self._program.add_layer(2 * count * slots, errors, layer.weight, joint, cost=5)
        for layer, (entries, errors) in zip(self._layers, scored):
            self._program.pick(count, batch, slots, entries, errors, joint, layer.best, layer.errors)
