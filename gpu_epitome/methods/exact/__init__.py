"""Lossless factoring: every block is drawn from one of the places where it occurs, and only those places are kept.

`repeats` finds by hashing where else each block occurs, at any shift and in any orientation. `plan` chooses among those
places so that few cells of the source are kept, and lets larger blocks take over where they pay. A plan comes with an
estimate of its bytes, so many can be compared: several block sizes, with and without shifts. `build` packs only the
best of either sort.
"""

from ...factoring.layout import MOST_SPLITS
from ...progress import Report
from ...search.canvas import Canvas
from ...search.group import Group
from ..result import Built
from .build import build
from .plan import SHIFTED_FILL, Plan, Planner

_BLOCKS = (8, 4, 16, 32)  # the first also decides whether the rest are tried
_HOPELESS = 3  # the first block size's bytes over those to beat; more would plan longer, for a rare win


def factor_exactly(group: Group, block: int | None, drop_hidden: bool, to_beat: float, report: Report) -> Built | None:
    """None unless it takes fewer bytes than `to_beat`."""
    canvas = Canvas(group, block or 8, group.colours if group.coloured else 1, False, drop_hidden)
    planner, plans = Planner(canvas), list[Plan]()
    blocks = (block,) if block else _BLOCKS
    if planner.unrepeated_bytes(blocks[0]) > _HOPELESS * to_beat:
        return None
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
        if plan.estimate * SHIFTED_FILL < to_beat and (built := build(canvas, plan)).memory_bytes < to_beat:
            best, to_beat = built, built.memory_bytes
    return best
