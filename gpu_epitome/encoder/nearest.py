"""When a target is out of reach, the nearest that is not.

A search takes another path under another target, and a collection's parts and a material's layers each have their own
limit, so what a failed run has seen is only an estimate. A figure is named only once the whole job has met it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..errors import TargetError
from ..options import Options

_TRIES = 12
_FIRST_MARGIN = 0.002  # of the figure; it doubles with each miss, so that a few tries cover any gap
_NEAR_ENOUGH = 0.02  # of the figure; a wider gap to the last one that was missed is halved


class Missed(TargetError):
    """A target that was not met, with an estimate of what could be."""

    def __init__(self, message: str, target: str, estimate: float) -> None:
        super().__init__(message)
        self.target, self.estimate = target, estimate  # the target is bpp or psnr


def _rounded(target: str, figure: float) -> float:
    """To what is printed, on the easier side."""
    return math.ceil(1000 * figure) / 1000 if target == "bpp" else math.floor(100 * figure) / 100


def _narrowed(target: str, works: float, fails: float, attempt: Callable[[float], object]) -> float:
    """By bisection, a figure that works and is near one that does not. Each is rounded as it would be printed."""
    while abs(works - fails) > _NEAR_ENOUGH * works:
        middle = _rounded(target, (works + fails) / 2)
        if middle in (works, fails):
            break
        try:
            attempt(middle)
        except TargetError:
            fails = middle
        else:
            works = middle
    return works


def nearest_that_works(missed: Missed, attempt: Callable[[float], object]) -> float | None:
    """`attempt` does the whole job with a figure for the target, and raises TargetError if it fails."""
    figure = last_missed = _rounded(missed.target, missed.estimate)
    for misses in range(_TRIES):
        if missed.target == "psnr" and figure < 1:
            break
        try:
            attempt(figure)
        except Missed as again:
            last_missed, margin = figure, figure * _FIRST_MARGIN * 2**misses
            if missed.target == "bpp":
                figure = _rounded("bpp", max(again.estimate, figure + margin))
            else:
                figure = _rounded("psnr", min(again.estimate, figure - margin))
        except TargetError:
            break
        else:
            return _narrowed(missed.target, figure, last_missed, attempt)
    return None


def eased(options: Options, target: str, figure: float) -> Options:
    """With this budget, or with no PSNR above this one."""
    if target == "bpp":
        return replace(options, bpp=figure)
    below = [level for level in options.progressive if level < figure]
    if options.psnr is None:  # so it was a progressive level that failed
        return replace(options, progressive=[*below, figure][: len(options.progressive)])
    return replace(options, psnr=min(options.psnr, figure), progressive=below)


def proviso(options: Options, layers: Sequence[Options], target: str, figure: float) -> str:
    """What else `eased` had to change."""
    others = [*options.progressive, *(own.psnr or 0 for own in layers if own.psnr != options.psnr)]
    return "with no level or layer above it, " if target == "psnr" and max(others, default=0) >= figure else ""
