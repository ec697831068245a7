"""The epitome of the compact form: what repeats is stored once, in a shared page, and blocks read it through entries.

Every image is first coded alone. That gives each block the cost that an entry has to beat, and the result to fall back
on.

Among views, features say which images are alike (`features`, `neighbours`). Key views are chosen greedily, and the
others aligned with them (`keys`, `align`). The cells that are read are packed into a page, which is refitted to all its
readers (`page`). A model says how fine the page should be (`balance`), and it is coded as any image is (`new_page`).
Views that are added to a factoring read a page that it has (`old_page`). An image that shares with no other can be its
own page (`within`). Either way the readers then get their entries (`readers`, `quadtree`, `fields`), and a residual
mends what differs. This module decides who shares.
"""

from collections.abc import Sequence
from dataclasses import replace

from ...basics.progress import Report, part_of, silent
from ...options import Options
from ...search.group import Group
from ..aim import better
from ..compact import factor_compact
from ..compact.coder import CodedImage
from ..compact.residuals import Target, code_residuals, style_of, with_residuals, without_entries
from ..result import Built
from .new_page import on_new_page
from .old_page import on_old_pages
from .readers import Sharing
from .within import within_image

_ALONE, _VIEWS = 0.15, 0.7  # of the progress bar


class _Sharers:
    """The parts of a group that have gained by a shared page so far."""

    def __init__(self, group: Group, alone: Sequence[CodedImage], budget: float | None) -> None:
        self._group, self._alone, self._budget = group, alone, budget
        self.parts: list[tuple[list[int], Built]] = []
        self.others = list(range(len(group.members)))

    def without_page(self, indices: Sequence[int]) -> Built:
        return with_residuals(without_entries([self._group.subset(indices)]), [self._alone[n] for n in indices])

    def offer(self, sharing: Sharing | None, among: Sequence[int]) -> None:
        """Its indices count `among` these members. It is taken if it beats them alone."""
        if not sharing:
            return
        indices = [among[index] for index in sharing.indices]
        built, rival = sharing.built, self.without_page(indices)
        if better([self._group.subset(indices)], self._group.share_of(self._budget, indices), [rival, built]) is built:
            saved = rival.memory_bytes - built.memory_bytes
            gain = {} if self._budget else {"gain": round(rival.memory_bytes / built.memory_bytes, 3), "saved": saved}
            self.parts.append((indices, replace(built, facts=built.facts | {"sharing": {"keys": sharing.keys} | gain})))
            self.others = sorted(set(self.others) - set(indices))


def why_not_sought(options: Options) -> str | None:
    if options.effort == "instant" or options.method == "residual":
        return "no epitome is wanted"
    if options.progressive:
        return "each level would need a page of its own"
    if options.exact:
        return "exact repeats are found by hashing"
    return None


def factor_shared(group: Group, options: Options, budget: float | None, report: Report) -> Built | None:
    """As `factor_compact`, which takes the images that gain nothing."""
    if why_not_sought(options):
        return factor_compact([group], [options], budget, report)
    target = Target.of(group, options, budget)
    alone = code_residuals(group, style_of(group, options), target, report=part_of(report, 0, 1, _ALONE))
    sharers = _Sharers(group, alone, budget)
    for sharing in list(on_old_pages(group, alone, options, budget)):
        sharers.offer(sharing, range(len(alone)))
    others = sharers.others
    if len(others) > 1:
        views, share = group.subset(others), group.share_of(budget, others)
        found = on_new_page(views, [alone[n] for n in others], options, share, part_of(report, _ALONE, 1, _VIEWS))
        sharers.offer(found, others)
    for index in sharers.others:
        sharers.offer(within_image(group.subset([index]), alone[index], options), [index])
    if not (others := sharers.others):
        return Built.joined(sharers.parts)
    rest: Built | None = sharers.without_page(others)
    if budget is not None or group.normals:  # for what is left of the budget, or perhaps in two channels
        left = budget and budget - sum(built.memory_bytes for _, built in sharers.parts)
        rest = factor_compact([group.subset(others)], [options], left, silent)
    return rest and Built.joined([*sharers.parts, (others, rest)])
