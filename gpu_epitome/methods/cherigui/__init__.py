"""The epitome of Cherigui, Guillemot, Thoreau, Guillotel and Perez (2011): translations alone.

As in Wang's method, charts grow over the source until they hold a match for every block, but a match is a plain shifted
copy, found exhaustively (`match_lists`), and growth weighs error against new texels (`grow`). The paper's one setting
is a tolerance. This module meets a PSNR or a budget in rounds: each searches for the tolerance, then refines the map,
which adds matches to the lists and shows how far off the estimate was.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...basics.params import Knobs, chosen_or, switch
from ...basics.progress import Report, part_of
from ...options import Options
from ...search.canvas import cell_for
from ...search.group import Group
from ..result import Built, squared_errors
from .construction import KNOBS as CONSTRUCTION_KNOBS
from .construction import CheriguiConstruction

KNOBS: Knobs = {**CONSTRUCTION_KNOBS, "slide": chosen_or(switch)}
_BLOCK = 8  # the paper's; half or twice that is tried where the sizes of page and map call for it
_PAGE_OVER_MAP = 12  # bytes; above this ratio, the larger map of smaller blocks is worth a try
_ROUNDS = {"fast": 2, "normal": 4, "best": 8}
_TOLERANCES = (0.05, 256.0)  # RMS code values: from next to exact, to any match at all
_FIRST_TRIES, _LATER_TRIES, _BUDGET_TRIES = 5, 4, 9  # of tolerances, each one growth; a wider range needs more
_MARGINS = (1, 0.97, 0.8, 0.4, 0)  # of the allowed error, in turn: premultiplied colour gains some on its way back
_BELOW_TYPICAL, _ABOVE_TYPICAL = 2, 8  # the first range of tolerances, about the RMS error: they bound the worst block
_BELOW_LAST, _ABOVE_LAST = 1.1, 1.5  # and later ones, about the last: longer lists mostly allow a higher one
_BUILT_ROUNDS = 2  # only the last rounds, whose lists are the longest, are packed
# The share of a refinement's gain, as a power and up to a bound, that the next round counts on.
_TRUST, _LARGEST_GAIN = 0.7, 1.2
_FIRST_PAGE_SHARE = 0.85  # of a budget, before the sizes of the map and of packing's gaps are known
_UNDERSHOOT = 0.985  # later rounds aim this far under the budget, so that most of them fit
_FIRST_BLOCK = 0.4  # of the progress bar
_SPARE_ROUNDS = 4  # if none has fitted


def _best(group: Group, results: list[Built], budget: float | None) -> Built:
    """The smallest; or of those within a budget, the most faithful."""
    return min(results, key=lambda b: (max(b.memory_bytes, budget or 0), squared_errors([group], b).sum()))


def _for_psnr(
    construction: CheriguiConstruction, group: Group, allowed: np.ndarray, rounds: int, report: Report
) -> Built | None:
    typical, results = math.sqrt(allowed.sum() / group.area / group.channels), []
    good, bad, tries = typical / _BELOW_TYPICAL, typical * _ABOVE_TYPICAL, _FIRST_TRIES
    aim = allowed
    for done in range(rounds):
        tolerance, first = construction.grow_to_errors(aim, good, bad, tries)
        before = construction.estimate(first)
        matches = construction.refine(first)
        gain = before / (construction.estimate(first) + 1e-9)
        aim = allowed * np.clip(gain, 1, _LARGEST_GAIN) ** _TRUST
        good, bad, tries = tolerance / _BELOW_LAST, tolerance * _ABOVE_LAST, _LATER_TRIES
        for margin in _MARGINS if done >= rounds - _BUILT_ROUNDS else ():
            built = construction.build(construction.enforce_limits(matches, allowed * margin))
            if (squared_errors([group], built) <= allowed).all():
                results.append(built)
                break
        report((done + 2) / (rounds + 1))
    return _best(group, results, None) if results else None


def _for_budget(construction: CheriguiConstruction, group: Group, budget: float, rounds: int, report: Report) -> Built:
    (lowest, highest), results = _TOLERANCES, list[Built]()
    texel_bytes = group.page_format.size(4, 4) / 16 if group.page_format else group.channels * group.dtype.itemsize
    texels = _FIRST_PAGE_SHARE * budget / texel_bytes
    for done in range(rounds + _SPARE_ROUNDS):
        if done >= rounds and any(built.memory_bytes <= budget for built in results):
            break
        first = construction.grow_to_texels(texels, highest, lowest, _BUDGET_TRIES)
        results.append(construction.build(construction.enforce_limits(construction.refine(first), None)))
        (atlas,) = results[-1].atlases
        texels *= _UNDERSHOOT * max(budget - atlas.map.nbytes, 0) / atlas.page_bytes
        report(min(len(results) / rounds, 1))
    return _best(group, results, budget)


def _with_block(
    block: int, group: Group, options: Options, params: Mapping[str, Any], budget: float | None, report: Report
) -> Built | None:
    rounds, allowed = _ROUNDS[options.effort], None
    tolerance = 2.0 if options.tolerance is None else options.tolerance / group.code_value
    if options.psnr is not None:
        allowed, tolerance = group.allowed_errors(options.psnr), 255 * 10 ** (-options.psnr / 20)
    construction = CheriguiConstruction(group, block, cell_for(block), params, tolerance)
    if not construction.is_possible:
        return None
    if allowed is not None:
        return _for_psnr(construction, group, allowed, rounds, report)
    if budget is not None:
        return _for_budget(construction, group, budget, rounds, report)
    for done in range(rounds):
        matches = construction.refine(construction.grow(tolerance))
        report((done + 2) / (rounds + 1))
    return construction.build(construction.enforce_limits(matches, None))


def factor(
    group: Group, options: Options, params: Mapping[str, Any], budget: float | None, report: Report
) -> Built | None:
    """None if the target is out of reach. Over the budget only if nothing smaller was found."""
    if params["slide"] is None:  # the paper's search takes several times as long
        params = {**params, "slide": options.effort == "fast"}
    if options.block or options.effort == "fast":
        return _with_block(options.block or _BLOCK, group, options, params, budget, report)
    if not (built := _with_block(_BLOCK, group, options, params, budget, part_of(report, 0, 1, _FIRST_BLOCK))):
        return None
    ratio = built.atlases[0].page_bytes / built.atlases[0].map.nbytes
    if 1 <= ratio <= _PAGE_OVER_MAP:
        return built
    block = 2 * _BLOCK if ratio < 1 else _BLOCK // 2
    other = _with_block(block, group, options, params, budget, part_of(report, _FIRST_BLOCK, 1, 1 - _FIRST_BLOCK))
    return _best(group, [built, other or built], budget)
