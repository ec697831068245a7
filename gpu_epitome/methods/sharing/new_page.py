"""A page of their own for the images that gain by one: found, refitted, factored, and then read."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...factoring.compact import BLOCK, CELL, SharedPage
from ...factoring.model import Atlas
from ...options import Options
from ...progress import Report, part_of
from ...search.canvas import Canvas
from ...search.group import Group, Member
from ..compact.residuals import Target, code_residuals, laid_out, style_of, without_entries
from . import balance, tuning
from .balance import Balance, Cells
from .keys import KeySearch
from .page import Page
from .readers import Readers, Sharing
from .views import Views

_KEYS, _PAGE = 0.1, 0.3  # of the progress bar


def _refitted(
    group: Group,
    page: Page,
    readers: Readers,
    errors: np.ndarray | None,
    budget: float | None,
    knee: float,
    refits: int,
) -> tuple[Balance, np.ndarray]:
    """Also gives how much each cell of the page matters, with a mean of 1."""
    for turn in range(2 * refits + 1):
        # Guards speak of single samples, which a refit would trade for the mean.
        step = 0 if turn == 2 * refits or group.guarded else tuning.REFIT_STEP
        cells, weights, map_bits = readers.refit(page, turn % 2 == 0, step)
        if turn % 2 == 0:
            own = Cells.of(balance.facts_alone(Views(group, [page.pixels]))[:, weights > 0])
            if errors is None:
                found = balance.for_budget(cells, own, budget or 0, knee, map_bits)
            else:
                found = balance.for_errors(cells, own, errors[readers.indices], knee, map_bits)
            readers.set_knees(found.knees)
    importance = (weights / weights.max()) ** tuning.IMPORTANCE_POWER + 1e-3
    return found, importance / importance.mean()


def _as_image(group: Group, page: Page, importance: np.ndarray) -> Group:
    side = BLOCK // CELL
    by_block = importance.reshape(-1, side, importance.shape[1] // side, side).max(axis=(1, 3))
    return replace(group, members=(Member(page.pixels, importance=by_block / by_block.mean()),), base=None)


def _nested(
    image: Group, options: Options, found: Balance, budget: float | None, report: Report
) -> tuple[Atlas, SharedPage]:
    """The page, as a base and a residual."""
    errors = None if options.psnr is None else np.array([found.page_error * image.area])
    target = Target(errors, None if budget is None else budget * found.page_bits / found.bits)
    (coded,) = code_residuals(image, style_of(image, options), target, report=report)
    (atlas,), compact = without_entries([image]).atlases, laid_out(0, coded)
    page = SharedPage(*image.members[0].size, compact.base, compact.residual)
    return replace(atlas, map=np.concatenate([coded.base, coded.residual])), page


def read_by(
    group: Group,
    page: Page,
    grids: Mapping[int, np.ndarray],
    knee: float,
    options: Options,
    budget: float | None,
    report: Report,
) -> Sharing | None:
    """`grids` has each reader's affines into the page. The budget is the whole group's."""
    readers = Readers(group, grids, knee)
    budget = readers.share_of(budget)
    errors, refits = balance.allowed_errors(group, options, budget), tuning.PRESETS[options.effort].refits
    found, importance = _refitted(group, page, readers, errors, budget, knee, refits)
    gain = found.bits_alone / found.bits
    if gain < tuning.LEAST_GAIN or (group.form and max(page.width, page.height) > group.page_side):
        return None
    image = _as_image(group, page, importance)
    stored: tuple[Atlas, SharedPage | None] | None
    if group.form:
        stored = Canvas(image, 1, group.page_colours, group.premultiplied, False).compress(), None
    else:
        stored = _nested(image, options, found, budget, part_of(report, 0, 1, _PAGE))
    if not stored:
        return None
    under, shared = stored
    if not (built := readers.read(under, shared, options, budget, part_of(report, _PAGE, 1, 1 - _PAGE))):
        return None
    return Sharing(readers.indices, built, gain, len(page.keys))


def on_new_page(group: Group, options: Options, budget: float | None, report: Report) -> Sharing | None:
    knee = balance.usual_knee(group, options, budget)
    search = KeySearch(group, knee)
    search.run(tuning.PRESETS[options.effort].first_keys, part_of(report, 0, 1, _KEYS))
    if not (gainers := search.gainers()):
        return None
    page = Page(group, search.settled(gainers))
    return read_by(group, page, page.affines, knee, options, budget, part_of(report, _KEYS, 1, 1 - _KEYS))
