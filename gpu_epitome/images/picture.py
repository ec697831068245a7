"""An image in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True)
class Picture:
    pixels: np.ndarray  # uint8 or uint16, [y][x][channel], upright, with straight alpha
    name: str = ""
    label: str = ""  # what a message calls it
    metadata: Mapping[str, bytes] = field(default_factory=dict)  # icc, exif, xmp
    blocks: tuple[str, np.ndarray] | None = None  # a compressed DDS's texture format and blocks
    notes: tuple[str, ...] = ()  # what the user should know about how it was read


def notes_of(pictures: Sequence[Picture]) -> list[str]:
    return list(dict.fromkeys(f"{picture.label}: {note}" for picture in pictures for note in picture.notes))


def stripped(pictures: list[Picture], strip: bool) -> list[Picture]:
    return [replace(picture, metadata={}) for picture in pictures] if strip else pictures
