"""For one group, the best of the ways to meet a target: a lossy method, an exact factoring, or no factoring.

Each is tried only if it could still win. With compressed pages the last of those is the texture codec by itself.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, TargetError
from ..factoring.model import Atlas
from ..methods.auto import factor_auto
from ..methods.auto.large import glimpse, is_large
from ..methods.compact import factor_compact
from ..methods.exact import factor_exactly
from ..methods.method import paper_method
from ..methods.normals import factor_in_two_channels
from ..methods.result import Built, measure
from ..methods.sharing import factor_shared
from ..options import ASTC_BLOCKS, Options
from ..progress import Report, part_of, silent
from ..search.canvas import Canvas
from ..search.group import Group
from ..textures.formats import FORMATS, Format
from .nearest import Missed

_LOSSY_SHARE = 0.9  # of the progress bar
_BLOCK_PADDING = 11  # texels at most, that make a side whole blocks of any texture format
_ASTC_PAGES = ("astc8x8", "astc6x6", "astc4x4")  # only the best effort tries more than the first


def page_formats(group: Group, options: Options) -> list[Format]:
    """Those worth trying for an epitome; none for raw pages."""
    name = options.texture
    if name == "raw":
        return []
    if group.depth > 8:
        raise InputError(f"{name} holds 8-bit samples and these have 16; keep raw pages, or convert the image")
    if name == "astc":
        names = ("astc4x4",) if options.method != "auto" else _ASTC_PAGES[: None if options.effort == "best" else 1]
        return [FORMATS[one] for one in names]
    form = FORMATS["etc2a" if name == "etc2" and group.alpha else name]
    if group.alpha and form.channels % 2:
        raise InputError(f"{name} has no alpha; use bc3, bc7, etc2 or astc")
    return [form]


def by_our_method(
    groups: Sequence[Group], options: Sequence[Options], budget: float | None, report: Report
) -> Built | None:
    """For one group, or a material's layers."""
    if not options[0].compact:
        return factor_auto(groups, options, budget, report)
    if built := factor_in_two_channels(groups, options, report):
        return built
    if len(groups) > 1:
        return factor_compact(groups, options, budget, report)
    # Twins are one Member, and get one map.
    members = groups[0].members
    distinct = {id(member): member for member in members}
    built = factor_shared(replace(groups[0], members=tuple(distinct.values())), options[0], budget, report)
    places = {key: index for index, key in enumerate(distinct)}
    return built and built.with_members([places[id(member)] for member in members])


def _lossy(
    group: Group, options: Options, params: Mapping[str, Any], budget: float | None, report: Report
) -> Built | None:
    if options.method != "auto":
        return paper_method(options.method).factor(group, options, params, budget, report)
    return by_our_method([group], [options], budget, report)


def _fits_a_page(group: Group, options: Options) -> bool:
    """An image kept whole stays one page, unless the user has set a limit."""
    side = max(max(member.size) for member in group.members) + (_BLOCK_PADDING if group.form else 0)
    return side <= (options.page_size or math.inf)


class OverBudget(TargetError):
    """Nothing fits the budget; `size` is the bytes of the smallest result."""

    def __init__(self, size: float) -> None:
        super().__init__(f"the smallest result takes {size:,.0f} bytes")
        self.size = size


def _may_be_exact(group: Group, options: Options, drop_hidden: bool, to_beat: float) -> bool:
    """Hashing a large photograph would only waste memory; a glimpse, which repeats less than the whole, tells."""
    if not is_large(group) or to_beat > group.area * group.channels / 3:
        return True
    some = glimpse(group)
    return bool(factor_exactly(some, options.block, drop_hidden, min(to_beat, some.area * some.channels / 2), silent))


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


def _with_raw_pages(
    group: Group, options: Options, params: Mapping[str, Any], budget: float | None, report: Report
) -> Built:
    best, whole = None, _fits_a_page(group, options)
    stored = sum(member.pixels.nbytes for member in group.members)
    size = stored if whole else math.inf
    lossless = options.exact or (options.method == "auto" and 0 in (options.max_error, options.tolerance))
    if not lossless and not (budget and budget >= size):
        lossy = _lossy(group, options, params, budget, lambda share: report(_LOSSY_SHARE * share))
        if lossy and (lossy.memory_bytes < size or options.epitome_size):
            best, size = lossy, lossy.memory_bytes
    is_hurried = options.effort == "instant" and best is not None
    if (options.method == "auto" and not is_hurried) or size == math.inf:  # a lossless result may be smaller, or fit
        drop_hidden = options.drop_hidden or (group.premultiplied and not options.exact)
        to_beat = size if budget is None or not best else min(max(budget + 1, size), stored if whole else math.inf)
        if drop_hidden and group.guarded:
            group, drop_hidden = _without_unguarded_hidden_colour(group), False
        first = 0 if lossless else _LOSSY_SHARE
        if _may_be_exact(group, options, drop_hidden, to_beat):
            best = (
                factor_exactly(group, options.block, drop_hidden, to_beat, lambda s: report(first + (1 - first) * s))
                or best
            )
    best = best or Built.separate([Atlas.verbatim(group.device.download(m.pixels)) for m in group.members], "stored")
    if budget is not None and best.memory_bytes > budget:
        raise OverBudget(best.memory_bytes)
    return best


def _plain(group: Group) -> Built:
    """The texture codec by itself."""
    atlases = []
    for member in group.members:
        canvas = Canvas(
            replace(group, members=(member,)), 1, group.colours if group.coloured else 1, group.premultiplied, False
        )
        atlases.append(canvas.compress())
    return Built.separate(atlases, "plain")


def _plain_groups(group: Group, options: Options) -> Iterator[tuple[int, Group]]:
    """With each format that could hold the images whole, and its bytes; the smallest first."""
    assert group.form
    forms = [FORMATS[f"astc{w}x{h}"] for w, h in ASTC_BLOCKS[::-1]] if options.texture == "astc" else [group.form]
    for form in forms if _fits_a_page(group, options) else ():
        if form.channels >= (group.colours if group.coloured else 1) + group.alpha:
            yield sum(form.size(*member.size) for member in group.members), replace(group, form=form)


def _worst_psnr(group: Group, built: Built) -> float:
    """Minus infinity if it breaks a guard."""
    comparisons = measure([group], built)
    untried = built.facts["method"] == "plain" and group.tolerance is not None  # it has no blocks, so samples must do
    if any(c.broken_promises or (untried and c.worst[0] > (group.tolerance or 0)) for c in comparisons):
        return -math.inf
    errors = [c.squared_error / (member.area * group.channels) for c, member in zip(comparisons, group.members)]
    return float(10 * np.log10(255**2 / max(*errors, 1e-30)))


def _with_compressed_pages(
    groups: list[Group], options: Options, params: Mapping[str, Any], budget: float | None, report: Report
) -> Built:
    group, tried = groups[0], []  # (bytes, PSNR, result)
    for done, one in enumerate(groups):
        if built := _lossy(one, options, params, budget, part_of(report, done, len(groups))):
            tried.append((built.memory_bytes, _worst_psnr(one, built), built))
    least, plain = options.psnr or -1e9, list(_plain_groups(group, options))
    if budget is not None:
        plain = [pair for pair in plain if pair[0] <= budget][-1:] or plain[:1]
    for size, one in plain:
        if budget is None and any(psnr >= least and other <= size for other, psnr, _ in tried):
            break
        built = _plain(one)
        tried.append((size, _worst_psnr(one, built), built))
    if good := [entry for entry in tried if entry[1] >= least and entry[0] <= (math.inf if budget is None else budget)]:
        return min(good, key=lambda entry: entry[0] if budget is None else -entry[1])[2]
    kept = [entry for entry in tried if entry[1] > -math.inf]
    if budget is not None and kept:
        raise OverBudget(min(entry[0] for entry in kept))
    if kept:
        raise Missed(f"{least:g} dB cannot be met in {options.texture}", "psnr", max(entry[1] for entry in kept))
    wanted = "keep the guards or the tolerance" if group.guarded else "meet the target"
    raise TargetError(f"{options.texture} pages cannot {wanted}; loosen that, or keep raw pages")


def select(group: Group, options: Options, params: Mapping[str, Any], budget: float | None, report: Report) -> Built:
    if forms := page_formats(group, options):
        return _with_compressed_pages(
            [replace(group, form=form, base=None if n else group.base) for n, form in enumerate(forms)],
            options,
            params,
            budget,
            report,
        )
    return _with_raw_pages(group, options, params, budget, report)
