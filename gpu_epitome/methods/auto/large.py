"""The `auto` method for large inputs, in time that is linear in pixels, and with the scratch memory of one part.

Every part is surveyed. Windows are drawn from them where the cost is, and factored together into one page, so that
what repeats across parts is stored once. Then each part is matched against that page, and the page refitted to all.
The source and the matches stay on the device throughout, unless a runner takes the parts elsewhere.

Wang et al.'s hierarchy gives each part an epitome of its own, and merges those. Here the page is a few per cent of the
memory, and a larger one only dilutes the search, so the parts' samples are merged before learning.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...basics.progress import Report, part_of
from ...device import Buffer, Device, padded
from ...device.copies import add_copies, scatter_rows
from ...device.travel import run_elsewhere
from ...search.group import Group
from . import tuning
from .attempt import Attempt
from .layer import Layer
from .parts import Crop, Cutter, LayerState, PartMatches, Visit, crops_of, survey, visit
from .rate_control import MapTarget, RateControl
from .refit import overshoot_for, refit
from .schedule import Schedule
from .tuning import AutoPreset, Round

_LEARNING = 0.3  # of the progress bar


def is_large(group: Group) -> bool:
    """Whole tiles count, since a thin or tiny image takes as much room as they do."""
    return sum(math.prod(padded(side, tuning.TILE) for side in m.size) for m in group.members) > tuning.FLAT_PIXELS


def _bundles(crops: Sequence[Crop], most_tiles: int) -> list[list[Crop]]:
    """Small images travel together."""
    bundles, room = list[list[Crop]](), 0
    for crop in crops:
        if crop.area > room:
            bundles.append([])
            room = most_tiles
        bundles[-1].append(crop)
        room -= crop.area
    return bundles


def _sample(cutter: Cutter, costs: np.ndarray) -> tuple[list[Crop], np.ndarray]:
    """Windows, and how many like it each stands for. The first is the costliest, and has room for a long period."""
    whole = cutter.whole
    windows, large = (crops_of(whole, max(1, n * tuning.WINDOW_SIDE // whole.side)) for n in (1, 2))
    areas, own_costs = np.array([(crop.area, costs[crop.tiles(whole)].sum() + 1e-9) for crop in windows]).T
    appeal = tuning.EVEN_SHARE * areas / areas.sum() + (1 - tuning.EVEN_SHARE) * own_costs / own_costs.sum()
    chances = np.minimum(appeal * tuning.SAMPLE_PIXELS / whole.side**2 / (appeal @ areas), 1)
    # Evenly spaced draws reach every region. They wander, so as not to fall into step with the rows of windows.
    ends = np.concatenate([[0], chances.cumsum()])
    draws = np.arange(np.ceil(ends[-1])) + np.random.default_rng(0).random(int(np.ceil(ends[-1])))
    drawn, times = np.unique(np.searchsorted(ends, draws[draws < ends[-1]], "right") - 1, return_counts=True)
    anchor, shares = max(large, key=lambda crop: costs[crop.tiles(whole)].sum()), times / chances[drawn]
    shares *= max(whole.count - anchor.area, 1) / (shares @ areas[drawn])
    return [anchor, *(windows[index] for index in drawn)], np.concatenate([[1], shares])


def glimpse(group: Group) -> Group:
    """Windows from all over a large input."""
    cutter = Cutter(group, None)
    return cutter.piece(_sample(cutter, np.ones(cutter.whole.count))[0]).group(group.device)


class _WholeLayer(Layer):
    """Its tiles are never on the device at once."""

    def __init__(self, cutter: Cutter, parts: list[list[Crop]], learned: Layer) -> None:
        super().__init__(cutter.whole, learned.tiles.page_colours)
        self._cutter, self._parts = cutter, parts
        self.page, self.master, self.blocks, self.base = learned.page, learned.master, learned.blocks, learned.base
        self.layout, self.weight = learned.layout, learned.weight

    def source_of(self, tiles: np.ndarray) -> np.ndarray:
        whole = self.tiles
        pixels = np.empty((len(tiles), whole.side, whole.side, whole.group.channels), whole.group.dtype)
        for part in self._parts:
            _, here, there = np.intersect1d(tiles, np.concatenate([crop.tiles(whole) for crop in part]), True, True)
            if len(here):
                own = self._cutter.piece(part).tiles(whole.device)
                own.cut()
                pixels[here] = whole.device.download(own.pixels)[there]
        return pixels


class _Parts:
    """A large input's parts, and what the visits to each have found."""

    def __init__(self, groups: Sequence[Group], block: int | None) -> None:
        self._group, self._block, self._cutters = groups[0], block, [Cutter(group, block) for group in groups]
        whole = self._cutters[0].whole
        side = max(1, tuning.PART_SIDE // whole.side)
        self._parts = _bundles(crops_of(whole, side), side**2)
        self._tiles = [np.concatenate([crop.tiles(whole) for crop in part]) for part in self._parts]

    def _run(self, work: Callable[[Device, Any], Any], jobs: Iterable[Any]) -> Iterator[Any]:
        group = self._group
        if group.runner:
            return run_elsewhere(group.runner, group.device, work, jobs)
        return (work(group.device, job) for job in jobs)

    def learn(self, preset: AutoPreset, target: MapTarget, report: Report) -> Attempt | None:
        costs, found = np.zeros(self._cutters[0].whole.count), []
        pieces = ([cutter.piece(part) for cutter in self._cutters] for part in self._parts)
        for tiles, (own, spreads) in zip(self._tiles, self._run(survey, pieces)):
            costs[tiles] = own
            found.append(spreads)
        windows, shares = _sample(self._cutters[0], costs)
        groups = [
            replace(cutter.piece(windows).group(self._group.device), base=self._group.base) for cutter in self._cutters
        ]
        errors = None if target.errors is None else target.errors.sum(axis=1, keepdims=True)
        pooled = replace(target, errors=errors, shares=shares)
        spreads = [first.with_means_of(rest) for first, *rest in zip(*found)]
        # The passes over the whole will settle the page.
        brief = replace(preset, rounds=preset.rounds // 2, polishes=0)
        return next(iter(Schedule(groups, self._block, brief, pooled, spreads).learn(report)), None)

    def start(self, learned: Attempt, target: MapTarget) -> RateControl:
        layers = [_WholeLayer(cutter, self._parts, layer) for cutter, layer in zip(self._cutters, learned.layers)]
        self._found: list[Sequence[PartMatches | None]] = [[None] * len(layers) for _ in self._parts]
        self._rows = [self._group.device.upload(tiles, np.int32) for tiles in self._tiles]
        self._round_number, self._sharp, self._refits = 0, learned.rounds.sharp, learned.rows > 0
        return RateControl(layers, learned.rate.first_tier, target)

    def sweep(self, whole: RateControl, rounds: Sequence[Round | None], relaxation: float, report: Report) -> None:
        """Visit every part, choose the lambdas, and refit the pages by `relaxation`."""
        device, weights, refits = self._group.device, whole.image_weights, relaxation and self._refits

        def job(part: list[Crop], known: Sequence[PartMatches | None]) -> Visit:
            states = []
            for cutter, layer, found in zip(self._cutters, whole.layers, known):
                piece, master = cutter.piece(part), layer.master if refits else None
                colours = layer.tiles.page_colours
                states.append(LayerState(piece, colours, layer.page, master, layer.layout, layer.weight, found))
            images = [crop.image for crop in part]
            target = replace(whole.target, errors=None, budget=None, lambdas=whole.lambdas[images])
            return Visit(states, whole.first_tier, target, weights[images], self._round_number, self._sharp, rounds)

        totals: list[Buffer | None] = [None] * len(whole.layers)
        for index, visited in enumerate(self._run(visit, map(job, self._parts, list(self._found)))):
            self._found[index] = [found for found, _ in visited]
            for n, (found, sums) in enumerate(visited):
                scatter_rows(device, found.errors, self._rows[index], whole.layers[n].errors)
                totals[n] = sums and add_copies(device, sums, totals[n])
            report((index + 1) / len(self._parts))
        self._round_number += len(rounds)
        for layer, sums in zip(whole.layers, totals):
            if sums and layer.master:
                layer.set_page(refit(layer.tiles, sums, layer.master, relaxation, layer.frozen_rows))
        whole.choose(whole.target)
        whole.balance_layers()

    def finish(self, whole: RateControl) -> RateControl:
        for rows, visited in zip(self._rows, self._found):
            for layer, found in zip(whole.layers, visited):
                assert found
                scatter_rows(self._group.device, found.best, rows, layer.best)
        return whole


def factor_in_parts(
    groups: Sequence[Group], block: int | None, preset: AutoPreset, target: MapTarget, report: Report
) -> RateControl | None:
    parts = _Parts(groups, block)
    if not (learned := parts.learn(preset, target, part_of(report, 0, 1, _LEARNING))):
        return None
    whole = parts.start(learned, target)
    del learned
    # The first round searches every node; only then are the images' lambdas known, which prune the later ones.
    sweeps: list[tuple[list[Round | None], float]] = [([preset.growing], 0)]
    for done, count in enumerate(preset.sweeps, 1):
        sweeps.append(([preset.settling] * count, overshoot_for(whole.layers[0]) if done < len(preset.sweeps) else 1))
    sweeps.append(([None] * preset.polishes, 0))
    for done, (rounds, relaxation) in enumerate(sweeps):
        parts.sweep(whole, rounds, relaxation, part_of(part_of(report, _LEARNING, 1, 1 - _LEARNING), done, len(sweeps)))
    return parts.finish(whole)
