"""For one group, the best candidate for a target: a lossy method, an exact factoring, or no factoring.

Each is tried only if it could still win. With compressed pages the last of those is the texture codec by itself.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..basics.progress import Report, part_of, silent
from ..errors import InputError, TargetError
from ..factoring.model import Atlas
from ..methods.auto import factor_auto
from ..methods.auto.large import glimpse, is_large
from ..methods.compact import factor_compact
from ..methods.compact.residuals import error_bound
from ..methods.exact import factor_exactly
from ..methods.method import factor_by_paper
from ..methods.result import Built, measure
from ..methods.sharing import factor_shared
from ..options import Options
from ..search.canvas import Canvas
from ..search.group import Group
from ..textures.formats import FORMATS, Format
from .nearest import Missed
from .plain_sizes import ASTC_FORMATS

_METHOD_SHARE = 0.9  # of the progress bar
_BLOCK_PADDING = 11  # texels at most, that make a side whole blocks of any texture format
_ASTC_PAGES = ("astc8x8", "astc6x6", "astc4x4")  # only the best effort tries more than the first
_EASING_STEP = 1  # dB, by which a target is eased when no result suggests a figure
_POOR_SAVING = 3  # exact repeats may well beat less than this
_GLIMPSE_SAVING = 2  # that a glimpse must show, before a large input is hashed whole


def page_formats(group: Group, options: Options) -> list[Format]:
    """Those worth trying for an epitome; none for raw pages."""
    name = options.texture
    if name == "raw":
        return []
    if name == "astc":
        if options.is_papers:
            return [FORMATS["astc4x4"]]
        names = _ASTC_PAGES if options.effort == "best" else _ASTC_PAGES[:1]
        return [FORMATS[one] for one in names]
    texture = FORMATS["etc2a" if name == "etc2" and group.alpha else name]
    if group.alpha and texture.channels % 2:
        raise InputError(f"{name} has no alpha; use bc3, bc7, etc2 or astc")
    return [texture]


def by_our_method(
    groups: Sequence[Group], options: Sequence[Options], budget: float | None, report: Report
) -> Built | None:
    """For one group, or a material's layers."""
    if not options[0].compact:
        return factor_auto(groups, options, budget, report)
    if len(groups) > 1:
        return factor_compact(groups, options, budget, report)
    # Twins are one Member, and get one map.
    members = groups[0].members
    distinct = {id(member): member for member in members}
    built = factor_shared(replace(groups[0], members=tuple(distinct.values())), options[0], budget, report)
    places = {key: index for index, key in enumerate(distinct)}
    return built and built.with_members([places[id(member)] for member in members])


def _by_the_method(group: Group, options: Options, budget: float | None, report: Report) -> Built | None:
    if options.is_papers:
        return factor_by_paper(group, options, budget, report)
    return by_our_method([group], [options], budget, report)


def _fits_a_page(group: Group, options: Options) -> bool:
    """An image kept whole stays one page, unless the user has set a limit."""
    side = max(max(member.size) for member in group.members) + (_BLOCK_PADDING if group.page_format else 0)
    return side <= (options.page_size or math.inf)


class OverBudget(TargetError):
    """Nothing fits the budget; `size` is the bytes of the smallest result."""

    def __init__(self, size: float) -> None:
        super().__init__(f"the smallest result takes {size:,.0f} bytes")
        self.size = size


def _may_be_exact(group: Group, options: Options, drop_hidden: bool, to_beat: float) -> bool:
    """Hashing a large photograph would only waste memory; a glimpse, which repeats less than the whole, tells."""
    if not is_large(group) or to_beat > group.area * group.channels / _POOR_SAVING:
        return True
    some = glimpse(group)
    to_beat = min(to_beat, some.area * some.channels / _GLIMPSE_SAVING)
    return bool(factor_exactly(some, options.block, drop_hidden, to_beat, silent))


def _without_unguarded_hidden_colour(group: Group) -> Group:
    """A guard is a promise, and dropping hidden colour only a permission. A bound on the error guards every pixel."""
    if group.max_error is not None or not group.alpha:
        return group
    members = []
    for member in group.members:
        pixels = group.device.download(member.pixels).copy()
        free = pixels[..., -1] == 0
        if member.protect:
            free &= group.device.download(member.protect) == 0
        pixels[free] = 0
        members.append(replace(member, pixels=group.device.upload(pixels)))
    return replace(group, members=tuple(members))


class _Contest:
    """The smallest result so far, for one group on raw pages."""

    def __init__(self, group: Group, options: Options, budget: float | None) -> None:
        self.group, self.options, self.budget = group, options, budget
        self.best: Built | None = None
        has_room = _fits_a_page(group, options)
        self.stored_bytes = sum(member.pixels.nbytes for member in group.members) if has_room else math.inf
        self.is_lossless = options.exact or (not options.is_papers and 0 in (options.max_error, options.tolerance))

    @property
    def best_bytes(self) -> float:
        return self.best.memory_bytes if self.best else self.stored_bytes

    @property
    def lossless_bytes_to_beat(self) -> float:
        """Under a budget, a lossless result wins whenever it fits, unless storing the images is smaller."""
        if self.budget is None or not self.best:
            return self.best_bytes
        return min(max(self.budget + 1, self.best_bytes), self.stored_bytes)

    def why_not_the_method(self) -> str | None:
        if self.is_lossless and not self.options.compact:
            return "only a residual can be lossless"
        if self.budget and self.budget >= self.stored_bytes and not self.options.compact:
            return "the budget holds the images as they are"
        return None

    def why_not_exact_charts(self) -> str | None:
        if self.best_bytes == math.inf:  # nothing else fits a page
            return None
        if self.options.is_papers:
            return "a paper's method is to be measured by itself"
        if self.options.method == "residual":
            return "no epitome is wanted"
        if self.options.effort == "instant" and self.best and not self.is_lossless:
            return "there is no time to look"
        return None


def _exact_charts(contest: _Contest, report: Report) -> Built | None:
    group, options, to_beat = contest.group, contest.options, contest.lossless_bytes_to_beat
    has_no_guard = not group.guarded and all(member.blocks is None for member in group.members)
    drop_hidden = options.drop_hidden or (group.coverage and has_no_guard and not (options.exact or group.shows_hidden))
    if drop_hidden and group.guarded:
        group, drop_hidden = _without_unguarded_hidden_colour(group), False
    if not _may_be_exact(group, options, drop_hidden, to_beat):
        return None
    return factor_exactly(group, options.block, drop_hidden, to_beat, report)


def _with_raw_pages(group: Group, options: Options, budget: float | None, report: Report) -> Built:
    """The candidates are the method that was asked for, charts that repeat exactly, and the images as they are."""
    contest = _Contest(group, options, budget)
    if not contest.why_not_the_method():
        built = _by_the_method(group, options, budget, part_of(report, 0, 1, _METHOD_SHARE))
        if built and (built.memory_bytes < contest.best_bytes or options.epitome_size):
            contest.best = built
    if not contest.why_not_exact_charts():
        contest.best = _exact_charts(contest, part_of(report, _METHOD_SHARE, 1, 1 - _METHOD_SHARE)) or contest.best
    best = contest.best or Built.separate(
        [Atlas.verbatim(group.device.download(m.pixels)) for m in group.members], "stored"
    )
    if budget is not None and best.memory_bytes > budget:
        raise OverBudget(best.memory_bytes)
    return best


def _plain(group: Group) -> Built:
    """The texture codec by itself."""
    alone = (replace(group, members=(member,)) for member in group.members)
    return Built.separate(
        [Canvas(one, 1, group.page_colours, group.premultiplied).compress() for one in alone], "plain"
    )


def _plain_groups(group: Group, options: Options) -> Iterator[tuple[int, Group]]:
    """With each format that could hold the images whole, and its bytes; the smallest first."""
    assert group.page_format
    if not _fits_a_page(group, options):
        return
    for texture in ASTC_FORMATS if options.texture == "astc" else [group.page_format]:
        if texture.channels >= group.page_colours + group.alpha:
            yield sum(texture.size(*member.size) for member in group.members), replace(group, page_format=texture)


def _worst_psnr(group: Group, options: Options, built: Built) -> float:
    """Minus infinity if it breaks a guard."""
    comparisons, bound = measure([group], built), error_bound(options, group.depth)
    worst = max(comparison.worst[0] for comparison in comparisons)
    if any(comparison.broken_promises for comparison in comparisons) or (bound is not None and worst > bound):
        return -math.inf
    if built.facts["method"] == "plain" and group.tolerance is not None and worst > group.tolerance:
        return -math.inf  # it has no blocks for the tolerance to speak of, so samples must do
    errors = [c.squared_error / (member.area * group.channels) for c, member in zip(comparisons, group.members)]
    return float(10 * np.log10(255**2 / max(*errors, 1e-30)))


class _Trial(NamedTuple):
    size: int
    psnr: float
    built: Built


def _with_compressed_pages(groups: list[Group], options: Options, budget: float | None, report: Report) -> Built:
    """The candidates are the method in each group's format, and the images as plain textures."""
    trials, least = list[_Trial](), options.psnr or -1e9  # any PSNR, but not a broken guard
    for done, group in enumerate(groups):
        if built := _by_the_method(group, options, budget, part_of(report, done, len(groups))):
            trials.append(_Trial(built.memory_bytes, _worst_psnr(group, options, built), built))
    plain = list(_plain_groups(groups[0], options))
    if budget is not None:  # only the largest that fits, or else the smallest
        plain = [(size, group) for size, group in plain if size <= budget][-1:] or plain[:1]
    for size, group in plain:
        if budget is None and any(trial.psnr >= least and trial.size <= size for trial in trials):
            break
        built = _plain(group)
        trials.append(_Trial(size, _worst_psnr(group, options, built), built))

    if good := [trial for trial in trials if trial.psnr >= least and (budget is None or trial.size <= budget)]:
        return min(good, key=lambda trial: trial.size if budget is None else -trial.psnr).built
    kept = [trial for trial in trials if trial.psnr > -math.inf]
    if budget is not None and kept:
        raise OverBudget(min(trial.size for trial in kept))
    if kept:
        raise Missed(f"{least:g} dB cannot be met in {options.texture}", "psnr", max(trial.psnr for trial in kept))
    if options.psnr and not groups[0].guarded:  # nothing came near enough to tell how far off it is
        raise Missed(f"{least:g} dB cannot be met in {options.texture}", "psnr", least - _EASING_STEP)
    wanted = "keep the guards or the tolerance" if groups[0].guarded else "meet the target"
    raise TargetError(f"{options.texture} pages cannot {wanted}; loosen that, or keep raw pages")


def select(group: Group, options: Options, budget: float | None, report: Report) -> Built:
    if not (textures := page_formats(group, options)):
        return _with_raw_pages(group, options, budget, report)
    first, *others = (replace(group, page_format=texture) for texture in textures)
    others = [replace(other, base=None) for other in others]  # an existing epitome is in the first format
    return _with_compressed_pages([first, *others], options, budget, report)
