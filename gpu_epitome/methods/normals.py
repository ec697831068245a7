"""Normal maps in two channels: blue is flattened before factoring, and the decoder makes it from red and green.

The target still holds for all three. Blue's error is then whatever the source's normals lack of unit length, plus what
red's and green's errors pass on. An instant factoring measures how much that is, and whether it pays.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..factoring.compact import Compact
from ..factoring.model import Atlas
from ..options import MOST_PSNR, Options
from ..progress import Report, silent
from ..search.group import Group
from .compact import better, factor_compact
from .result import Built, squared_errors

_MOST_LOST = 0.5  # of the allowed error, to normals that are not of unit length; beyond that, three channels win
_MARGIN = 0.1  # dB, since another effort passes on a little more or less of its error
_SURE_BITS = 2.0  # a pixel; under this, entries do most, of which an instant factoring says nothing
_MOST_EASED = 1  # dB, by which one try may lower the target
_TRIES = 2


def _rebuilding(built: Built, layers: Sequence[int]) -> Built:
    parts = built.compact or (None,) * len(built.places)
    marked = (replace(own or Compact(), rebuilds_z=True) if n in layers else own for n, own in enumerate(parts))
    return replace(built, compact=tuple(marked))


def _flattened(group: Group) -> Group:
    (member,) = group.members
    pixels = group.device.download(member.pixels).copy()
    pixels[..., 2] = np.iinfo(pixels.dtype).max
    return replace(group, members=(replace(member, pixels=group.device.upload(pixels)),))


def _can_rebuild(group: Group, options: Options) -> bool:
    is_plain = not (group.guarded or group.form or group.base or group.earlier or options.progressive)
    return group.normals and group.colours == 3 and len(group.members) == 1 and options.psnr is not None and is_plain


def _psnr_of_two(group: Group, options: Options) -> float | None:
    """The target for the flattened image with which the true one meets its own; None if that does not pay."""
    if not _can_rebuild(group, options):
        return None
    assert options.psnr is not None
    (allowed,) = group.allowed_errors(options.psnr)
    whole = Built.separate([Atlas.verbatim(group.device.download(group.members[0].pixels))], "stored")
    (lost,) = squared_errors([group], _rebuilding(whole, [0]))
    if lost > _MOST_LOST * allowed:
        return None
    flat, instant, psnr = _flattened(group), replace(options, effort="instant"), options.psnr
    for _ in range(_TRIES):
        if not (two := factor_compact([flat], [replace(instant, psnr=psnr)], None, silent)):
            return None
        (error,) = squared_errors([group], _rebuilding(two, [0]))
        miss = 10 * math.log10(max(error - lost, 1e-9) / (allowed - lost))
        psnr = min(psnr + max(miss, -_MOST_EASED), MOST_PSNR - _MARGIN)
        size = two.memory_bytes
    three = factor_compact([group], [instant], None, silent)
    return psnr + _MARGIN if not three or size < three.memory_bytes else None


def factor_in_two_channels(groups: Sequence[Group], options: Sequence[Options], report: Report) -> Built | None:
    """One image, or a material's layers. None unless a normal map among them is the better for it."""
    targets = {n: psnr for n, pair in enumerate(zip(groups, options)) if (psnr := _psnr_of_two(*pair))}
    if not targets:
        return None
    flat = [_flattened(group) if n in targets else group for n, group in enumerate(groups)]
    allowed = np.concatenate([group.allowed_errors(own.psnr or 0) for group, own in zip(groups, options)])
    for _ in range(_TRIES):
        aims = [replace(own, psnr=targets.get(n, own.psnr)) for n, own in enumerate(options)]
        if not (built := factor_compact(flat, aims, None, report)):
            return None
        built = _rebuilding(built, list(targets))
        excess = squared_errors(groups, built) / allowed
        if all(excess[n] <= 1 for n in targets):
            is_small = 8 * built.memory_bytes < _SURE_BITS * groups[0].area and options[0].effort != "instant"
            return better(groups, None, [built, factor_compact(groups, options, None, silent)]) if is_small else built
        # What is lost does not shrink with the target, so the miss is made up for twice over.
        for n, psnr in targets.items():
            targets[n] = min(psnr + 20 * math.log10(max(excess[n], 1)) + _MARGIN, MOST_PSNR)
    return None
