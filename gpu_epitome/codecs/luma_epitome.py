"""Cherigui's epitome of a picture, in whole macroblocks: the part that both papers' codecs code first."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..basics.params import Knobs
from ..device import Device
from ..methods.cherigui.construction import KNOBS, CheriguiConstruction
from ..options import one_of
from ..search.group import Group
from .h264_syntax import MACROBLOCK
from .h264_tiles import TILE

CHART_KNOBS: Knobs = {name: knob for name, knob in KNOBS.items() if name != "section"}


def block_size(name: str, value: Any) -> int:
    return int(one_of(name, str(value), ("8", "16")))


def luma_charts(
    device: Device, picture: np.ndarray, block: int, params: Mapping[str, Any], tolerance: float
) -> CheriguiConstruction:
    """Growth counts a macroblock as soon as it is touched, so the charts need no padding afterwards."""
    group = Group.of_image(device, device.upload(picture[..., :1]))
    settings = {name: default for name, (default, _) in KNOBS.items()} | {**params, "section": TILE}
    return CheriguiConstruction(group, block, MACROBLOCK, settings, tolerance)
