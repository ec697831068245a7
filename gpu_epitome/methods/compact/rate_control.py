"""Finds the scale at which each image just meets its target.

An image's error grows almost exponentially with its scale, and its size falls likewise. So the search takes secant
steps on the logarithm, within what it has bracketed. It starts on a sample of the blocks. Every image has a search of
its own, so its result does not depend on which others share its launches.
"""

from collections.abc import Callable, Sequence

import numpy as np

from . import tuning
from .coder import Coder

_NARROWEST = 1 / 200  # of a bracket; few blocks change within it
_INSIDE = 0.1  # of a bracket, that a try keeps from its ends
_SECANT_TRIES = 6  # after these, a bracket is halved
_GROWTH_RANGE = 4  # how many times off the usual growth a secant may be
_LONGEST_STRIDE = 16
# Until the goal is bracketed, the shortest stride grows with each try. Secants alone would creep along a plateau.
_FIRST_REACH, _REACH_GROWTH = 1 / 200, 3.0


def highest_within(
    attempt: Callable[[np.ndarray], np.ndarray],
    goals: np.ndarray,
    first: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    growth: float,
    tries: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Seeks for each goal the highest setting whose value is within it. Values grow e times for 1 / `growth` settings.

    Gives the highest that was seen to hold, or else the lower bound; and what it would have tried next.
    """
    (lowest, highest), aims = bounds, np.maximum(goals * (1 - tuning.SLACK / 2), 1e-30)
    good, bad = np.full(len(goals), -np.inf), np.full(len(goals), np.inf)
    settings, slopes, before = first.clip(lowest, highest), np.full(len(goals), growth), None
    is_done = np.zeros(len(goals), bool)
    for tried in range(tries):
        values = attempt(settings)
        misses, holds = np.log(np.maximum(values, 1e-30) / aims), values <= goals
        good, bad = np.where(holds, settings, good), np.where(holds, bad, settings)
        is_done |= holds & (values >= goals * (1 - tuning.SLACK))
        is_done |= (good >= highest) | (bad <= lowest) | (bad - good < _NARROWEST)
        if is_done.all():
            break
        if before:
            stride = settings - before[0]
            secants = (misses - before[1]) / np.where(stride, stride, 1)
            slopes = secants.clip(growth / _GROWTH_RANGE**2, growth * _GROWTH_RANGE)
        before = settings, misses
        onward = settings - (misses / slopes).clip(-_LONGEST_STRIDE, _LONGEST_STRIDE)
        inside = _INSIDE if tried < _SECANT_TRIES else 0.5
        margin = np.where(np.isfinite(bad - good), inside * (bad - good), _FIRST_REACH * _REACH_GROWTH**tried)
        settings = np.where(is_done, settings, onward.clip(good + margin, bad - margin).clip(lowest, highest))
    return np.maximum(good, lowest), settings


def meet_errors(coder: Coder, goals: np.ndarray, first: np.ndarray) -> None:
    """Leaves each image coded within its squared error."""
    search = coder.scale_range, tuning.ERROR_GROWTH
    _, guess = highest_within(coder.errors_of_sample, goals, first, *search, tuning.SAMPLE_TRIES)
    found, _ = highest_within(coder.errors_at, goals, guess, *search, tuning.TRIES)
    coder.errors_at(found)


def meet_budget(coders: Sequence[Coder], budget: float, first: float) -> None:
    """Leaves them all coded at one scale, which spends bytes best. Over the budget only if the coarsest is."""
    finest, coarsest = (np.concatenate(ends) for ends in zip(*(coder.scale_range for coder in coders)))

    def size_at(fineness: np.ndarray) -> np.ndarray:
        for coder in coders:
            coder.errors_at(np.full(len(coder.scale_range[0]), -fineness[0]))
        return np.array([sum(coder.memory_bytes for coder in coders)])

    bounds = -coarsest.max(keepdims=True), -finest.min(keepdims=True)
    found, _ = highest_within(size_at, np.array([budget]), np.array([-first]), bounds, tuning.SIZE_GROWTH, tuning.TRIES)
    size_at(found)
