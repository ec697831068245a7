"""Where a picture and the options settle each other: unused channels, bands of data, and normals without a Z."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..container.metadata import BANDS, LOST, losses_in
from ..options import Options
from .metadata import SPARE_LEFT_OUT
from .picture import KEPT_AS_BANDS, Picture
from .surfaces import NO_Z


def options_for(picture: Picture, options: Options) -> Options:
    """A band of data is no coverage, whatever the options say of alpha."""
    return replace(options, alpha="data", drop_hidden=False) if picture.has_bands else options


def _with_spare(picture: Picture, spare: np.ndarray) -> Picture:
    losses = "\n".join(loss for loss in losses_in(picture.metadata) if loss != SPARE_LEFT_OUT).encode()
    metadata = {**picture.metadata, LOST: losses, BANDS: b"rgb" if picture.pixels.shape[2] == 3 else b"grey"}
    return replace(
        picture,
        pixels=np.dstack([picture.pixels, spare]),
        metadata={kind: data for kind, data in metadata.items() if data},
        notes=tuple(note for note in picture.notes if note != SPARE_LEFT_OUT),
        spare=None,
    )


def _xy_channels(pixels: np.ndarray, texture: str) -> list[int] | None:
    """Where X and Y are, if this normal map stores no Z."""
    channels, peak = pixels.shape[2], np.iinfo(pixels.dtype).max
    if channels == 2:
        return None if texture == "bc5" else [0, 1]  # such pages hold just these two
    if channels == 1:
        return None
    red, green, blue = (pixels[..., channel] for channel in range(3))
    if channels == 4 and red.min() == peak and (blue.min() == blue.max() or np.array_equal(blue, green)):
        return [3, 1]  # DXT5nm, with X in alpha
    return [0, 1] if blue.min() == blue.max() <= (peak + 1) // 2 else None


def _with_z(picture: Picture, channels: list[int]) -> Picture:
    pixels, half = picture.pixels, np.float32(np.iinfo(picture.pixels.dtype).max / 2)
    xy = pixels[..., channels]
    squares = np.square(xy / half - 1).sum(axis=2)
    z = np.rint(half + half * np.sqrt(np.maximum(1 - squares, 0))).astype(pixels.dtype)
    further = pixels[..., 3:] if channels == [0, 1] else pixels[..., :0]
    metadata = {kind: data for kind, data in picture.metadata.items() if kind != BANDS or further.size}
    notes = [note for note in picture.notes if note not in (NO_Z, KEPT_AS_BANDS)]
    return replace(
        picture,
        pixels=np.dstack([xy, z, further]),
        metadata=metadata,
        blocks=picture.blocks if picture.blocks and picture.blocks[0] == "bc5" else None,
        notes=(*notes, "this normal map stores only X and Y, so Z is rebuilt from them"),
    )


def as_meant(pictures: Sequence[Picture], options: Sequence[Options]) -> list[Picture]:
    """Each picture as its own options ask. An array is never changed."""
    result = []
    for picture, own in zip(pictures, options):
        if picture.spare is not None and own.alpha == "data":
            picture = _with_spare(picture, picture.spare)
        if picture.from_file and own.kind.startswith("normal"):
            channels = _xy_channels(picture.pixels, own.texture)
            picture = _with_z(picture, channels) if channels else picture
        result.append(picture)
    return result


def as_stored(original: Picture, channels: int, kind: str) -> Picture:
    """As it was when it became an image of these channels and this kind, so that the two can be compared."""
    alpha = "data" if channels > original.pixels.shape[2] else "coverage"
    return as_meant([original], [Options(alpha=alpha, kind=kind, texture="bc5" if channels == 2 else "raw")])[0]
