"""The shared page: images that show the same thing read it from one large page, and taps mend what differs.

Features say which images are alike (`features`, `neighbours`). Key views are chosen greedily, and the others aligned
with them (`keys`, `align`). The cells that are read are packed into a page, which is refitted to all its readers
(`page`). A model says how fine the page should be (`balance`), and it is factored as any image is. Last, the readers
get their entries (`quadtree`, `fields`) and their taps (`readers`). docs/methods/sharing.md has the details.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...factoring.compact import Compact, SharedPage
from ...factoring.decode import Decoder
from ...factoring.model import Atlas, ImageInfo, Placed
from ...limits import NO_LIMIT
from ...options import Options
from ...progress import Report, part_of, silent
from ...search.canvas import Canvas
from ...search.group import Group, Member
from ..compact import better, factor_compact
from ..result import Built
from . import balance, tuning
from .balance import Balance, Cells
from .keys import KeySearch
from .page import Page
from .readers import Readers, target_for
from .views import Views

_KEYS, _PAGE = 0.1, 0.3  # of the progress bar


def _allowed_errors(group: Group, options: Options, budget: float | None) -> np.ndarray | None:
    """What the model takes the target to be, if that is not a budget."""
    if options.psnr is not None:
        return group.allowed_errors(options.psnr)
    if budget is not None or options.tolerance is None:
        return None
    rms = tuning.RMS_BY_TOLERANCE * max(options.tolerance, 0.1) / 2 ** (group.depth - 8)
    return np.array([member.area * group.channels * rms**2 for member in group.members])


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
    """A guarded group is not premultiplied, so the page keeps a guard even if that is one that nothing breaks."""
    max_error = NO_LIMIT if group.guarded and group.max_error is None else group.max_error
    return replace(group, members=(Member(page.pixels, importance=importance),), max_error=max_error, base=None)


def _nested(
    image: Group, options: Options, found: Balance, budget: float | None, report: Report
) -> tuple[Atlas, SharedPage] | None:
    """The page, factored."""
    if options.psnr is not None:
        peak = ((1 << image.depth) - 1) / 2 ** (image.depth - 8)
        psnr = 10 * np.log10(peak**2 * image.channels / max(found.page_error, 1e-12)) + tuning.PAGE_MARGIN
        options = replace(options, psnr=float(np.clip(psnr, 1, options.psnr + 20)))
    own_budget = None if budget is None else budget * found.page_bits / found.bits
    if not (built := factor_compact([image], [replace(options, block=None)], own_budget, report)):
        return None
    (atlas,), (compact,) = built.atlases, built.compact or (None,)
    assert atlas.layout
    return atlas, SharedPage(*image.members[0].size, atlas.layout, built.places[0][1], compact or Compact())


def read_through(
    readers: Readers,
    group: Group,
    under: Atlas,
    shared: SharedPage | None,
    options: Options,
    budget: float | None,
    report: Report,
) -> Built | None:
    """The readers, on the one page of an atlas, or on a page that is `shared` there. The budget is for all of it."""
    page = under
    if shared:
        image = Placed(
            ImageInfo("", shared.width, shared.height, group.channels, group.depth),
            0,
            shared.start,
            compact=shared.compact,
        )
        decoder = Decoder(group.device, replace(under, layout=shared.layout, shared=None, premultiplied=False))
        texels = decoder.pixels(group.device, image, (0, 0, shared.width, shared.height))
        page = Atlas(texels[None], under.map, None, under.premultiplied, map_side=under.map_side)
    errors = None if options.psnr is None else group.allowed_errors(options.psnr)
    target = target_for(errors, readers.indices, None if budget is None else budget - under.pages_size)
    if not (built := readers.build(page, target, options.effort, report)):
        return None
    (atlas,) = built.atlases
    atlas = replace(under, map=atlas.map, layout=atlas.layout, map_side=atlas.map_side, shared=shared)
    return replace(built, atlases=(atlas,), base=None)


def _with_page(
    group: Group, search: KeySearch, knee: float, options: Options, budget: float | None, report: Report
) -> tuple[list[int], Built, float] | None:
    """The readers, their result, and the gain that the model expects."""
    if not (readings := search.readers()):
        return None
    page = Page(group, readings)
    readers = Readers(group, page.affines, knee)
    if budget is not None:
        budget *= sum(group.members[index].area for index in readers.indices) / group.area
    errors, refits = _allowed_errors(group, options, budget), tuning.PRESETS[options.effort].refits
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
    if not (
        built := read_through(readers, group, under, shared, options, budget, part_of(report, _PAGE, 1, 1 - _PAGE))
    ):
        return None
    facts = {"keys": len(page.keys), "readers": len(readers.indices), "page": [page.width, page.height]}
    return readers.indices, replace(built, facts=built.facts | {"sharing": facts}), gain


def _subset(group: Group, indices: Sequence[int]) -> Group:
    return replace(group, members=tuple(group.members[index] for index in indices))


def _with_gain(built: Built, gain: float, is_measured: bool) -> Built:
    sharing = built.facts["sharing"] | {"gain": round(gain, 2), "measured": is_measured}
    return replace(built, facts=built.facts | {"sharing": sharing})


def factor_shared(group: Group, options: Options, budget: float | None, report: Report) -> Built | None:
    """As `factor_compact`, which takes the images that gain nothing."""
    found = None
    if len(group.members) > 1 and options.effort != "instant" and not options.progressive:
        knee = balance.usual_knee(group, _allowed_errors(group, options, budget), budget)
        search = KeySearch(group, knee)
        search.run(tuning.PRESETS[options.effort].first_keys, part_of(report, 0, 1, _KEYS))
        report = part_of(report, _KEYS, 1, 1 - _KEYS)
        found = _with_page(group, search, knee, options, budget, report)
    if not found:
        return factor_compact([group], [options], budget, report)
    indices, built, gain = found
    sharers, others = _subset(group, indices), sorted(set(range(len(group.members))) - set(indices))
    own_budget = None if budget is None else budget * sharers.area / group.area
    built = _with_gain(built, gain, False)
    is_close = gain < tuning.CLEAR_GAIN or built.memory_bytes > (own_budget or np.inf)
    if is_close and (plain := factor_compact([sharers], [options], own_budget, silent)):
        if budget is None:
            built = _with_gain(built, plain.memory_bytes / built.memory_bytes, True)
        built = better([sharers], own_budget, [built, plain]) or built
    if not others:
        return built
    rest = factor_compact([_subset(group, others)], [options], budget and budget - built.memory_bytes, silent)
    return rest and Built.joined([(indices, built), (others, rest)])
