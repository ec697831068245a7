"""The enhancement layer of one tile, as a stream and as pixels.

Its macroblocks come in passes. The first is the epitome, predicted from the enlarged base layer. Each later one is
restored from those before it, and then corrected by a frame of its own, if it has one.
"""

from dataclasses import astuple, dataclass

import numpy as np

from ...device import Device
from ...errors import InputError
from .. import h264
from ..entropy import EntropyReader, EntropyWriter
from ..h264_tiles import join_parts, split_parts
from .restore import RestoreSettings, restore

MOST_PASSES = 16
_COVERAGE_AT, _HEADER = 7, 9  # bytes: the passes, the six settings, and two of coverage


@dataclass(frozen=True)
class EnhancementLayer:
    """What a tile's stream of level 1 holds."""

    settings: RestoreSettings | None  # None for a whole layer, which is one frame
    order: bytes  # each macroblock's pass
    frames: list[bytes]
    coverage: float = 100  # the first pass's share, for `info`

    def to_bytes(self) -> bytes:
        if not self.settings:
            return b"\1" + self.frames[0]
        header = bytes([len(self.frames), *astuple(self.settings)]) + round(100 * self.coverage).to_bytes(2, "little")
        return header + join_parts([self.order, *self.frames])

    @classmethod
    def from_bytes(cls, data: bytes) -> "EnhancementLayer":
        if data[:1] == b"\1":
            return cls(None, b"", [data[1:]])
        settings = RestoreSettings(*data[1:_COVERAGE_AT]) if len(data) >= _HEADER else None
        if not (settings and settings.is_possible and 2 <= data[0] <= MOST_PASSES):
            raise InputError("the file is damaged: its enhancement layer has an impossible header")
        order, *frames = split_parts(data[_HEADER:], 1 + data[0])
        return cls(settings, order, frames, int.from_bytes(data[_COVERAGE_AT:_HEADER], "little") / 100)

    def decode(self, device: Device, large: np.ndarray) -> np.ndarray:
        if not self.settings:
            return h264.decode(self.frames[0], large.shape, large)
        reader, last, picture = EntropyReader(self.order), len(self.frames) - 1, large
        passes = reader.take(h264.grid_of(large.shape), model="waves", bits=last.bit_length(), most=last)
        reader.finish()
        for current, frame in enumerate(self.frames):
            picture = restore(device, large, picture, passes < current, passes == current, self.settings)
            picture = h264.decode(frame, large.shape, picture) if frame else picture
        return picture


def code_layer(
    device: Device,
    source: np.ndarray,
    large: np.ndarray,
    passes: np.ndarray,
    qps: list[int | None],
    settings: RestoreSettings,
) -> tuple[EnhancementLayer, np.ndarray]:
    """The layer and its picture. A pass with no QP is only restored."""
    writer, picture, frames = EntropyWriter(), large, []
    writer.put(passes, model="waves", bits=(len(qps) - 1).bit_length())
    for current, qp in enumerate(qps):
        picture, data = restore(device, large, picture, passes < current, passes == current, settings), b""
        if qp is not None and (passes == current).any():
            frame = h264.encode_blocks(source, qp, picture, passes == current)
            picture, data = frame.picture, frame.data
        frames.append(data)
    return EnhancementLayer(settings, writer.finish(), frames, 100 * float((passes == 0).mean())), picture
