"""What a codec is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Protocol, cast

import numpy as np

from ..basics.params import Knobs
from ..basics.progress import Report
from ..device import Device
from ..errors import OptionError
from ..options import CodecOptions

Shape = tuple[int, int, int]  # height, width, and 1 or 3 channels


@dataclass(frozen=True)
class Coded:
    """The bytes that a codec makes of some images."""

    streams: Sequence[Sequence[bytes]]  # [image][level], the coarsest first; all have as many levels
    shared: bytes = b""  # what every image needs


@dataclass(frozen=True)
class Request:
    """What to encode, and for what."""

    device: Device
    images: Sequence[np.ndarray]
    options: CodecOptions
    params: Mapping[str, Any]  # every knob, checked
    overhead: int  # the bytes that the container adds to a file of one level with nothing shared
    report: Report


class Codec(Protocol):
    """What the module of a codec holds. Images are uint8 arrays of `Shape`."""

    def knobs(self, method: str) -> Knobs: ...

    def encode(self, request: Request) -> Coded: ...

    def decode(self, device: Device, shared: bytes, streams: Sequence[bytes], shape: Shape, scale: float) -> np.ndarray:
        """One image, from as many of its levels as are given. The bytes are not trusted: InputError refuses them.

        `scale` is 1 for all codecs but the fractal one.
        """

    def settings(self, shared: bytes, streams: Sequence[bytes]) -> dict[str, Any]:
        """How one image was coded, from the headers of the same untrusted bytes."""


def codec_named(name: str) -> Codec:
    return cast(Codec, import_module(f".{name}", __package__))


def among(*allowed: int) -> Callable[[str, Any], int]:
    """The check of a knob that is one of a few numbers."""

    def check(name: str, value: Any) -> int:
        if value not in allowed:
            *others, last = map(str, allowed)
            raise OptionError(f"{name} must be {', '.join(others)} or {last}, not {value!r}")
        return int(value)

    return check
