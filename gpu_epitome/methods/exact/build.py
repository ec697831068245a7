"""From a plan to pages and a map: the kept cells are packed as charts, and the entries follow them there."""

import numpy as np

from ...charts.pack import LARGEST_CHART, Packing, pack
from ...search.canvas import Canvas
from ..result import Built
from .entries import field_values, map_of
from .plan import ChartPlan, kept_rectangles, leaves_by_tier

_WIDTHS = (1.0, 0.8, 1.25, 0.6, 0.4)  # of the pages, relative to a square's
_MANY_RECTANGLES = 5000  # from here on only the first width is tried, since each costs a whole packing


def _packed(canvas: Canvas, plan: ChartPlan, rectangles: np.ndarray) -> Packing:
    return pack(
        np.column_stack([rectangles, np.arange(len(rectangles))]),
        (canvas.height // plan.cell, canvas.width // plan.cell),
        plan.cell,
        limits=(LARGEST_CHART,),
        widths=_WIDTHS if len(rectangles) < _MANY_RECTANGLES else _WIDTHS[:1],
        unit=plan.tiers[-1].repeats.size // plan.cell,
        page_side=canvas.group.page_side,
    )


def build(canvas: Canvas, plan: ChartPlan) -> Built:
    rectangles, owners = kept_rectangles(plan.tiers, plan.cell)
    packing = _packed(canvas, plan, rectangles)
    values_by_tier = list(map(field_values, plan.tiers, leaves_by_tier(plan.tiers)))
    for values, own in zip(values_by_tier, owners):
        packing.move(values, own)
    atlas = canvas.cut(packing.origins, plan.cell, *map_of(plan.tiers, values_by_tier))
    return Built.of([atlas], canvas.group, {"method": "exact"})
