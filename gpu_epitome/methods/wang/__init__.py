"""The method of Wang, Wexler, Ofek and Hoppe (2008): match lists, greedy charts, map optimisation and packing.

The epitome is made of pieces of the source itself. Each block gets a list of places that match it under an affine map
and a colour gain (`match_lists`). Charts then grow over the source, cell by cell, until every block has a good enough
match inside them (`grow`). Last, each block takes its best match in the charts, and the charts are packed into pages
(`construction`). With `hierarchy`, parts of the input are factored first, and the whole draws only on what they keep.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ...basics.params import Knobs, switch
from ...basics.progress import Report
from ...options import Options, number, one_of, whole
from ...search.group import Group
from ..result import Built
from .construction import WangConstruction

KNOBS: Knobs = {
    "alpha": (0.5, partial(number, least=0, most=2)),
    "beta": (0.1, partial(number, least=1e-6, most=100)),
    "transform": ("affine", partial(one_of, allowed=("affine", "translation"))),
    "gain": (True, switch),
    "max_gain": (1.25, partial(number, least=1, most=1.99)),
    "optimise_map": (True, switch),
    "levels": (3, partial(whole, least=1, most=4)),
    "seeds": ("histograms", partial(one_of, allowed=("both", "descriptors", "histograms"))),
    "matches": (64, partial(whole, least=2, most=512)),
    "equivalence": (1.0, partial(number, least=0, most=16)),
    "hierarchy": (False, switch),
    "part": (640, partial(whole, least=32, most=1 << 20)),  # pixels a side, which holds one of the paper's views
}
_SEARCHES_IN_CHARTS = {"fast": 1, "normal": 3, "best": 6}


def factor(
    group: Group, options: Options, params: Mapping[str, Any], budget: float | None, report: Report
) -> Built | None:
    """None if the target is out of reach. Over the budget only if nothing smaller was found."""
    construction, searches = WangConstruction(group, options, params, budget), _SEARCHES_IN_CHARTS[options.effort]
    if not construction.is_possible:
        return None
    union = construction.unite(options.psnr) if params["hierarchy"] else None
    for done in range(0 if union is None else 1, searches):  # uniting was the first
        report((done + 2) / (searches + 4))
        construction.search_charts(options.psnr, union)
    levels: list[Built] = []
    slots = None
    for psnr in (options.psnr, *options.progressive[::-1]):
        if slots is not None and psnr:  # the finer level's matches are too good to cover much
            construction.search_charts(psnr, slots)
        # The union has nothing to spare for what premultiplied colour gains, so a miss there is tried without it.
        found = construction.meet_target(psnr, union) if slots is None and union is not None else None
        found = found or construction.meet_target(psnr, slots)
        if not found:
            break
        built, slots = found
        levels.insert(0, built)
    return replace(levels[-1], coarser=tuple(levels[:-1])) if levels else None
