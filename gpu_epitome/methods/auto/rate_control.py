"""Rate control: the map that just meets a target, with the pages and the matches as they are.

Every choice of the map weighs error against bits at one lambda, so a target is met by finding its lambda: one for each
image if the target is a PSNR, and one for all if it is a budget. Between rounds that is done roughly, on the kernels'
own sums. At the end the atlases are really built and decoded, and the aim is corrected by what the sums left out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..aim import GROWTH, TRIES, excess_errors, within_budget
from ..result import Built
from . import tuning
from .assemble import assemble
from .choose import Chooser, Outcomes
from .layer import Layer


@dataclass(frozen=True, kw_only=True)
class MapTarget:
    """With neither errors nor a budget, the guards alone decide."""

    rd_lambda: float  # a first guess, in the first layer's squared code values per bit
    errors: np.ndarray | None = None  # the squared errors that are allowed, [layer][image]
    budget: float | None = None  # the bytes of all
    shares: np.ndarray | None = None  # for a sample: how many like it each image stands for; errors are then pooled
    lambdas: np.ndarray | None = None  # for a part: each image's, which the whole has settled
    has_coarser: bool = False  # progressive levels, which will want the large nodes that this one splits


class RateControl:
    """Holds each image's lambda, and what the map came to at the last choice."""

    def __init__(self, layers: Sequence[Layer], first_tier: int, target: MapTarget) -> None:
        self.layers, self.tiles, self.first_tier, self.target = layers, layers[0].tiles, first_tier, target
        self.chooser = Chooser(layers, first_tier)
        images = len(self.tiles.grids)
        self.lambdas = np.full(images, target.rd_lambda)
        self.map_bytes = 0.0  # with its verbatim blocks
        self.met = False
        self._possible = False  # no block is left with neither a match that keeps the guards nor a verbatim copy
        self._shares = np.ones(images) if target.shares is None else target.shares
        self._tile_count = self._shares @ np.diff(self.tiles.first_tiles)
        self._errors = np.zeros(len(layers))

    @property
    def page_bytes(self) -> int:
        return sum(layer.page_bytes for layer in self.layers)

    @property
    def total_bytes(self) -> float:
        return self.page_bytes + self.map_bytes

    @property
    def loss(self) -> float:
        """What the target leaves free: the error under a byte budget, else the bytes."""
        if not self.met:
            return math.inf
        return self.total_bytes if self.target.budget is None else float(self._errors.sum())

    def is_near(self, other: "RateControl") -> bool:
        """Whether more rounds could make up for its greater loss."""
        return self.loss < tuning.PROMISE * other.loss

    @property
    def avoidable_bytes(self) -> float:
        """What the map takes beyond the smallest possible one, and so the most that a better page could save."""
        return self.map_bytes - float(self._map_bytes(self._tile_count * 4**self.first_tier, np.array(0)))

    @property
    def typical_lambda(self) -> float:
        return float(np.exp(np.log(self.lambdas).mean()))

    @property
    def image_weights(self) -> np.ndarray:
        """In a refit. An image at a low lambda has the more need of the page."""
        if len(self.lambdas) == 1:
            return np.ones(1)
        return np.clip(self.typical_lambda / self.lambdas * self._shares / self._shares.mean(), *tuning.IMAGE_WEIGHTS)

    def balance_layers(self) -> None:
        """So that a material's layers reach their targets together."""
        if self.target.errors is None or len(self.layers) == 1:
            return
        used = np.maximum(self._errors / self.target.errors.sum(axis=1), tuning.LEAST_LAYER_SHARE)
        for layer, share in zip(self.layers, used / used[0]):
            layer.weight = float(np.clip(layer.weight * share**tuning.BALANCE_RATE, *tuning.LAYER_WEIGHTS))

    def _map_bytes(self, entries: np.ndarray, copied: np.ndarray) -> np.ndarray:
        words = self.layers[0].layout.map_words(self._tile_count, entries)
        return 4 * words + copied * self.chooser.copied_pixel_bytes

    def _meets(self, target: MapTarget, tried: Outcomes) -> np.ndarray:
        if target.budget is not None:
            spent = self._map_bytes(self._shares @ tried.entries, self._shares @ tried.copied) + self.page_bytes
            return np.asarray(spent <= target.budget)
        if target.errors is None:
            return tried.lambdas <= tuning.GUARDED_LAMBDA * target.rd_lambda
        errors = tried.errors
        if target.shares is not None:
            errors = np.tensordot(errors, target.shares, (1, 0))[:, None]
        allowed = target.errors if errors.ndim == 2 else target.errors[..., None]  # at one lambda, or at a ladder
        return np.asarray((errors <= allowed).all(axis=0))  # in every layer

    def choose(self, target: MapTarget, precision: float = tuning.ROUND_PRECISION) -> None:
        """Find the lambdas, and have the chooser decide on the map at them."""
        if target.lambdas is not None:
            self.lambdas = target.lambdas
            self.chooser.decide(self.lambdas)
            return
        meets = partial(self._meets, target)
        chosen = self.chooser.seek(meets, rising=target.budget is None, guess=self.lambdas, precision=precision)
        self.chooser.decide(chosen.lambdas)
        self.lambdas, self._errors = chosen.lambdas, chosen.errors @ self._shares
        self.map_bytes = float(self._map_bytes(self._shares @ chosen.entries, self._shares @ chosen.copied))
        self._possible = self.chooser.copies or not chosen.copied.any()
        self.met = self._possible and bool(meets(chosen).all())

    def build(self, coarser: Sequence[np.ndarray] = ()) -> Built | None:
        """The atlases nearest to the target that really meet it; over budget, the smallest.

        The pages stay fixed and only lambda moves, so a `coarser` level, given by its errors, only prunes the tree.
        """
        target = self.target
        finest = self._within_errors(target) if target.budget is None else self._within_budget(target.budget)
        if not finest:
            return None
        levels = []
        for errors in reversed(coarser):
            self.chooser.shared = self.tiles.device.upload(self.chooser.leaves()[0], np.uint8)
            levels.append(self._within_errors(replace(target, errors=errors, budget=None)))
        return replace(finest, coarser=tuple(filter(None, reversed(levels))))

    def _assemble(self, aim: MapTarget) -> Built | None:
        self.choose(aim, tuning.FINAL_PRECISION)
        if not self._possible:
            return None
        atlases = assemble(self.layers, *self.chooser.leaves())
        return replace(Built.of(atlases, self.tiles.group, {"method": "auto"}), base=self.layers[0].base)

    def _within_errors(self, aim: MapTarget) -> Built | None:
        """Premultiplied rounding is not in the estimate."""
        goal, groups = aim.errors, [layer.tiles.group for layer in self.layers]
        for misses in range(TRIES):
            built = self._assemble(aim)
            if not built or goal is None or aim.errors is None:
                return built
            excess = excess_errors(groups, built, goal)
            if not excess.any():
                return built
            if not self.met:
                break
            step = excess * tuning.AIM_MARGIN * GROWTH**misses
            aim = replace(aim, errors=aim.errors - step)
        return None

    def _within_budget(self, budget: float) -> Built | None:
        """Padding and shared copies are not in the estimate."""
        return within_budget(lambda aim: self._assemble(replace(self.target, budget=aim)), budget)
