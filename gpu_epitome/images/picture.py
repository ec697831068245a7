"""An image in memory, and what a reader finds out about it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..container.metadata import BANDS, shareable

KEPT_AS_BANDS = "its channels are kept as bands of data, and the last is not taken for alpha"
SPARE_LEFT_OUT = "a channel that it declares unused holds values, which are left out; --alpha data keeps them"
Admit = Callable[[int, int], None]  # is told each frame's size before it is decoded, and may refuse it


@dataclass(frozen=True)
class Picture:
    """One decoded image, with its name and all that its file says of it."""

    pixels: np.ndarray  # uint8 or uint16, [y][x][channel], upright, with straight alpha
    name: str = ""
    label: str = ""  # what a message calls it
    metadata: Mapping[str, bytes] = field(default_factory=dict)  # the kinds of container/metadata.py
    blocks: tuple[str, np.ndarray] | None = None  # a compressed texture's format and blocks
    notes: tuple[str, ...] = ()  # what the user should know about how it was read
    spare: np.ndarray | None = None  # [y][x]: values in a channel that the file declares unused
    from_file: bool = False
    is_layer: bool = False  # of a material, or a model's texture: a picture, whatever it looks like
    has_palette: bool = False
    numbers: np.ndarray | None = None  # [y][x]: the file's own numbers, if a palette or a scale made the pixels of them
    orientation: int = 1  # EXIF's, by which it was turned upright
    own_options: Mapping[str, Any] = field(default_factory=dict)  # what a model says of it, in place of the call's
    shows_hidden: bool = False  # its alpha is filtered straight, as in glTF, so the colour under alpha 0 bleeds out
    ignored: np.ndarray | None = None  # [y][x]: which of its pixels count, as in `Member.ignored`
    # What `as_meant` settles, and `options_for` applies:
    kind: str | None = None
    keeps_exact: bool = False
    psnr: float | None = None  # its own target, in place of the options'
    full_size: tuple[int, int] | None = None  # its width and height before it was shrunk
    deep_pixels: np.ndarray | None = None  # the 16 bits from which the pixels were rounded for a block format

    @property
    def size(self) -> tuple[int, int]:
        """Its width and height."""
        return self.pixels.shape[1], self.pixels.shape[0]

    @property
    def channels(self) -> int:
        return self.pixels.shape[2]

    @property
    def has_bands(self) -> bool:
        """Its file says that none of its channels is alpha."""
        return BANDS in self.metadata


@dataclass
class Findings:
    """Filled in while one frame is read."""

    notes: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)  # notes on what was left out; these are saved with the image
    tags: dict[str, bytes] = field(default_factory=dict)  # metadata that Pillow does not find
    spare: np.ndarray | None = None
    has_palette: bool = False
    numbers: np.ndarray | None = None

    def bands(self, channels: int, is_rgb: bool = False) -> None:
        """Record that no channel is alpha. With two or four, the last would otherwise be taken for it."""
        if channels > (3 if is_rgb else 1):
            self.tags[BANDS] = b"rgb" if is_rgb else b"grey"
            self.notes.append(KEPT_AS_BANDS)

    def without_unused(self, pixels: np.ndarray) -> np.ndarray:
        """All but the last channel, which the file declares unused. If it holds anything, that is put aside."""
        if pixels[..., -1].min() < pixels[..., -1].max():
            self.spare = pixels[..., -1].copy()
            self.losses.append(SPARE_LEFT_OUT)
        return np.ascontiguousarray(pixels[..., :-1])


def notes_of(pictures: Sequence[Picture]) -> list[str]:
    return list(dict.fromkeys(f"{picture.label}: {note}" for picture in pictures for note in picture.notes))


def stripped(pictures: list[Picture], strip: bool, keep_metadata: bool = False) -> list[Picture]:
    return [replace(picture, metadata=shareable(picture.metadata, strip, keep_metadata)) for picture in pictures]
