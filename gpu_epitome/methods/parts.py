"""Pieces of a large input, which can travel to another device or process, and the work that is done on one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..charts.budget import Spread
from ..charts.refit import equations
from ..charts.sheet import Sheet
from ..device import Device
from ..factoring.layout import Layout
from ..search.group import Group, Member
from ..search.matches import Round
from ..search.tiles import ENERGY, Tiles
from .landing import Target
from .learn import tiles_of
from .optimiser import Optimiser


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
    """Crops of one layer, on the host."""

    kind: dict[str, Any]  # the group's fields, without its device and members
    crops: Sequence[tuple[np.ndarray, np.ndarray | None]]  # pixels, and where they are protected
    block: int | None

    def group(self, device: Device) -> Group:
        members = (
            Member(device.upload(pixels), None if mask is None else device.upload(mask)) for pixels, mask in self.crops
        )
        return Group(device, tuple(members), **self.kind)

    def tiles(self, device: Device) -> Tiles:
        return tiles_of(self.group(device), self.block)


class Cutter:
    def __init__(self, group: Group, block: int | None) -> None:
        self.whole, self._block, download = tiles_of(group, block), block, group.device.download
        self._images = [(download(m.pixels), download(m.protect) if m.protect else None) for m in group.members]
        self._kind = {
            key: value
            for key, value in vars(replace(group, base=None, runner=None)).items()
            if key not in ("device", "members")
        }

    def piece(self, crops: Sequence[Crop]) -> Piece:
        side, cut = self.whole.side, []
        for image, rows, columns in crops:
            pixels, mask = self._images[image]
            window = np.s_[rows.start * side : rows.stop * side, columns.start * side : columns.stop * side]
            cut.append((pixels[window], None if mask is None else mask[window]))
        return Piece(self._kind, cut, self._block)


def survey(device: Device, pieces: Sequence[Piece]) -> tuple[np.ndarray, list[Spread]]:
    """Each tile's contrast, which tells roughly what it will cost, and each layer's range of colours."""
    sheets = [Sheet(piece.tiles(device), 1) for piece in pieces]
    finest = 4 ** sheets[0].tiles.splits
    energies = np.sum([sheet.statistics[:, -finest:, ENERGY] for sheet in sheets], axis=0).clip(0)
    return np.sqrt(energies).sum(axis=1, dtype=np.float64), [sheet.spread for sheet in sheets]


@dataclass(frozen=True)
class LayerState:
    piece: Piece
    page_colours: int
    page: np.ndarray  # as the decoder will see it
    master: np.ndarray | None  # to refit, afterwards
    layout: Layout
    weight: float
    best: np.ndarray
    errors: np.ndarray


@dataclass(frozen=True)
class Visit:
    """Some rounds on one part, against pages that stay as they are."""

    layers: Sequence[LayerState]
    first_level: int
    prices: np.ndarray  # of each crop
    weights: np.ndarray  # of each crop, in a refit
    turn: int
    sharp: bool
    rounds: Sequence[Round | None]  # None polishes


def visit(device: Device, job: Visit) -> list[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
    """Each layer's matches, their errors, and the normal equations of its page."""
    sheets = []
    for layer in job.layers:
        sheets.append(sheet := Sheet(layer.piece.tiles(device), layer.page_colours))
        sheet.page, sheet.layout, sheet.weight = sheet.tiles.page_of(layer.page), layer.layout, layer.weight
        sheet.best, sheet.errors = device.upload(layer.best.copy()), device.upload(layer.errors.copy())
    run = Optimiser(sheets, job.first_level, Target(None, None, 1, prices=job.prices), sheets[0].page.width)
    run.matches.turn, run.sharp = job.turn, job.sharp
    run.choose(run.target, passes=1)
    for effort in job.rounds:
        run.search(effort) if effort else run.polish()
    found = []
    for sheet, layer in zip(sheets, job.layers):
        system = (
            None
            if layer.master is None
            else equations(sheet, run.chooser, sheet.tiles.page_of(layer.master), job.weights)
        )
        found.append(
            (device.download(sheet.best), device.download(sheet.errors), device.download(system) if system else None)
        )
    return found
