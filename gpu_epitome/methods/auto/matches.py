"""Each node's best match so far, and the rounds that improve it (kernels/methods/auto/candidates.c).

A round gives a node a few candidates: the page's likeliest patches, and its relatives' matches, as in PatchMatch. KLT
moves each, and `score` rounds it to an entry and measures the pixels that a decoder would draw. The node's own match is
among them, so nothing is kept that the present page does not bear out.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...device import WIDEST_LANES, Buffer
from ...factoring.layout import FIELDS
from ...search.candidates import Candidates
from ...search.descriptors import GEOMETRY
from ...search.node_list import NodeList
from ...search.refine import score
from . import tuning
from .layer import Layer
from .page_search import PageSearch
from .tuning import Round

_PART = 1 << 15  # blocks
_SLOT_BYTES = 4 * (GEOMETRY + len(FIELDS) + 2 + 8)


class MatchRefiner:
    """Takes nodes with the largest first. In each round one layer proposes candidates, which all then judge."""

    def __init__(self, layers: Sequence[Layer], cell: int) -> None:
        self._layers, self._tiles = layers, layers[0].tiles
        self._program = self._tiles.device.program("methods/auto/candidates")
        self._searches = [PageSearch(layer.tiles, cell) for layer in layers]

    def search(self, nodes: np.ndarray, effort: Round, round_number: int, every_shift: bool) -> None:
        """Try the page's best patches and the relatives' matches, each moved by KLT."""
        leading = round_number % len(self._layers)
        leader, search = self._layers[leading], self._searches[leading]
        tiles, inherited = leader.tiles, tuning.INHERITED + 2 * (effort.slots > WIDEST_LANES)
        tiers = range(tiles.splits - leader.layout.splits, tiles.splits + 1)
        search.look_at(leader.page, tiers, effort.patches, round_number, every_shift)

        def propose(listed: NodeList, candidates: Buffer) -> None:
            search.propose(listed, leader.best, inherited, round_number, candidates)
            Candidates(tiles, leader.page, listed, candidates).align(effort.klt_steps, first_slot=1)

        self._try(nodes, effort.slots, propose)

    def polish(self, nodes: np.ndarray, round_number: int) -> None:
        """Try the entries next to each node's own."""
        first, tiles = self._layers[0], self._tiles

        def propose(listed: NodeList, candidates: Buffer) -> None:
            self._program.perturb(
                len(listed) * WIDEST_LANES,
                nodes=listed.buffer,
                best=first.best,
                side=tiles.side,
                splits=tiles.splits,
                layout=tiles.table_of(first.layout),
                first_tier=tiles.splits - first.layout.splits,
                round_number=round_number,
                slots=WIDEST_LANES,
                candidates=candidates,
            )

        self._try(nodes, WIDEST_LANES, propose)

    def _try(self, nodes: np.ndarray, slots: int, propose: Callable[[NodeList, Buffer], None]) -> None:
        device, judged = self._tiles.device, []

        def judge(part: np.ndarray, start: int, stop: int) -> None:
            listed = NodeList(self._tiles, part[start:stop])
            candidates = device.empty((stop - start, GEOMETRY, slots), np.float32)
            propose(listed, candidates)
            scored = [self._score(layer, listed, candidates) for layer in self._layers]
            judged.append((listed, scored, self._joint_errors([errors for _, errors in scored])))

        # A whole part is judged before any is picked, or the memory budget would decide what a neighbour passes on.
        for part in np.array_split(nodes, -(-len(nodes) // _PART)):
            device.in_batches(len(part), slots * _SLOT_BYTES * len(self._layers), partial(judge, part))
            while judged:
                self._pick(*judged.pop())

    def _score(self, layer: Layer, listed: NodeList, candidates: Buffer) -> tuple[Buffer, Buffer]:
        return score(layer.tiles, layer.page, listed, candidates, layer.layout)

    def _joint_errors(self, errors: Sequence[Buffer]) -> Buffer:
        if len(errors) == 1:
            return errors[0]
        joint = self._tiles.device.zeros(errors[0].shape, np.float32)
        for layer, own in zip(self._layers, errors):
            self._program.add_layer(math.prod(joint.shape), errors=own, weight=layer.weight, joint=joint, cost=5)
        return joint

    def _pick(self, listed: NodeList, scored: Sequence[tuple[Buffer, Buffer]], joint: Buffer) -> None:
        for layer, (entries, errors) in zip(self._layers, scored):
            self._program.pick(
                len(listed),
                nodes=listed.buffer,
                slots=joint.shape[2],
                entries=entries,
                errors=errors,
                joint=joint,
                best=layer.best,
                best_errors=layer.errors,
            )
