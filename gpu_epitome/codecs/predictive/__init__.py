"""The predictive codec: an epitome predicts the image, and H.264 codes what is left (docs/codecs/predictive.md)."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...device import Device
from ...errors import InputError
from ...options import CodecOptions, number, whole
from ...params import Knobs, switch
from ...progress import Report
from .. import h264
from ..base import Coded, Shape
from ..charted import CHART_KNOBS, block_size, chosen_or
from ..h264_tiles import DEFAULT_QP, coded_tiles, decoded_tiles, first_tile, join_parts, join_tiles, split_parts
from . import affine, paper
from .affine_map import MOST_WAVES

_INTRA, _SHIFTS, _AFFINE = range(3)
_FINER = partial(whole, least=0, most=12)
_KNOBS: dict[str, Knobs] = {
    "auto": {"waves": chosen_or(partial(whole, least=2, most=MOST_WAVES)), "finer": chosen_or(_FINER)},
    "paper": {
        "block": chosen_or(block_size),
        "tolerance": chosen_or(partial(number, least=0.1, most=255)),
        "finer": (1, _FINER),
        **CHART_KNOBS,
    },
}


def knobs(method: str) -> Knobs:
    return {**_KNOBS[method], "fallback": (True, switch)}


def _encode_tile(device: Device, method: str, qp: int, params: Mapping[str, Any], planes: np.ndarray) -> bytes:
    source = h264.whole_macroblocks(planes)
    intra, tried = h264.encode(source, qp), list[tuple[float, bytes]]()
    plain = h264.loss(planes, intra.picture, 1 + len(intra.data), qp), bytes([_INTRA]) + intra.data

    def attempt(header: Sequence[int], parts: list[bytes], picture: np.ndarray) -> float:
        data = bytes(header) + join_parts(parts)
        tried.append((h264.loss(planes, picture, len(data), qp), data))
        return (plain[0] - tried[-1][0]) / (8 * len(plain[1]))

    if method == "paper":
        rms = math.sqrt(max(float(np.square(source[..., 0] - intra.picture[..., 0].astype(np.float32)).mean()), 1))
        for header, parts, picture in paper.attempts(device, source, qp, rms, params):
            attempt((_SHIFTS, *header), parts, picture)
    else:
        encoder = affine.Encoder(device, source, intra.picture, qp)

        def saving(count: int, finer: int) -> float:
            result = encoder.encode(params["waves"] or count, finer if params["finer"] is None else params["finer"])
            return attempt((_AFFINE, len(result[0]) - 1, encoder.step), *result) if result else -math.inf

        # The more an image repeats, the more it pays to cut it into waves, and to code the early ones well.
        first = saving(4, 1)
        if not params["waves"] and first > -0.06:
            saving(*((10, 4) if first > 0.25 else (6, 2) if first > 0.06 else (3, 1)))
    return min([plain] * (params["fallback"] or not tried) + tried)[1]


def encode(
    device: Device,
    images: Sequence[np.ndarray],
    options: CodecOptions,
    params: Mapping[str, Any],
    overhead: int,
    report: Report,
) -> Coded:
    code = partial(_encode_tile, device, options.method, options.qp or DEFAULT_QP, params)
    return Coded([[join_tiles(tiles)] for tiles in coded_tiles(images, code, report)])


def _opened(tile: bytes) -> tuple[int, int, int, list[bytes]]:
    """A tile's kind, its two settings, and its parts."""
    kind, first, second = tile[:3].ljust(3, b"\xff")
    if kind == _INTRA:
        return kind, 0, 0, [tile[1:]]
    if kind == _SHIFTS and first in paper.BLOCKS and second in (1, 2, 4):
        return kind, first, second, split_parts(tile[3:], 3)
    if kind == _AFFINE and 2 <= first <= MOST_WAVES and 1 <= second <= 32:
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
    return facts | {
        "block" if kind == _SHIFTS else "waves": first,
        "map_bytes": len(parts[0]),
        "epitome_bytes": len(parts[1]),
    }
