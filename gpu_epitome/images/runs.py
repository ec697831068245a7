"""Cuts a video into runs: frames that are held together, and share a page.

A longer run spreads the cost of its page over more frames, until the view has moved on. Memory follows the run. So a
run ends when it is full, or sooner at a change of scene, where the next frame would gain nothing by staying.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from .picture import Picture

RUN_FRAMES = 256  # a pan of 384x256 gains 2.1x in runs of 50, 2.2x in 100 and 2.7x in 200, for 0.7 MB a frame
RUN_PIXELS = 1 << 26  # 32 frames of 1080p
_LEAST_SHARE = 1 / 4  # of a full run, before a scene may end it; a flash or a quick cut back is better kept within
_THUMBNAIL_SIDE = 32  # by which two frames are compared whatever their size
_LEAST_CHANGE = 0.06  # of the range, on average, at a change of scene
_SUDDEN = 3  # and this many times the change before it, which tells it from quick motion


def _thumbnail(picture: Picture) -> np.ndarray:
    down, across = (-(-side // _THUMBNAIL_SIDE) for side in picture.pixels.shape[:2])
    return picture.pixels[down // 2 :: down, across // 2 :: across] / np.iinfo(picture.pixels.dtype).max


def _with_scenes(frames: Iterable[Picture]) -> Iterator[tuple[Picture, bool]]:
    """Each frame, and whether it starts a scene."""
    before, change = np.zeros(0), 0.0
    for frame in frames:
        thumbnail, usual = _thumbnail(frame), change
        change = float(np.abs(thumbnail - before).mean()) if thumbnail.shape == before.shape else 1.0
        yield frame, change > max(_LEAST_CHANGE, _SUDDEN * usual)
        before = thumbnail


def fullness(frames: int, pixels: int, max_pixels: int) -> float:
    """How many runs these would fill."""
    return max(frames / RUN_FRAMES, pixels / min(max_pixels, RUN_PIXELS))


def runs_of(frames: Iterable[Picture], max_pixels: int) -> Iterator[list[Picture]]:
    """Each list is emptied when the next is asked for, so that only one run is ever held."""
    run, pixels = list[Picture](), 0
    for frame, starts_scene in _with_scenes(frames):
        area = math.prod(frame.size)
        is_full = fullness(len(run) + 1, pixels + area, max_pixels) > 1
        may_end = fullness(len(run), pixels, max_pixels) >= _LEAST_SHARE
        if run and (is_full or (starts_scene and may_end)):
            yield run
            run.clear()
            pixels = 0
        run.append(frame)
        pixels += area
    yield run
