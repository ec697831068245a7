"""Cherigui's epitome of a picture, in whole macroblocks: the part that both papers' codecs code first."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..basics.params import Knobs
from ..device import Device
from ..methods.cherigui.construction import KNOBS, CheriguiConstruction
from ..methods.cherigui.match_lists import Interpolate
from ..search.group import Group
from .h264_syntax import MACROBLOCK
from .h264_tiles import TILE

CHART_KNOBS: Knobs = {name: knob for name, knob in KNOBS.items() if name != "section"}
BLOCKS = (16, 8)


def luma_charts(
    device: Device,
    picture: np.ndarray,
    block: int,
    params: Mapping[str, Any],
    tolerance: float,
    interpolate: Interpolate | None = None,
) -> CheriguiConstruction:
    """Growth counts a macroblock as soon as it is touched, so the charts need no padding afterwards."""
    group = Group.of_image(device, device.upload(picture[..., :1]))
    return CheriguiConstruction(group, block, MACROBLOCK, {**params, "section": TILE}, tolerance, interpolate)
