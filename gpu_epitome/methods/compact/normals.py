"""Normal maps in two channels: the decoder makes blue from red and green.

The target still holds for all three. Blue's error is then whatever the source's normals lack of unit length, plus what
red's and green's errors pass on. The coder counts that as it goes, so this only has to compare the two results.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...factoring.compact import Compact
from ...factoring.model import Atlas
from ...metrics.error import Comparison
from ...search.group import Group
from ..result import Built, measure
from .coder import CodedImage, Style
from .residuals import Target, code_residuals, with_residuals, without_entries

_MOST_LOST = 0.5  # of the allowed error, to normals that are not of unit length; beyond that, three channels win


def _rebuilding(group: Group, built: Built) -> Comparison:
    marked = replace(built.compact[0] or Compact(), rebuilds_z=True) if built.compact else Compact(rebuilds_z=True)
    return measure([group], replace(built, compact=(marked,)))[0]


def _in_two_channels(group: Group, style: Style, errors: np.ndarray, rival: CodedImage) -> CodedImage:
    """For a group of one."""
    as_it_is = Built.separate([Atlas.verbatim(group.device.download(group.members[0].pixels))], "stored")
    if _rebuilding(group, as_it_is).squared_error > _MOST_LOST * errors[0] * 4 ** (group.depth - 8):
        return rival
    (coded,) = code_residuals(group, replace(style, rebuilds_z=True), Target(errors))
    if len(coded.residual) >= len(rival.residual):
        return rival
    worst = _rebuilding(group, with_residuals(without_entries([group]), [coded])).worst[0]  # no correction reaches blue
    return replace(coded, rebuilds_z=True) if style.bound is None or worst <= style.bound else rival


def in_fewest_channels(group: Group, style: Style, target: Target, coded: Sequence[CodedImage]) -> list[CodedImage]:
    """Each member as it is coded, or else in two channels, if it is a normal map that is the smaller for it."""
    if not (group.normals and group.colours == 3 and group.coloured) or group.guarded or target.errors is None:
        return list(coded)
    return [_in_two_channels(group.subset([n]), style, target.errors[[n]], own) for n, own in enumerate(coded)]
