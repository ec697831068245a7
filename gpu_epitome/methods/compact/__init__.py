"""The compact form with no entries: a pixel is a smooth base, plus a residual.

The residual is a transform code, much as in JPEG, with three differences. Each block of 16x16 pixels is a quadtree of
leaves whose levels are chosen by rate and distortion. Each has a stream of its own, found through a small index, so any
pixel can be read alone. And a block may hold samples as well or instead, which keeps every guard.
`coder` runs the kernels, and `rate_control` meets the target. `sharing` puts entries under the same residual.
"""

from collections.abc import Sequence

from ...basics.progress import Report, part_of
from ...options import Options
from ...search.group import Group
from ..aim import within_budget
from ..result import Built
from .coder import CodedImage
from .normals import in_fewest_channels
from .residuals import Target, code_residuals, style_of, with_residuals, without_entries


def _layers(groups: Sequence[Group], options: Sequence[Options], budget: float | None, report: Report) -> Built:
    coded = list[CodedImage]()
    for done, (group, own) in enumerate(zip(groups, options)):
        # What one layer leaves of its share of a budget goes to the next.
        spent = 4 * sum(len(one.base) + len(one.residual) for one in coded)
        share = None if budget is None else (budget - spent) * group.channels / sum(g.channels for g in groups[done:])
        style, target = style_of(group, own), Target.of(group, own, share)
        found = code_residuals(group, style, target, report=part_of(report, done, len(groups)))
        coded += in_fewest_channels(group, style, target, found)
    return with_residuals(without_entries(groups), coded)


def factor_compact(
    groups: Sequence[Group], options: Sequence[Options], budget: float | None, report: Report
) -> Built | None:
    """One group, or a material's layers, each with its options. Over the budget only if nothing smaller was found."""
    if budget is None:
        return _layers(groups, options, None, report)
    fixed = without_entries(groups).memory_bytes
    return within_budget(lambda aim: _layers(groups, options, aim - fixed, report), budget)
