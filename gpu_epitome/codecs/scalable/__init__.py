"""The scalable codec: a half-size base layer, and an epitome that enhances it (docs/format/epz.md).

Level 0 is the image at half size. Level 1 codes only some macroblocks at full size, the epitome. There the decoder has
both sizes, so it can learn what detail the base layer lacks, and restore that detail wherever the base looks the same
(`restore`). `layer` is the stream of level 1, and `plan` the encoder's choices.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from ...basics.params import Knobs, chosen_or, switch
from ...device import Device
from ...errors import InputError, OptionError
from ...options import one_of, whole
from .. import h264
from ..base import Coded, Request, Shape, among
from ..h264_tiles import DEFAULT_QP, coded_tiles, decoded_tiles, first_tile, join_tiles
from ..luma_epitome import BLOCKS, CHART_KNOBS
from .layer import MOST_PASSES, EnhancementLayer
from .plan import EnhancementPlanner
from .restore import FARTHEST, MOST_NEIGHBOURS, PATCHES, RESTORATIONS, enlarge


def knobs(method: str) -> Knobs:
    _, check_restoration = chosen_or(partial(one_of, allowed=RESTORATIONS))
    ours = method == "auto"
    return {
        "restoration": ("auto" if ours else "lle", check_restoration),
        "patch": (8, among(*PATCHES)),
        "step": (3, partial(whole, least=2, most=max(PATCHES))),
        "neighbours": (20, partial(whole, least=1, most=MOST_NEIGHBOURS)),
        "reach": (FARTHEST, partial(whole, least=1, most=FARTHEST)),
        "ridge": chosen_or(partial(whole, least=1, most=255)),
        "finer": chosen_or(partial(whole, least=0, most=12)),
        "correct": (False, switch),
        **({"waves": (6, partial(whole, least=2, most=MOST_PASSES))} if ours else {}),
        "block": (8, among(*BLOCKS)),
        **CHART_KNOBS,
        "slide": (True, switch),  # only the charts' places are used, so better matches are not worth their time
    }


def _halved(planes: np.ndarray) -> np.ndarray:
    even = np.pad(planes, [(0, side % 2) for side in planes.shape[:2]] + [(0, 0)], "edge")
    size = even.shape[1] // 2, even.shape[0] // 2
    images = (Image.fromarray(plane).resize(size, Image.Resampling.LANCZOS) for plane in np.moveaxis(even, 2, 0))
    return np.dstack(list(map(np.asarray, images)))


def base_layer(device: Device, planes: np.ndarray, qp: int) -> tuple[bytes, np.ndarray]:
    """Level 0, and its picture enlarged to whole macroblocks of the full size."""
    base = h264.encode(h264.whole_macroblocks(_halved(planes)), qp)
    return base.data, enlarge(device, base.picture, h264.padded_shape(planes.shape))


def _encode_tile(request: Request, planes: np.ndarray) -> tuple[bytes, bytes]:
    device, options, params = request.device, request.options, request.params
    qp, source = options.qp or DEFAULT_QP, h264.whole_macroblocks(planes)
    base, large = base_layer(device, planes, qp)
    planner, tried = EnhancementPlanner(device, source, large, qp, params), []
    if options.coverage in (None, 100):
        tried.append((EnhancementLayer(None, b"", [planner.whole.data]), planner.whole.picture))
    if options.coverage != 100:
        in_bands = options.coverage is None and options.method == "auto"
        tried += planner.in_bands() if in_bands else planner.in_charts(options.coverage)
    layer, _ = min(tried, key=lambda pair: h264.loss(planes, pair[1], len(pair[0].to_bytes()), qp))
    return base, layer.to_bytes()


def encode(request: Request) -> Coded:
    params = request.params
    if params["step"] > params["patch"]:
        raise OptionError(f"a step of {params['step']} would leave gaps between patches of {params['patch']}")
    coded = coded_tiles(request.images, partial(_encode_tile, request), request.report)
    return Coded([[join_tiles(level) for level in zip(*tiles)] for tiles in coded])


def decode(device: Device, shared: bytes, streams: Sequence[bytes], shape: Shape, scale: float) -> np.ndarray:
    def decode_tile(levels: Sequence[bytes], shape: Shape) -> np.ndarray:
        half = (shape[0] + 1) // 2, (shape[1] + 1) // 2, shape[2]
        base = h264.decode(levels[0], h264.padded_shape(half))
        if len(levels) == 1:
            return base[: half[0], : half[1]]
        layer = EnhancementLayer.from_bytes(levels[1])
        return layer.decode(device, enlarge(device, base, h264.padded_shape(shape)))[: shape[0], : shape[1]]

    if shared or len(streams) > 2:
        raise InputError("the file is damaged: the scalable codec has two levels, and shares nothing")
    return decoded_tiles(streams, shape, decode_tile)


def settings(shared: bytes, streams: Sequence[bytes]) -> dict[str, Any]:
    """Of the first tile."""
    facts: dict[str, Any] = {"qp": h264.qp_of(first_tile(streams[0]))}
    if len(streams) > 1:
        layer = EnhancementLayer.from_bytes(first_tile(streams[1]))
        facts["coverage"] = layer.coverage
        if layer.settings:
            facts |= vars(layer.settings) | {"restoration": RESTORATIONS[layer.settings.restoration]}
            facts |= {"waves": len(layer.frames), "corrected": any(layer.frames[1:])}
    return facts
