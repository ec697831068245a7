"""The shared page: images that show the same thing read it from one large page, and taps mend what differs.

Features say which images are alike (`features`, `neighbours`). Key views are chosen greedily, and the others aligned
with them (`keys`, `align`). The cells that are read are packed into a page, which is refitted to all its readers
(`page`). A model says how fine the page should be (`balance`), and it is factored as any image is (`new_page`). Last,
the readers get their entries (`quadtree`, `fields`) and their taps (`readers`). Views that are added to a factoring
read a page that it has (`old_page`), and one image can be its own views (`within`). This module decides who shares.
docs/methods/sharing.md has the details.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from ...options import Options
from ...progress import Report, silent
from ...search.group import Group
from ..aim import better
from ..compact import factor_compact
from ..result import Built
from . import tuning
from .new_page import on_new_page
from .old_page import on_old_pages
from .readers import Sharing
from .within import within_image

_Method = Callable[[Group, float | None, Report], Built | None]


def _with_facts(sharing: Sharing, gain: float, is_measured: bool) -> Built:
    facts = {"keys": sharing.keys, "gain": round(gain, 2), "measured": is_measured}
    return replace(sharing.built, facts=sharing.built.facts | {"sharing": facts})


def _is_sure_to_win(sharing: Sharing, budget: float | None) -> bool:
    """The model knows nothing of what repeats in a single image's small page, nor of a new page for added views."""
    has_rival = len(sharing.indices) == 1 if sharing.keys else len(sharing.indices) > 1
    return sharing.gain >= tuning.CLEAR_GAIN and not has_rival and sharing.built.memory_bytes <= (budget or math.inf)


def _or_else(
    group: Group, found: Sequence[Sharing], otherwise: _Method, budget: float | None, report: Report
) -> Built | None:
    """Each sharing is kept if it beats the other method, which takes all the rest in one go."""
    parts, others = [], set(range(len(group.members)))
    for sharing in found:
        sharers, built = group.subset(sharing.indices), _with_facts(sharing, sharing.gain, False)
        share = budget and budget * sharers.area / group.area
        if not _is_sure_to_win(sharing, share) and (rival := otherwise(sharers, share, silent)):
            if budget is None:
                built = _with_facts(sharing, rival.memory_bytes / built.memory_bytes, True)
            if better([sharers], share, [built, rival]) is rival:
                if len(sharers.members) == len(group.members):
                    return rival
                continue
        parts.append((sharing.indices, built))
        others -= set(sharing.indices)
    if not parts:
        return otherwise(group, budget, report)
    if others:
        left = budget and budget - sum(built.memory_bytes for _, built in parts)
        if not (rest := otherwise(group.subset(sorted(others)), left, silent)):
            return None
        parts.append((sorted(others), rest))
    return Built.joined(parts)


def _alone(options: Options, group: Group, budget: float | None, report: Report) -> Built | None:
    return factor_compact([group], [options], budget, report)


def _among_themselves(options: Options, group: Group, budget: float | None, report: Report) -> Built | None:
    found = None
    if len(group.members) > 1:
        found = on_new_page(group, options, budget, report)
    elif tuning.PRESETS[options.effort].within:
        found = within_image(group, options, budget, report)
    return _or_else(group, [found] if found else [], partial(_alone, options), budget, report)


def factor_shared(group: Group, options: Options, budget: float | None, report: Report) -> Built | None:
    """As `factor_compact`, which takes the images that gain nothing."""
    seeks_nothing = options.effort == "instant" or options.method == "residual"
    if seeks_nothing or options.progressive or options.exact:
        return factor_compact([group], [options], budget, report)
    found = list(on_old_pages(group, options, budget, report))
    return _or_else(group, found, partial(_among_themselves, options), budget, report)
