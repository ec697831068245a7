"""The predictive codec: an epitome predicts the image, and H.264 codes what is left (docs/format/epz.md).

Only a part of the picture, the epitome, is coded by itself. A map draws the other blocks from that part as it decodes,
and the drawing is the reference picture of a P frame. `paper` does this once, with translations; `auto` does it in
several passes, with affine maps (`affine`). Each tile keeps the best of a few attempts, plain intra coding among them.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...basics.params import Knobs, chosen_or, switch
from ...device import Device
from ...errors import InputError
from ...options import number, whole
from .. import h264
from ..base import Coded, Request, Shape, among
from ..h264_tiles import DEFAULT_QP, coded_tiles, decoded_tiles, first_tile, join_parts, join_tiles, split_parts
from ..luma_epitome import BLOCKS, CHART_KNOBS
from . import affine, paper
from .affine_map import MOST_PASSES

_INTRA, _SHIFTS, _AFFINE = range(3)
_FINER = partial(whole, least=0, most=12)
# The more an image repeats, the more it pays to cut it into passes, and to code the early ones well. So the saving of
# the first attempt, as a share of intra coding's bits, picks the second: (least saving, passes, QP steps finer).
_FIRST_ATTEMPT = 4, 1
_SECOND_ATTEMPTS = ((0.25, 10, 4), (0.06, 6, 2), (-0.06, 3, 1))
_KNOBS: dict[str, Knobs] = {
    "auto": {"waves": chosen_or(partial(whole, least=2, most=MOST_PASSES)), "finer": chosen_or(_FINER)},
    "paper": {
        "block": chosen_or(among(*BLOCKS)),
        "tolerance": chosen_or(partial(number, least=0.1, most=255)),
        "finer": (1, _FINER),
        **CHART_KNOBS,
    },
}


def knobs(method: str) -> Knobs:
    return {**_KNOBS[method], "fallback": (True, switch)}


def _encode_tile(request: Request, planes: np.ndarray) -> bytes:
    device, params, qp = request.device, request.params, request.options.qp or DEFAULT_QP
    source = h264.whole_macroblocks(planes)
    intra, tried = h264.encode(source, qp), list[tuple[float, bytes]]()
    plain = h264.loss(planes, intra.picture, 1 + len(intra.data), qp), bytes([_INTRA]) + intra.data

    def attempt(header: Sequence[int], parts: list[bytes], picture: np.ndarray) -> float:
        """Lists one coding of the tile, and gives its saving."""
        data = bytes(header) + join_parts(parts)
        tried.append((h264.loss(planes, picture, len(data), qp), data))
        return (plain[0] - tried[-1][0]) / (8 * len(plain[1]))

    if request.options.method == "paper":
        rms = math.sqrt(max(float(np.square(source[..., 0] - intra.picture[..., 0].astype(np.float32)).mean()), 1))
        for header, parts, picture in paper.attempts(device, source, qp, rms, params):
            attempt((_SHIFTS, *header), parts, picture)
    else:
        encoder = affine.AffineEncoder(device, source, intra.picture, qp)

        def saving(count: int, finer: int) -> float:
            result = encoder.encode(params["waves"] or count, finer if params["finer"] is None else params["finer"])
            if not result:
                return -math.inf
            parts, picture = result
            return attempt((_AFFINE, len(parts) - 1, encoder.step), parts, picture)

        first = saving(*_FIRST_ATTEMPT)
        second = next((own for least, *own in _SECOND_ATTEMPTS if first > least), None)
        if second and not params["waves"]:
            saving(*second)
    if params["fallback"] or not tried:
        tried.append(plain)
    return min(tried)[1]


def encode(request: Request) -> Coded:
    coded = coded_tiles(request.images, partial(_encode_tile, request), request.report)
    return Coded([[join_tiles(tiles)] for tiles in coded])


def _opened(tile: bytes) -> tuple[int, int, int, list[bytes]]:
    """A tile's kind, its two settings, and its parts."""
    kind, first, second = tile[:3].ljust(3, b"\xff")
    if kind == _INTRA:
        return kind, 0, 0, [tile[1:]]
    if kind == _SHIFTS and first in BLOCKS and second in (1, 2, 4):
        return kind, first, second, split_parts(tile[3:], 3)
    if kind == _AFFINE and 2 <= first <= MOST_PASSES and 1 <= second <= 32:
        return kind, first, second, split_parts(tile[3:], 1 + first)
    raise InputError("the file is damaged: a tile has an impossible header")


def decode(device: Device, shared: bytes, streams: Sequence[bytes], shape: Shape, scale: float) -> np.ndarray:
    def decode_tile(levels: Sequence[bytes], shape: Shape) -> np.ndarray:
        (kind, first, second, parts), padded = _opened(levels[0]), h264.padded_shape(shape)
        if kind == _INTRA:
            picture = h264.decode(parts[0], padded)
        elif kind == _SHIFTS:
            picture = paper.decode(device, parts, padded, first, second)
        else:
            picture = affine.decode(device, parts, padded, second)
        return picture[: shape[0], : shape[1]]

    if shared or len(streams) > 1:
        raise InputError("the file is damaged: the predictive codec has one level, and shares nothing")
    return decoded_tiles(streams, shape, decode_tile)


def settings(shared: bytes, streams: Sequence[bytes]) -> dict[str, Any]:
    """Of the first tile."""
    kind, first, _, parts = _opened(first_tile(streams[0]))
    facts = {"qp": h264.qp_of(parts[-1]), "predictor": ("intra", "translation", "affine")[kind]}
    if kind == _INTRA:
        return facts
    size = "block" if kind == _SHIFTS else "waves"
    return facts | {size: first, "map_bytes": len(parts[0]), "epitome_bytes": len(parts[1])}
