"""A page of their own for the images that gain by one.

Its charts are cut from key views. It is then refitted to all its readers a few times, which also tells how much each
cell is read. It is coded as an image, finer where it is read more, and only then do the readers get their entries.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...basics.progress import Report, part_of
from ...factoring.compact import BLOCK, CELL, SharedPage
from ...factoring.model import Atlas
from ...options import Options
from ...search.canvas import Canvas
from ...search.group import Group, Member
from ..compact.coder import CodedImage
from ..compact.residuals import Target, code_residuals, laid_out, style_of, without_entries
from . import balance, tuning
from .balance import Balance, Cells
from .keys import KeySearch
from .page import ChartedPage
from .readers import Readers, Sharing
from .views import Views

_KEYS, _PAGE = 0.1, 0.3  # of the progress bar


def _refitted(
    group: Group, page: ChartedPage, readers: Readers, options: Options, budget: float | None, water_level: float
) -> tuple[Balance, np.ndarray] | None:
    """Also gives how much each cell of the page is read. None if none is."""
    preset, errors = tuning.preset_for(options), balance.allowed_errors(group, options, budget)
    for done in range(preset.refits + 1):
        # Guards speak of single samples, which a refit would trade for the mean.
        step = 0 if done == preset.refits or group.guarded else tuning.REFIT_STEP
        searches = done == 0 or (preset.is_thorough and done % 2 == 0)
        cells, weights, map_bits = readers.refit(page.pixels, searches, step, tuning.REFIT_DAMPING)
        if not weights.any():
            return None
        if done in (0, preset.refits):
            own = Cells.of(balance.facts_alone(Views(group, [page.pixels]))[:, weights > 0])
            if errors is None:
                found = balance.for_budget(cells, own, budget or 0, water_level, map_bits)
            else:
                found = balance.for_errors(cells, own, errors[readers.indices], water_level, map_bits)
            readers.set_water_levels(found.water_levels)
    return found, weights


def _as_image(group: Group, page: ChartedPage, weights: np.ndarray) -> tuple[Group, int]:
    """With each block's importance, and the cells that nothing reads. Also gives the texels that are read."""
    around = sliding_window_view(np.pad(weights > 0, 1), (3, 3))  # a cubic read reaches into the next cell
    is_read = np.asarray(around.any(axis=(2, 3)))
    side = BLOCK // CELL
    by_block = weights.reshape(-1, side, weights.shape[1] // side, side).mean(axis=(1, 3))
    importance = (by_block / by_block.max()) ** tuning.IMPORTANCE_POWER + tuning.LEAST_IMPORTANCE
    ignored = group.device.upload((~is_read).repeat(CELL, axis=0).repeat(CELL, axis=1), np.uint8)
    member = Member(page.pixels, importance=importance / importance[by_block > 0].mean(), ignored=ignored)
    return replace(group, members=(member,), base=None), CELL**2 * int((weights > 0).sum())


def _nested(
    image: Group, texels: int, options: Options, found: Balance, budget: float | None, report: Report
) -> tuple[Atlas, SharedPage]:
    """The page, as a base and a residual."""
    errors = None if options.psnr is None else np.array([found.page_error * texels])
    target = Target(errors, None if budget is None else budget * found.page_bits / found.bits)
    (coded,) = code_residuals(image, replace(style_of(image, options), is_page=True), target, report=report)
    (atlas,), compact = without_entries([image]).atlases, laid_out(0, coded)
    page = SharedPage(*image.members[0].size, compact.base, compact.residual)
    return replace(atlas, map=np.concatenate([coded.base, coded.residual])), page


def on_new_page(
    group: Group, alone: Sequence[CodedImage], options: Options, budget: float | None, report: Report
) -> Sharing | None:
    """The budget is the whole group's."""
    water_level, preset = balance.usual_water_level(group, options, budget), tuning.preset_for(options)
    costs = balance.costs_alone(alone, water_level)
    search = KeySearch(group, costs, water_level, preset)
    search.run(part_of(report, 0, 1, _KEYS))
    if not (gainers := search.gainers()):
        return None
    page = ChartedPage(group, search.settled(gainers))
    if group.page_format and max(page.width, page.height) > group.page_side:
        return None
    readers = Readers(group, page.affines, costs, water_level, preset)
    budget = group.share_of(budget, readers.indices)
    if not (refitted := _refitted(group, page, readers, options, budget, water_level)):
        return None
    found, weights = refitted
    image, texels = _as_image(group, page, weights)
    if group.page_format:
        under, shared = Canvas(image, 1, group.page_colours, group.premultiplied).compress(), None
    else:
        under, shared = _nested(image, texels, options, found, budget, part_of(report, _KEYS, 1, _PAGE))
    built = readers.build(under, shared, options, budget, part_of(report, _KEYS + _PAGE, 1, 1 - _KEYS - _PAGE))
    return Sharing(readers.indices, built, len(page.keys)) if built else None
