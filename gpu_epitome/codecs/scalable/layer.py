"""The enhancement layer of one tile, as a stream and as pixels.

Its macroblocks come in waves. The first is the epitome, predicted from the enlarged base layer. Each later one is
restored from those before it, and then corrected by a frame of its own, if it has one.
"""

from dataclasses import astuple, dataclass

import numpy as np

from ...device import Device
from ...errors import InputError
from .. import h264
from ..entropy import Reader, Writer
from ..h264_tiles import join_parts, split_parts
from .restore import Learning, restore

MOST_WAVES = 16
_HEADER = 9


@dataclass(frozen=True)
class Layer:
    how: Learning | None  # None for a whole layer, which is one frame
    order: bytes  # each macroblock's wave
    frames: list[bytes]
    coverage: float = 100  # the first wave's share, for `info`

    def to_bytes(self) -> bytes:
        if not self.how:
            return b"\1" + self.frames[0]
        header = bytes([len(self.frames), *astuple(self.how)]) + round(100 * self.coverage).to_bytes(2, "little")
        return header + join_parts([self.order, *self.frames])

    @classmethod
    def from_bytes(cls, data: bytes) -> "Layer":
        if data[:1] == b"\1":
            return cls(None, b"", [data[1:]])
        if len(data) < _HEADER or not 2 <= data[0] <= MOST_WAVES or not (how := Learning(*data[1:7])).is_possible:
            raise InputError("the file is damaged: its enhancement layer has an impossible header")
        order, *frames = split_parts(data[_HEADER:], 1 + data[0])
        return cls(how, order, frames, int.from_bytes(data[7:_HEADER], "little") / 100)

    def decode(self, device: Device, large: np.ndarray) -> np.ndarray:
        if not self.how:
            return h264.decode(self.frames[0], large.shape, large)
        reader, last, picture = Reader(self.order), len(self.frames) - 1, large
        waves = reader.take(h264.grid_of(large.shape), model="waves", bits=last.bit_length(), most=last)
        reader.finish()
        for wave, frame in enumerate(self.frames):
            picture = restore(device, large, picture, waves < wave, waves == wave, self.how)
            picture = h264.decode(frame, large.shape, picture) if frame else picture
        return picture


def code_layer(
    device: Device, source: np.ndarray, large: np.ndarray, waves: np.ndarray, qps: list[int | None], how: Learning
) -> tuple[Layer, np.ndarray]:
    """The layer and its picture. A wave with no QP is only restored."""
    writer, picture, frames = Writer(), large, []
    writer.put(waves, model="waves", bits=(len(qps) - 1).bit_length())
    for wave, qp in enumerate(qps):
        picture, data = restore(device, large, picture, waves < wave, waves == wave, how), b""
        if qp is not None and (waves == wave).any():
            frame = h264.encode_blocks(source, qp, picture, waves == wave)
            picture, data = frame.picture, frame.data
        frames.append(data)
    return Layer(how, writer.finish(), frames, 100 * float((waves == 0).mean())), picture
