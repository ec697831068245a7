"""Lossless factoring: every block is drawn from one of the places where it occurs, and only those places are kept.

`repeats` finds by hashing where else each block occurs, at any shift and in any orientation. `plan` chooses among those
places so that few cells of the source are kept, and lets larger blocks take over where they pay. A plan comes with an
estimate of its bytes, so many can be compared: several block sizes, with and without shifts. `build` packs only the
best of either sort.

Whole images that are `copies` of each other have a cheaper way. Twins share even their map. A family of turned, cropped
or shifted copies is also tried in an atlas of its own, drawn from one `sheet`; so is an image that copies a part of
itself.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...basics.progress import Report
from ...factoring.layout import MOST_SPLITS
from ...factoring.model import Atlas
from ...search.canvas import Canvas
from ...search.group import Group
from ..result import Built
from .build import build
from .copies import Family, families, first_twins
from .plan import SHIFTED_FILL, ChartPlan, ChartPlanner
from .sheet import from_sheet

_BLOCKS = (8, 4, 16, 32)  # the first also decides whether the rest are tried
_HOPELESS = 3  # the first block size's bytes over those to beat; more would plan longer, for a rare win

_Part = tuple[Sequence[int], Built]  # some of a group's images, and their factoring


def _some(group: Group, images: Iterable[int]) -> Group:
    return replace(group, members=tuple(group.members[image] for image in images))


def _planner(group: Group, block: int | None, drop_hidden: bool) -> ChartPlanner:
    return ChartPlanner(Canvas(group, block or _BLOCKS[0], group.page_colours, False, drop_hidden))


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
        if plan.estimate * SHIFTED_FILL < to_beat and (built := build(planner.canvas, plan)).memory_bytes < to_beat:
            best, to_beat = built, built.memory_bytes
    return best


def _joined(parts: Sequence[_Part]) -> Built:
    atlases, places = list[Atlas](), dict[int, tuple[int, int]]()
    for images, built in parts:
        places |= {image: (len(atlases) + atlas, start) for image, (atlas, start) in zip(images, built.places)}
        atlases += built.atlases
    return Built(tuple(atlases), tuple(places[image] for image in sorted(places)), {"method": "exact"})


def _whole(group: Group, block: int | None, drop_hidden: bool) -> Built | None:
    """Each image by itself: as it is, or as a sheet where one page is too small."""
    parts = []
    for image, member in enumerate(group.members):
        alone = Family({image: np.eye(3, dtype=int)}, np.array([(0, 0), member.size]))
        if max(member.size) <= group.page_side:
            built = Built.separate([Atlas.verbatim(group.device.download(member.pixels))], "exact")
        elif sheet := from_sheet(_some(group, [image]), alone, block, drop_hidden):
            built = sheet
        else:
            return None
        parts.append(([image], built))
    return _joined(parts)


def _by_families(group: Group, found: list[Family], block: int | None, drop_hidden: bool) -> Built | None:
    """A sheet for each family. The other images share charts, unless they are smaller whole."""
    parts = list[_Part]()
    for family in found:
        if built := from_sheet(_some(group, family.motions), family, block, drop_hidden):
            parts.append((list(family.motions), built))
    if rest := sorted(set(range(len(group.members))).difference(*(images for images, _ in parts))):
        others = _some(group, rest)
        built = _whole(others, block, drop_hidden)
        if parts:  # else the caller tries just these charts
            to_beat = built.memory_bytes if built else np.inf
            built = _from_charts(_planner(others, block, drop_hidden), block, to_beat, lambda _: None) or built
        if not built:
            return None
        parts.append((rest, built))
    return _joined(parts)


def factor_exactly(group: Group, block: int | None, drop_hidden: bool, to_beat: float, report: Report) -> Built | None:
    """None unless it takes fewer bytes than `to_beat`."""
    kept, twin_of = np.unique(first_twins(group), return_inverse=True)
    distinct, size = _some(group, kept), block or _BLOCKS[0]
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
    return best and replace(best, places=tuple(best.places[twin] for twin in twin_of))
