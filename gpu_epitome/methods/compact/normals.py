"""Normal maps in two channels: the decoder makes blue from red and green.

The target still holds for all three. Blue's error is then whatever the source's normals lack of unit length, plus what
red's and green's errors pass on. The coder counts that as it goes, so this only has to compare the two results.
"""

from collections.abc import Sequence
from dataclasses import replace

from ...factoring.compact import Compact
from ...factoring.model import Atlas
from ...metrics.error import Comparison
from ...search.group import Group
from ..result import Built, measure
from .coder import Coded, Style
from .residuals import Target, code_residuals, with_residuals, without_entries

_MOST_LOST = 0.5  # of the allowed error, to normals that are not of unit length; beyond that, three channels win


def _rebuilding(group: Group, built: Built) -> Comparison:
    marked = replace(built.compact[0] or Compact(), rebuilds_z=True) if built.compact else Compact(rebuilds_z=True)
    return measure([group], replace(built, compact=(marked,)))[0]


def code_in_two_channels(group: Group, style: Style, target: Target, rival: Sequence[Coded]) -> list[Coded]:
    """Nothing, unless the group is one normal map that is the smaller for it."""
    can_rebuild = group.normals and group.colours == 3 and group.coloured and len(group.members) == 1
    if not can_rebuild or group.guarded or target.errors is None:
        return []
    allowed = target.errors[0] * 4 ** (group.depth - 8)
    as_it_is = Built.separate([Atlas.verbatim(group.device.download(group.members[0].pixels))], "stored")
    if _rebuilding(group, as_it_is).squared_error > _MOST_LOST * allowed:
        return []
    (coded,) = code_residuals(group, replace(style, rebuilds_z=True), target)
    if len(coded.residual) >= len(rival[0].residual):
        return []
    worst = _rebuilding(group, with_residuals(without_entries([group]), [coded])).worst[0]  # no correction reaches blue
    return [coded] if style.bound is None or worst <= style.bound else []
