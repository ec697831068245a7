"""The search for the setting that just meets a target.

An encoder has a setting that trades size against error, such as a tolerance or the price of a bit, and a target, such
as a PSNR or a number of bytes. Each try is an encoding, so tries are few. The useful settings span orders of magnitude,
so the search halves the ratio between a setting that meets the target and one that misses it, not their difference.
"""

import math
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


def just_meeting(
    attempt: Callable[[float], Result], meets: Callable[[Result], bool], *, good: float, bad: float, tries: int
) -> tuple[float, Result]:
    """The setting nearest to `bad` whose result was seen to meet the target, and that result.

    `good` is expected to meet the target and `bad` to miss it; both are positive, and either may be the larger. Each
    try takes the square root of their ratio. If every try misses, the answer is `good` itself, which may miss too.
    """
    best: tuple[float, Result] | None = None
    for _ in range(tries):
        middle = math.sqrt(good * bad)
        result = attempt(middle)
        if meets(result):
            good, best = middle, (middle, result)
        else:
            bad = middle
    return best or (good, attempt(good))
