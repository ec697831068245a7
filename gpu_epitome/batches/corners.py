"""Which files show the same thing, and so will share a page (kernels/batches/corners_host.c).

A file is known by the strongest corners of a thumbnail, which are the features that the shared page itself starts from.
Each is cut down to a place, a direction and a code of 64 bits, so that the index can keep them for 100,000 files.
Sorted by their codes, alike corners lie side by side and vote for their two files. The likeliest pairs are then
checked: their matching corners must agree on one transform, which those of mere lookalikes do not.
"""

import base64
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from PIL import Image

from ..device import host_device
from ..images.picture import Picture
from ..methods.sharing.features import TERMS, features_of, octaves_for
from ..methods.sharing.views import Views
from ..search.group import Group

_SIDE = 256  # of the thumbnail, at most, so that a place fits two bytes
_CORNERS = 96  # of a file
_CORNER = np.dtype([("code", "<u8"), ("x", "u1"), ("y", "u1"), ("direction", "u1"), ("octave", "u1")])
_MARK = "c"  # starts the text, so that a file with no corners has some too
_TURN = 256  # steps of a direction
_SORTINGS = 8  # each starts at another byte of the codes
_VOTING_BITS, _MATCHING_BITS = 8, 14  # in which two codes may differ; unrelated ones do in about 32
_CANDIDATES = 8  # of each file, that are checked
_SLACK, _LEAST_MISS = 0.2, 4.0  # of the way between two corners, and in pixels: directions are rough, and views tilt
LEAST_AGREEING = 8  # corners. Unrelated photographs have up to 3, and close views of one scene 25 to 80


def _thumbnail(pixels: np.ndarray) -> np.ndarray:
    """Grey, over the whole range of 8 bits."""
    step = max(1, max(pixels.shape[:2]) // (4 * _SIDE))
    grey = Image.fromarray(pixels[::step, ::step, 1 if pixels.shape[2] > 2 else 0].astype(np.float32))
    scale = min(1, _SIDE / max(grey.size))
    small = np.asarray(grey.resize([max(1, round(side * scale)) for side in grey.size], Image.Resampling.BILINEAR))
    return np.rint((small - small.min()) * (255 / max(np.ptp(small), 1))).astype(np.uint8)[..., None]


def _planes() -> np.ndarray:
    """float[term][bit]: a Hadamard matrix with scrambled signs, so the same in every run and every release."""
    terms = np.arange(TERMS)
    parities = np.bitwise_count(terms[:, None] & terms) + np.bitwise_count(terms * 2654435761 >> 8)[:, None]
    return 1 - 2.0 * (parities % 2)


def corners_of(picture: Picture) -> str:
    """As short text."""
    device, thumbnail = host_device(), _thumbnail(picture.pixels)
    group = Group.of_image(device, device.upload(thumbnail))
    found = features_of(Views.of(group, [0], octaves_for(thumbnail.shape[:2])), 0)
    places, axes = found.places[:_CORNERS], found.axes[:_CORNERS]
    corners = np.zeros(len(axes), _CORNER)
    signs = (found.descriptors[:_CORNERS] - 128.0) @ _planes() > 0
    corners["code"] = np.packbits(signs, axis=1).view("<u8")[:, 0]
    corners["x"], corners["y"] = np.rint(places).clip(0, _SIDE - 1).T
    corners["direction"] = np.rint(np.angle(axes) * _TURN / (2 * np.pi)) % _TURN
    corners["octave"] = np.rint(np.log2(abs(axes)))
    return _MARK + base64.b64encode(corners.tobytes()).decode()


def _parsed(text: str) -> bytes:
    with suppress(ValueError):
        if len(data := base64.b64decode(text.removeprefix(_MARK))) % _CORNER.itemsize == 0:
            return data
    return b""


def _candidates(codes: np.ndarray, files: np.ndarray, count: int) -> np.ndarray:
    """int[pair][2], the lower first: for each file, those with which it has the most votes."""
    voted = []
    for shift in range(0, 64, 64 // _SORTINGS):
        order = np.argsort(codes << np.uint64(shift) | codes >> np.uint64(-shift % 64), kind="stable")
        sorted_codes, owners = codes[order], files[order].astype(np.int64)
        is_near = np.bitwise_count(sorted_codes[:-1] ^ sorted_codes[1:]) <= _VOTING_BITS
        places = np.flatnonzero(is_near & (owners[:-1] != owners[1:]))
        one, other = owners[places], owners[places + 1]
        voted.append(np.minimum(one, other) * count + np.maximum(one, other))
    keys, votes = np.unique(np.concatenate(voted), return_counts=True)
    keys, votes = keys[votes > 1], votes[votes > 1]  # in a large collection, most corners have a chance likeness
    ends = np.concatenate(np.divmod(keys, count))
    order = np.lexsort((-np.tile(votes, 2), ends))
    ranks = np.arange(len(order)) - np.searchsorted(ends[order], ends[order])
    return np.column_stack(np.divmod(np.unique(np.tile(keys, 2)[order[ranks < _CANDIDATES]]), count))


def overlaps(texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of files that may show the same thing, as int[pair][2], and how many of their corners agree."""
    parts, device = list(map(_parsed, texts)), host_device()
    corners, counts = np.frombuffer(b"".join(parts), _CORNER), [len(part) // _CORNER.itemsize for part in parts]
    pairs = _candidates(corners["code"].copy(), np.repeat(np.arange(len(parts), dtype=np.int32), counts), len(parts))
    agreeing = device.empty(len(pairs), np.int32)
    device.program("batches/corners_host").count_agreeing(
        len(pairs),
        pairs=device.upload(pairs, np.int32),
        firsts=device.upload(np.cumsum([0, *counts]), np.int64),
        corners=device.upload(corners.view("<u4"), np.uint32),
        farthest=_MATCHING_BITS,
        cosines=device.upload(np.cos(np.arange(_TURN) * 2 * np.pi / _TURN), np.float32),
        slack=_SLACK,
        least_miss=_LEAST_MISS,
        counts=agreeing,
        cost=10 * _CORNERS**2,
    )
    return pairs, device.download(agreeing)
