"""Lossless factoring: every block is drawn from one of the places where it occurs, and only those places are kept.

`repeats` finds by hashing where else each block occurs, at any shift and in any orientation. `plan` chooses among those
places so that few cells of the source are kept, and lets larger blocks take over where they pay. A plan comes with an
estimate of its bytes, so many can be compared: several block sizes, with and without shifts. Only the best of
either sort is packed.

Whole images that are `copies` of each other have a cheaper way. Twins share even their map. A family of turned, cropped
or shifted copies is also tried in an atlas of its own, drawn from one `sheet`; so is an image that copies a part of
itself.
"""

from collections.abc import Sequence

import numpy as np

from ...basics.progress import Report, silent
from ...charts.pack import LARGEST_CHART, pack
from ...factoring.layout import MOST_SPLITS
from ...factoring.model import Atlas
from ...search.canvas import Canvas
from ...search.group import Group
from ..result import Built
from .copies import Family, families, first_twins
from .entries import field_values, map_of
from .plan import SHIFTED_FILL, ChartPlan, ChartPlanner, kept_rectangles, leaves_by_tier
from .sheet import from_sheet

_BLOCKS = (8, 4, 16, 32)  # the first also decides whether the rest are tried
_HOPELESS = 3  # the first block size's bytes over those to beat; more would plan longer, for a rare win
_WIDTHS = (1.0, 0.8, 1.25, 0.6, 0.4)  # of the pages, relative to a square's
_MANY_RECTANGLES = 5000  # from here on only the first width is tried, since each costs a whole packing

_Part = tuple[Sequence[int], Built]  # some of a group's images, and their factoring


def _planner(group: Group, block: int | None, drop_hidden: bool) -> ChartPlanner:
    return ChartPlanner(Canvas(group, block or _BLOCKS[0], group.page_colours, drop_hidden=drop_hidden))


def _packed(canvas: Canvas, plan: ChartPlan) -> Built:
    """The kept cells are packed as charts, and the entries follow them there."""
    rectangles, owners = kept_rectangles(plan.tiers, plan.cell)
    packing = pack(
        np.column_stack([rectangles, np.arange(len(rectangles))]),
        canvas.grid(plan.cell),
        plan.cell,
        limits=(LARGEST_CHART,),
        widths=_WIDTHS if len(rectangles) < _MANY_RECTANGLES else _WIDTHS[:1],
        unit=plan.tiers[-1].repeats.size // plan.cell,
        page_side=canvas.group.page_side,
    )
    values_by_tier = list(map(field_values, plan.tiers, leaves_by_tier(plan.tiers)))
    for values, own in zip(values_by_tier, owners):
        packing.move(values, own)
    atlas = canvas.cut(packing.origins, plan.cell, *map_of(plan.tiers, values_by_tier))
    return Built.of([atlas], canvas.group, {"method": "exact"})


def _from_charts(planner: ChartPlanner, block: int | None, to_beat: float, report: Report) -> Built | None:
    blocks, plans = (block,) if block else _BLOCKS, list[ChartPlan]()
    for done, size in enumerate(blocks):
        for shifts in (True, False):
            for plan in planner.plans(size, shifts, 0 if block else MOST_SPLITS):
                if not plans and plan.page_bytes > _HOPELESS * to_beat:
                    return None
                plans.append(plan)
        report((done + 1) / (len(blocks) + 1))
    best = None
    for shifts in (False, True):
        plan = min((plan for plan in plans if plan.shifts == shifts), key=lambda plan: plan.estimate)
        if plan.estimate * SHIFTED_FILL >= to_beat:
            continue
        built = _packed(planner.canvas, plan)
        if built.memory_bytes < to_beat:
            best, to_beat = built, built.memory_bytes
    return best


def _whole(group: Group, block: int | None, drop_hidden: bool) -> Built | None:
    """Each image by itself: as it is, or as a sheet where one page is too small."""
    parts = []
    for image, member in enumerate(group.members):
        alone = Family({image: np.eye(3, dtype=int)}, np.array([(0, 0), member.size]))
        if max(member.size) <= group.page_side:
            built = Built.separate([Atlas.verbatim(group.device.download(member.pixels))], "exact")
        elif sheet := from_sheet(group.subset([image]), alone, block, drop_hidden):
            built = sheet
        else:
            return None
        parts.append(([image], built))
    return Built.joined(parts)


def _by_families(group: Group, found: list[Family], block: int | None, drop_hidden: bool) -> Built | None:
    """A sheet for each family. The other images share charts, unless they are smaller whole."""
    parts = list[_Part]()
    for family in found:
        if built := from_sheet(group.subset(family.motions), family, block, drop_hidden):
            parts.append((list(family.motions), built))
    if rest := sorted(set(range(len(group.members))).difference(*(images for images, _ in parts))):
        others = group.subset(rest)
        built = _whole(others, block, drop_hidden)
        if parts:  # else the caller tries just these charts
            to_beat = built.memory_bytes if built else np.inf
            built = _from_charts(_planner(others, block, drop_hidden), block, to_beat, silent) or built
        if not built:
            return None
        parts.append((rest, built))
    return Built.joined(parts)


def factor_exactly(group: Group, block: int | None, drop_hidden: bool, to_beat: float, report: Report) -> Built | None:
    """None unless it takes fewer bytes than `to_beat`."""
    kept, twin_of = np.unique(first_twins(group), return_inverse=True)
    distinct, size = group.subset(kept), block or _BLOCKS[0]
    planner = _planner(distinct, block, drop_hidden)
    if planner.unrepeated_bytes(size) > _HOPELESS * to_beat:
        return None
    best, found = None, families(planner.canvas, planner.repeats(size))
    sheet_pixels = sum(family.area for family in found)
    could_win = sheet_pixels * planner.canvas.planes * group.dtype.itemsize < to_beat
    if could_win and (found or len(kept) < len(group.members)):
        built = _by_families(distinct, found, block, drop_hidden)
        if built and built.memory_bytes < to_beat:
            best, to_beat = built, built.memory_bytes
    best = _from_charts(planner, block, to_beat, report) or best
    return best and best.with_members(twin_of.tolist())
