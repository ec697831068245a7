"""Pieces of a large input, which can travel to another device or process, and the work that is done on one.

A `visit` takes all that it needs in its job, and gives back the piece's matches and its share of the page's normal
equations. Those are sums of integers, so neither the order of the visits nor where they run changes the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...device import Buffer, Device
from ...device.copies import add_copies, copy_rectangle
from ...factoring.layout import Layout
from ...search.group import Group, Member
from ...search.tiles import ENERGY, Page, Tiles
from .bit_allocation import Spread
from .grow import chart_tier
from .layer import Layer, tiles_of
from .rate_control import MapTarget, RateControl
from .refit import equations
from .rounds import Rounds
from .tuning import Round


class Crop(NamedTuple):
    """In tiles."""

    image: int
    rows: range
    columns: range

    @property
    def area(self) -> int:
        return len(self.rows) * len(self.columns)

    def tiles(self, whole: Tiles) -> np.ndarray:
        across = whole.grids[self.image][1]
        return whole.first_tiles[self.image] + np.add.outer(np.array(self.rows) * across, self.columns).ravel()


def crops_of(whole: Tiles, side: int) -> list[Crop]:
    """Every image in nearly equal rectangles of at most `side` tiles a side."""

    def spans(count: int) -> list[range]:
        ends = np.linspace(0, count, -(-count // side) + 1).round().astype(int).tolist()
        return list(map(range, ends, ends[1:]))

    return [
        Crop(image, rows, columns)
        for image, (down, across) in enumerate(whole.grids)
        for rows in spans(down)
        for columns in spans(across)
    ]


@dataclass(frozen=True)
class Piece:
    """Crops of one layer."""

    kind: dict[str, Any]  # the group's fields, without its device and members
    members: tuple[Member, ...]
    block: int | None

    def group(self, device: Device) -> Group:
        return Group(device, self.members, **self.kind)

    def tiles(self, device: Device) -> Tiles:
        return tiles_of(self.group(device), self.block)


class Cutter:
    """Cuts pieces from one layer, on its device."""

    def __init__(self, group: Group, block: int | None) -> None:
        self.whole, self._block, self._group = tiles_of(group, block), block, group
        self._kind = vars(replace(group, base=None, runner=None))
        del self._kind["device"], self._kind["members"]

    def _member(self, crop: Crop) -> Member:
        device, side, whole = self._group.device, self.whole.side, self._group.members[crop.image]
        rows, columns = (slice(span.start * side, span.stop * side) for span in (crop.rows, crop.columns))
        pixels = copy_rectangle(device, whole.pixels, rows, columns)
        return Member(pixels, whole.protect and copy_rectangle(device, whole.protect, rows, columns))

    def piece(self, crops: Sequence[Crop]) -> Piece:
        return Piece(self._kind, tuple(map(self._member, crops)), self._block)


def survey(device: Device, pieces: Sequence[Piece]) -> tuple[np.ndarray, list[Spread]]:
    """Each tile's contrast, which tells roughly what it will cost, and each layer's range of colours."""
    layers = [Layer.to_search(piece.tiles(device), 1).read_statistics() for piece in pieces]
    finest = 4 ** layers[0].tiles.splits
    energies = np.sum([layer.statistics[:, -finest:, ENERGY] for layer in layers], axis=0).clip(0)
    return np.sqrt(energies).sum(axis=1, dtype=np.float64), [layer.spread for layer in layers]


@dataclass(frozen=True)
class PartMatches:
    """What the visits so far have found for one layer of one part."""

    best: Buffer
    errors: Buffer


@dataclass(frozen=True)
class LayerState:
    """All that a visit needs of one layer."""

    piece: Piece
    page_colours: int
    page: Page  # as the decoder will see it
    master: Page | None  # to refit, afterwards
    layout: Layout
    weight: float
    found: PartMatches | None


@dataclass(frozen=True)
class Visit:
    """Some rounds on one part, against pages that stay as they are."""

    states: Sequence[LayerState]
    first_tier: int
    target: MapTarget  # with each crop's lambda
    weights: np.ndarray  # of each crop, in a refit
    round_number: int
    sharp: bool
    rounds: Sequence[Round | None]  # None polishes


def _layer_for(device: Device, state: LayerState) -> Layer:
    layer = Layer.to_search(state.piece.tiles(device), state.page_colours)
    layer.page, layer.layout, layer.weight = state.page, state.layout, state.weight
    if state.found:
        layer.best, layer.errors = state.found.best, state.found.errors
    return layer


def visit(device: Device, job: Visit) -> list[tuple[PartMatches, Buffer | None]]:
    """Each layer's matches, and the normal equations of its page."""
    layers = [_layer_for(device, state) for state in job.states]
    rate, tiles = RateControl(layers, job.first_tier, job.target), layers[0].tiles
    rounds = Rounds(rate, tiles.side >> chart_tier(tiles), job.round_number, job.sharp)
    rate.choose(rate.target)
    for effort in job.rounds:
        if effort:
            rounds.search(effort)
        else:
            rounds.polish()
    results = []
    for layer, state in zip(layers, job.states):
        sums = add_copies(device, equations(layer, rate.chooser, state.master, job.weights)) if state.master else None
        results.append((PartMatches(layer.best, layer.errors), sums))
    return results
