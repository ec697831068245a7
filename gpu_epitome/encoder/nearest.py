"""When a target is out of reach, the nearest that is not.

A search takes another path under another target, and a collection's parts and a material's layers each have their own
limit, so what a failed run has seen is only an estimate. A figure is named only once the whole job has met it.
"""

import math
from collections.abc import Callable

from ..errors import TargetError

_TRIES = 12
_FIRST_MARGIN = 0.002  # of the figure; it doubles with each miss, so that a few tries cover any gap


class Missed(TargetError):
    """A target that was not met, with an estimate of what could be."""

    def __init__(self, message: str, target: str, estimate: float) -> None:
        super().__init__(message)
        self.target, self.estimate = target, estimate  # the target is bpp or psnr


def _rounded(target: str, figure: float) -> float:
    """To what is printed, on the easier side."""
    return math.ceil(1000 * figure) / 1000 if target == "bpp" else math.floor(100 * figure) / 100


def nearest_that_works(missed: Missed, attempt: Callable[[float], object]) -> float | None:
    """`attempt` does the whole job with a figure for the target, and raises TargetError if it fails."""
    figure = _rounded(missed.target, missed.estimate)
    for misses in range(_TRIES):
        if missed.target == "psnr" and figure < 1:
            break
        try:
            attempt(figure)
        except Missed as again:
            margin = figure * _FIRST_MARGIN * 2**misses
            if missed.target == "bpp":
                figure = _rounded("bpp", max(again.estimate, figure + margin))
            else:
                figure = _rounded("psnr", min(again.estimate, figure - margin))
        except TargetError:
            break
        else:
            return figure
    return None
