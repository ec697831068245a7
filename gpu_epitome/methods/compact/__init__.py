"""The compact form: a pixel is a smooth base, plus its block's entry, plus a few taps.

An entry says much in 64 bits, but a block has only one, so near the source's own quality `auto` runs out of ways to
spend bits. A tap is 16 bits, and a block can have any number, each taking about half of the error that is left. So the
entries are chosen knowing what their error will cost to mend, at the same price for a bit, and taps then meet the
target. `--effort instant` does without entries. docs/methods/compact.md has the details.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...factoring.compact import BASE_SIDE
from ...limits import NO_LIMIT
from ...options import Options
from ...progress import Report, part_of, silent
from ...search.group import Group
from .. import auto
from ..auto import rate_model
from ..result import Built, squared_errors
from . import tuning
from .base import Base, about_zero, less_bases, with_bases, without_entries
from .pursuit import Target, dearest_price
from .rate_control import Taps

_ENTRIES, _LESSONS = 0.7, 0.15  # of the progress bar


def _first_prices(groups: Sequence[Group], target: Target) -> np.ndarray:
    if target.budget is not None:
        return np.full(len(groups), rate_model.price_for(target.budget / len(groups), groups[0].area) / 4)
    if target.errors is not None:
        return tuning.FIRST_PRICE * target.errors.sum(axis=1) / groups[0].area
    return np.array(list(map(dearest_price, groups)))


def _for_entries(group: Group, bases: Sequence[np.ndarray]) -> Group:
    """Guards are left to the taps. But a guarded image is not premultiplied, so it keeps one that nothing breaks."""
    max_error = NO_LIMIT if group.coverage and not group.premultiplied else None
    free = replace(group, members=tuple(replace(member, protect=None) for member in group.members))
    free = replace(free, max_error=max_error, tolerance=None, emphasis=tuning.ENTRY_EMPHASIS)
    return less_bases(free, bases) if bases else free


def _bases_under_entries(group: Group, bases: Sequence[Base]) -> list[np.ndarray]:
    """For all the members or for none. A base spoils what repeats, and no entry over one could stay opaque."""
    gradients = sum(base.gradients for base in bases) * BASE_SIDE**2
    return [] if group.alpha or gradients < tuning.GRADIENT_SHARE * group.area else [base.texels for base in bases]


def _with_entries(
    groups: Sequence[Group], bases: Sequence[Sequence[Base]], options: Options, prices: np.ndarray, report: Report
) -> Built | None:
    used = list(map(_bases_under_entries, groups, bases))
    prices = prices * tuning.ENTRY_PRICE
    target = auto.Target(price=float(prices[0]), knees=tuple((tuning.ENTRY_KNEE * prices).tolist()))
    preset = auto.tuning.PRESETS[options.effort]
    preset = replace(preset, rounds=round(preset.rounds * tuning.MORE_ROUNDS))
    if not (built := auto.factor_for(list(map(_for_entries, groups, used)), options.block, preset, target, report)):
        return None
    atlases = tuple(about_zero(atlas) if own else atlas for atlas, own in zip(built.atlases, used))
    each = [own[n] if own else None for own in used for n in range(len(groups[0].members))]
    return with_bases(replace(built, atlases=atlases), each)


def better(groups: Sequence[Group], budget: float | None, results: Sequence[Built | None]) -> Built | None:
    def loss(built: Built) -> tuple[bool, float]:
        if budget is None or built.memory_bytes > budget:
            return True, built.memory_bytes
        return False, squared_errors(groups, built).sum()

    return min(filter(None, results), key=loss, default=None)


def factor_compact(
    groups: Sequence[Group], options: Sequence[Options], budget: float | None, report: Report
) -> Built | None:
    """As `factor_auto`, whose own result it gives where that is the better one."""
    preset = tuning.PRESETS[options[0].effort]
    has_psnr = budget is None and options[0].tolerance is None
    target = Target(auto.allowed_errors(groups, options) if has_psnr else None, budget)
    coarser = [auto.allowed_errors(groups, options, psnr) for psnr in options[0].progressive]
    bases = [[Base(group, member) for member in group.members] for group in groups]
    untapped = with_bases(without_entries(groups), [base.texels for own in bases for base in own])
    prices, done, is_easy = _first_prices(groups, target), 0.0, False
    if preset.has_entries:
        dearest = np.array(list(map(dearest_price, groups)))
        if target.errors is not None:
            dearest = np.minimum(dearest, tuning.EASY_PRICE * prices)
        rough = Taps(groups, untapped, target, tuning.ROUGH, prices, has_entries=False)
        rough.learn(tuning.ROUGH.lessons)
        prices, done = np.minimum(rough.prices * tuning.PRICE_WITH_ENTRIES, dearest), _ENTRIES
        is_easy = target.errors is not None and not groups[0].guarded and bool((prices == dearest).all())
        untapped = _with_entries(groups, bases, options[0], prices, part_of(report, 0, 1, done)) or untapped
    taps = Taps(groups, untapped, target, preset, prices, preset.has_entries)
    taps.learn(preset.lessons, part_of(report, done, 1, _LESSONS))
    built = taps.build(coarser, part_of(report, done + _LESSONS, 1, 1 - done - _LESSONS))
    tap_share = 1 - untapped.memory_bytes / built.memory_bytes if built else 0
    is_close = is_easy or tap_share < tuning.FEW_TAPS or groups[0].area < tuning.SMALL_AREA
    if preset.has_entries and is_close:
        return better(groups, budget, [built, auto.factor_auto(groups, options, budget, silent)])
    return built
