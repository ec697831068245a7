"""The epitome of Cherigui, Guillemot, Thoreau, Guillotel and Perez (2011): translations alone."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import OptionError
from ...options import Options
from ...progress import Report
from ...search.group import Group
from ..result import Built, squared_errors
from .construction import KNOBS, Construction

__all__ = ["KNOBS", "factor"]

_BLOCK = 8  # the paper's; half or twice that is tried where the sizes of page and map call for it
_PAGE_OVER_MAP = 12
_ROUNDS = {"fast": 2, "normal": 4, "best": 8}
_TOLERANCES = (0.05, 256.0)


def _best(group: Group, results: list[Built], budget: float | None) -> Built:
    """The smallest; or of those within a budget, the most faithful."""
    return min(results, key=lambda b: (max(b.memory_bytes, budget or 0), squared_errors([group], b).sum()))


def _for_psnr(
    construction: Construction, group: Group, allowed: np.ndarray, rounds: int, report: Report
) -> Built | None:
    typical, results = math.sqrt(allowed.sum() / group.area / group.channels), []
    good, bad, steps = typical / 2, typical * 8, 5
    aim = allowed
    for done in range(rounds):
        tolerance, first = construction.seek(aim, good, bad, steps)
        expected, matches = construction.estimate(first), construction.refine(first)
        aim = allowed * np.clip(expected / (construction.estimate(first) + 1e-9), 1, 1.2) ** 0.7  # refinement's gain
        good, bad, steps = tolerance / 1.1, tolerance * 1.5, 4
        for margin in (1, 0.97, 0.8, 0.4, 0) if done >= rounds - 2 else ():  # premultiplied colour gains some error
            built = construction.build(construction.mend(matches, allowed * margin))
            if (squared_errors([group], built) <= allowed).all():
                results.append(built)
                break
        report((done + 2) / (rounds + 1))
    return _best(group, results, None) if results else None


def _for_budget(construction: Construction, group: Group, budget: float, rounds: int, report: Report) -> Built:
    (bad, good), results = _TOLERANCES, list[Built]()
    texels = 0.85 * budget / (group.form.size(4, 4) / 16 if group.form else group.channels * group.dtype.itemsize)
    while len(results) < rounds or (len(results) < rounds + 4 and all(b.memory_bytes > budget for b in results)):
        _, first = construction.seek(texels, good, bad, 9)
        results.append(construction.build(construction.mend(construction.refine(first), None)))
        (atlas,) = results[-1].atlases
        texels *= 0.985 * max(budget - atlas.map.nbytes, 0) / atlas.page_bytes
        report(min(len(results) / rounds, 1))
    return _best(group, results, budget)


def _with_block(
    block: int, group: Group, options: Options, params: Mapping[str, Any], budget: float | None, report: Report
) -> Built | None:
    rounds, allowed = _ROUNDS[options.effort], None
    tolerance = 2.0 if options.tolerance is None else options.tolerance / 2 ** (group.depth - 8)
    if options.psnr is not None:
        allowed, tolerance = group.allowed_errors(options.psnr), 255 * 10 ** (-options.psnr / 20)
    construction = Construction(group, block, 4 * -(-block // 16), params, tolerance)
    if not construction.is_possible:
        return None
    if allowed is not None:
        return _for_psnr(construction, group, allowed, rounds, report)
    if budget is not None:
        return _for_budget(construction, group, budget, rounds, report)
    for done in range(rounds):
        matches = construction.refine(construction.grow(tolerance))
        report((done + 2) / (rounds + 1))
    return construction.build(construction.mend(matches, None))


def factor(
    group: Group, options: Options, params: Mapping[str, Any], budget: float | None, report: Report
) -> Built | None:
    """None if the target is out of reach. Over the budget only if nothing smaller was found."""
    if group.form and group.form.channels < group.channels:
        raise OptionError(f"cherigui copies every channel into its pages, and {group.form.name} has too few")
    if options.block or options.effort == "fast":
        return _with_block(options.block or _BLOCK, group, options, params, budget, report)
    if not (built := _with_block(_BLOCK, group, options, params, budget, lambda share: report(0.4 * share))):
        return None
    ratio = built.atlases[0].page_bytes / built.atlases[0].map.nbytes
    if 1 <= ratio <= _PAGE_OVER_MAP:
        return built
    block = 2 * _BLOCK if ratio < 1 else _BLOCK // 2
    other = _with_block(block, group, options, params, budget, lambda share: report(0.4 + 0.6 * share))
    return _best(group, [built, other or built], budget)
