"""Our own method: a small page learned from the source, and a quadtree map chosen by rate and distortion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..options import Options
from ..search.group import Group
from .built import Built, Report
from .effort import PRESETS
from .hierarchy import factor_in_parts, is_large
from .landing import Target
from .learn import Learner


def _allowed(groups: Sequence[Group], options: Sequence[Options], psnr: float) -> np.ndarray:
    return np.array([group.allowed_errors(min(psnr, own.psnr or psnr)) for group, own in zip(groups, options)])


def _target(groups: Sequence[Group], options: Sequence[Options], budget: float | None) -> Target:
    group, tolerance = groups[0], options[0].tolerance
    if budget is not None:  # a photograph has about 30 dB at 1.2 bits, and gains 4 dB when they double
        return Target(None, budget, 200 * (0.15 * group.area / max(budget, 1)) ** (1 / 0.75))
    if tolerance is not None:
        return Target(None, None, group.channels * (max(tolerance, 0.1) / 2 ** (group.depth - 8)) ** 2 / 2)
    errors = _allowed(groups, options, np.inf)
    return Target(errors, None, len(groups) * errors[0].sum() / group.area)


def factor_auto(
    groups: Sequence[Group], options: Sequence[Options], budget: float | None, report: Report
) -> Built | None:
    """One group, or a material's layers, each with its options.

    None if the target is out of this method's reach. Over the budget only if nothing smaller was found.
    """
    # A learned page has no use for a source's compressed blocks.
    groups = [replace(group, members=tuple(replace(m, blocks=None) for m in group.members)) for group in groups]
    preset, block, target = PRESETS[options[0].effort], options[0].block, _target(groups, options, budget)
    coarser = [_allowed(groups, options, psnr) for psnr in options[0].progressive]
    target = replace(target, has_coarser=bool(coarser))
    if is_large(groups[0]):
        whole = factor_in_parts(groups, block, preset, target, report)
        return whole.land(coarser) if whole else None
    return next(
        filter(None, (run.rate.land(coarser) for run in Learner(groups, block, preset, target).learn(report))), None
    )
