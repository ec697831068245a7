"""The rounds of `auto`: better matches, then a new choice of map; and refits between them (candidates.c).

A round gives a node a few candidates: the page's likeliest patches, and its relatives' matches, as in PatchMatch. KLT
moves each, and it is then measured as a decoder would draw it. The node's own match is among them, so nothing is kept
that the present page does not bear out. A material's layers take turns to propose, and all of them judge.

Most nodes are far from being chosen at the present lambda, so after the first round only those with prospects are
searched. A refit goes beyond the least-squares page, and repeats part of its last step: the matches will follow it, and
the pair would otherwise creep. A compressed page takes shorter steps, since its matches see only the decoded copy.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...device import WIDEST_LANES, Buffer
from ...factoring.layout import FIELDS, first_node
from ...search.candidates import Candidates
from ...search.descriptors import GEOMETRY
from ...search.node_list import NodeList
from ...search.tiles import Page
from . import tuning
from .choose import LIKELY, UNLIKELY
from .page_search import PageSearch
from .rate_control import RateControl
from .refit import equations, overshoot_for, refit
from .tuning import Round

_NODES_AT_ONCE = 1 << 15
_SLOT_BYTES = 4 * (GEOMETRY + len(FIELDS) + 2 + 8)  # a candidate, its entry, its errors, and the search's lists


class Rounds:
    """`round_number` counts the rounds so far, which may have been made elsewhere.

    A `sharp` page is one piece of the source. In the first round, large blocks meet it at every whole texel, which is
    how a true period shows.
    """

    def __init__(self, rate: RateControl, cell: int, round_number: int = 0, sharp: bool = False) -> None:
        self._rate, self.round_number, self.sharp = rate, round_number, sharp
        self._layers, self._tiles, tiles = rate.layers, rate.tiles, rate.tiles
        self._program = tiles.device.program("methods/auto/candidates")
        self._searches = [PageSearch(layer.tiles, cell) for layer in rate.layers]
        self._earlier: list[Page | None] = [None] * len(rate.layers)
        nodes = np.arange(tiles.count * tiles.per_tile, dtype=np.int32).reshape(tiles.count, tiles.per_tile)
        self._tiers = range(rate.first_tier, tiles.splits + 1)
        self._largest_first = np.concatenate([nodes[:, first_node(n) : first_node(n + 1)].ravel() for n in self._tiers])

    def refit(self, overshoot: bool = True) -> None:
        for n, layer in enumerate(self._layers):
            assert layer.master
            sums = equations(layer, self._rate.chooser, layer.master, self._rate.image_weights)
            earlier, self._earlier[n] = self._earlier[n], layer.master
            has_grown = earlier and earlier.height != layer.master.height
            if not overshoot or has_grown or layer.tiles.group.page_format:
                earlier = None
            relaxation = overshoot_for(layer) if overshoot else 1
            layer.set_page(refit(layer.tiles, sums, layer.master, relaxation, layer.frozen_rows, earlier))

    def search(self, effort: Round) -> None:
        """Try the page's best patches and the relatives' matches, each moved by KLT."""
        number = self.round_number + 1
        leader, search = self._layers[number % len(self._layers)], self._searches[number % len(self._layers)]
        inherited = tuning.INHERITED + 2 if effort.slots > WIDEST_LANES else tuning.INHERITED
        search.look_at(leader.page, self._tiers, effort.patches, number, every_shift=self.sharp and number == 1)

        def propose(nodes: NodeList, candidates: Buffer) -> None:
            search.propose(nodes, leader.best, inherited, number, candidates)
            Candidates(leader.tiles, leader.page, nodes, candidates).align(effort.klt_steps, first_slot=1)

        self._round(LIKELY if number % tuning.RETRY_PERIOD else UNLIKELY, effort.slots, propose)

    def polish(self) -> None:
        """Try the entries next to each node's own."""
        first, number = self._layers[0], self.round_number + 1

        def propose(nodes: NodeList, candidates: Buffer) -> None:
            self._program.perturb(
                len(nodes) * WIDEST_LANES,
                **Candidates(first.tiles, first.page, nodes, candidates).as_arguments,
                **first.tiles.as_tree,
                **first.tiles.as_layout(first.layout),
                best=first.best,
                round_number=number,
            )

        self._round(LIKELY, WIDEST_LANES, propose)

    def _round(self, least_prospect: int, slots: int, propose: Callable[[NodeList, Buffer], None]) -> None:
        device, rate, nodes, judged = self._tiles.device, self._rate, self._largest_first, []
        if self.round_number:
            wanted = rate.chooser.keep_only(UNLIKELY if rate.target.has_coarser else least_prospect)
            nodes = nodes.compress(wanted.take(nodes))
        self.round_number += 1

        def judge(some: np.ndarray, start: int, stop: int) -> None:
            listed = NodeList(self._tiles, some[start:stop])
            candidates = device.empty((stop - start, GEOMETRY, slots), np.float32)
            propose(listed, candidates)
            scored = [Candidates(own.tiles, own.page, listed, candidates).score(own.layout) for own in self._layers]
            judged.append((listed, scored, self._joint_errors([errors for _, errors in scored])))

        # So many are judged before any is picked, or the memory budget would decide what a neighbour passes on.
        for some in np.array_split(nodes, -(-len(nodes) // _NODES_AT_ONCE)):
            device.in_pieces(len(some), slots * _SLOT_BYTES * len(self._layers), partial(judge, some))
            while judged:
                self._pick(*judged.pop())
        rate.choose(rate.target)

    def _joint_errors(self, errors: Sequence[Buffer]) -> Buffer:
        if len(errors) == 1:
            return errors[0]
        joint = self._tiles.device.zeros(errors[0].shape, np.float32)
        for layer, own in zip(self._layers, errors):
            self._program.add_layer(math.prod(joint.shape), errors=own, weight=layer.weight, joint=joint, cost=5)
        return joint

    def _pick(self, nodes: NodeList, scored: Sequence[tuple[Buffer, Buffer]], joint: Buffer) -> None:
        for layer, (entries, errors) in zip(self._layers, scored):
            self._program.pick(
                len(nodes),
                nodes=nodes.buffer,
                slots=joint.shape[2],
                entries=entries,
                errors=errors,
                joint=joint,
                best=layer.best,
                best_errors=layer.errors,
            )
