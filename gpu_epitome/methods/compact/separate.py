"""`--effort instant` for separate images, which share launches and nothing else.

Each is a family by itself, with its own sample, tables, price and map. So its result is the very one that
`factor_compact` gives it alone, whichever others lie in its strip.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...device.strip import Strip
from ...factoring.compact import Compact
from ...metrics.error import Comparison, compare_strip
from ...search.group import Group
from ..aim import GROWTH, TRIES, beyond
from ..result import Built
from . import tuning
from .base import bases_of, with_bases, without_entries
from .drawn import Drawn
from .layer import Layer
from .pursuit import FINE, Pursuit, Target, tap_words


def _drawn(groups: Sequence[Group], results: Sequence[Built]) -> Drawn:
    parts = [(built.atlases[0], built.placed([group])) for group, built in zip(groups, results)]
    return Drawn(groups[0].device, parts)


def _with_taps(untapped: Built, tables: Sequence[np.ndarray | None], records: np.ndarray, tiles: int) -> Built:
    if len(records) == tiles:  # every one is empty
        return untapped
    words, start, places = tap_words(len(untapped.atlases[0].map), tables, records)
    compact = replace(untapped.compact[0] or Compact(), taps=start, tables=places)
    return replace(untapped.with_words(words), compact=(compact,))


def factor_strip(groups: Sequence[Group], strip: Strip, psnr: float) -> list[tuple[Built, Comparison] | None]:
    """For each image, its result and how that decodes; None if it misses the target.

    Each has a group of its own, and those differ only in their one member.
    """
    group, preset = replace(groups[0], members=tuple(own.members[0] for own in groups)), tuning.PRESETS["instant"]
    untapped = [with_bases(without_entries([own]), [base]) for own, base in zip(groups, bases_of(group, strip))]
    layer, goal = Layer(group, [strip], _drawn(groups, untapped), are_separate=True), group.allowed_errors(psnr)[None]
    pursuit = Pursuit([layer], Target(goal), preset, tuning.FIRST_PRICE * goal / strip.sizes.prod(axis=1))
    pursuit.learn(preset.lessons)
    guess, tables, aim = pursuit.search_all(), pursuit.stored_tables(0), goal
    for misses in range(TRIES):
        words, bounds = pursuit.searches[0].records(pursuit.seek(Target(aim), guess, FINE)[0])
        results = list(map(_with_taps, untapped, tables, np.split(words, bounds[1:-1]), layer.tiles))
        decoded = _drawn(groups, results).decoded(strip)
        found = compare_strip(group.device, strip, decoded, group.coverage_rule, None, group.max_error)
        excess = beyond(np.array([own.squared_error for own in found]) / 4 ** (group.depth - 8), goal)
        if not excess.any():
            break
        aim = (aim - excess * GROWTH ** (misses + 1)).clip(0)
    return [None if missed else pair for pair, missed in zip(zip(results, found), excess[0])]
