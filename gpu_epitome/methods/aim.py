"""Meeting a target with what is really built.

A rate control chooses by the kernels' own sums, which leave out padding and some rounding. So its result is built and
measured, and its aim is corrected by the miss.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..search.group import Group
from .result import Built, squared_errors

TRIES = 8
GROWTH = 1.5  # each miss moves the aim back this much further than the last
_BUDGET_SLACK = 0.01  # of a budget, that may stay unspent
_SPARE_BYTES = 8  # the aim stays this far under what is left, which is a usual entry
_GOAL_MARGIN = 1.0001  # a goal lies a hair under its target for the rounding of float sums, and these sums are exact


def excess_errors(groups: Sequence[Group], built: Built, goal: np.ndarray) -> np.ndarray:
    """Each image's squared error beyond its goal, [layer][image]; 0 where that is met."""
    return np.maximum(squared_errors(groups, built).reshape(goal.shape) - goal * _GOAL_MARGIN, 0)


def within_budget(build: Callable[[float], Built | None], budget: float) -> Built | None:
    """`build` takes the bytes to aim for. Over the budget only if nothing smaller was found."""
    aim, tried = budget, []
    for misses in range(TRIES):
        if not (built := build(aim)):
            return None
        tried.append(built)
        spare = budget - built.memory_bytes
        if 0 <= spare < _BUDGET_SLACK * budget:
            break
        aim += (spare - _SPARE_BYTES) * (1 if spare > 0 else GROWTH**misses)
    return min(tried, key=lambda built: (built.memory_bytes > budget, abs(budget - built.memory_bytes)))


def better(groups: Sequence[Group], budget: float | None, results: Sequence[Built | None]) -> Built | None:
    """The smallest; or, of those within a budget, the one with the least error."""

    def loss(built: Built) -> tuple[bool, float]:
        if budget is None or built.memory_bytes > budget:
            return True, built.memory_bytes
        return False, squared_errors(groups, built).sum()

    return min(filter(None, results), key=loss, default=None)
