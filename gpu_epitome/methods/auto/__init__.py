"""Our own method: a small page learned from the source, and a quadtree map chosen by rate and distortion.

It alternates, as k-means does. With the page fixed, every block looks for the patch that draws it best, and rate and
distortion decide which blocks make up the map. With the map fixed, the page is solved by least squares. Meanwhile the
page grows where the map is costliest. `schedule` has the order of the rounds, and `rounds` what one does.

A collection has one page, and a lambda for each image. A material's layers share each entry's geometry. An existing
epitome's rows are frozen, and its page is tried both as it is and with rows added.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...basics.progress import Report
from ...options import Options
from ...search.group import Group
from ..result import Built
from . import tuning
from .large import factor_in_parts, is_large
from .rate_control import MapTarget
from .schedule import Schedule


def _allowed_errors(groups: Sequence[Group], options: Sequence[Options], psnr: float = np.inf) -> np.ndarray:
    """float[layer][image], at each layer's own target or at `psnr`, whichever is lower."""
    return np.array([group.allowed_errors(min(psnr, own.psnr or psnr)) for group, own in zip(groups, options)])


def _target(groups: Sequence[Group], options: Sequence[Options], budget: float | None) -> MapTarget:
    group, tolerance = groups[0], options[0].tolerance
    if budget is not None:
        squeeze = tuning.TYPICAL_BYTES * group.area / max(budget, 1)
        return MapTarget(budget=budget, rd_lambda=tuning.TYPICAL_LAMBDA * squeeze ** (1 / tuning.BYTES_BY_LAMBDA))
    if tolerance is not None:
        in_code_values = max(tolerance, tuning.LEAST_TOLERANCE) / group.code_value
        return MapTarget(rd_lambda=group.channels * in_code_values**2 / 2)
    errors = _allowed_errors(groups, options)
    return MapTarget(errors=errors, rd_lambda=len(groups) * errors[0].sum() / group.area)


def factor_auto(
    groups: Sequence[Group], options: Sequence[Options], budget: float | None, report: Report
) -> Built | None:
    """One group, or a material's layers, each with its options.

    None if the target is out of this method's reach. Over the budget only if nothing smaller was found.
    """
    coarser = [_allowed_errors(groups, options, psnr) for psnr in options[0].progressive]
    target = replace(_target(groups, options, budget), has_coarser=bool(coarser))
    block, preset = options[0].block, tuning.PRESETS[options[0].effort]
    # A learned page has no use for a source's compressed blocks.
    groups = [replace(group, members=tuple(replace(m, blocks=None) for m in group.members)) for group in groups]
    if is_large(groups[0]):
        whole = factor_in_parts(groups, block, preset, target, report)
        return whole.build(coarser) if whole else None
    for attempt in Schedule(groups, block, preset, target).learn(report):
        if built := attempt.rate.build(coarser):
            return built
    return None
