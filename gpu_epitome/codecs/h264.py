"""One H.264 picture, intra or predicted from a given reference: x264 and FFmpeg's decoder, through PyAV.

The predictive and scalable codecs make a prediction of their own, and leave what it misses to H.264. They hand it over
as the reference picture of a P frame, so that an ordinary encoder and decoder do the rest, and only that frame is
stored.

A picture is uint8[height][width][1 or 3], in whole macroblocks; three planes are coded 4:4:4. A frame is one byte
of QP, then CABAC slice data.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ..errors import EpitomeError, InputError, cause
from .h264_syntax import MACROBLOCK, access_units, last_slice

MOST_QP = 51
_FILTER_REACH = 3  # samples
_FORMATS = {1: "gray", 3: "yuv444p"}
# Only under these does x264 keep to the QP that a zone gives each frame.
_SETTINGS = (
    "crf=26:qcomp=1:mbtree=0:ipratio=1:qpmin=0:qpmax=51:qpstep=69:bframes=0:ref=1:scenecut=0:weightp=0:psy=0:threads=1"
    ":rc-lookahead=0:me=hex:merange=16:fast-pskip=0:aq-mode=0:subme=9:trellis=2:dct-decimate=0"
)


@dataclass(frozen=True)
class Frame:
    """One coded picture."""

    data: bytes
    picture: np.ndarray  # as a decoder gives it


def library() -> Any:
    try:
        import av
    except ImportError:
        raise EpitomeError("this codec needs H.264; install it with: pip install 'gpu-epitome[h264]'") from None
    return av


def encode(picture: np.ndarray, qp: int, reference: np.ndarray | None = None) -> Frame:
    """x264 sees the reference as a frame at QP 0, which is nearly exact; the result is decoded from the true one."""
    av, (height, width, planes), qp = library(), picture.shape, min(max(qp, 1), MOST_QP)
    if "libx264" not in av.codecs_available:
        raise EpitomeError("this PyAV was built without x264; install its wheel: pip install --only-binary av av")
    zones = f"0,0,q={qp}" if reference is None else f"0,0,q=0,subme=1,trellis=0/1,1,q={qp}"
    try:
        encoder = av.CodecContext.create("libx264", "w")
        encoder.width, encoder.height, encoder.pix_fmt = width, height, _FORMATS[planes]
        encoder.time_base = Fraction(1, 25)
        encoder.options = {"preset": "veryslow", "x264-params": f"{_SETTINGS}:zones={zones}"}
        packets = []
        for pixels in [picture] if reference is None else [reference, picture]:
            samples = np.ascontiguousarray(pixels[..., 0] if planes == 1 else pixels.transpose(2, 0, 1))
            packets += encoder.encode(av.VideoFrame.from_ndarray(samples, _FORMATS[planes]))
        packets += encoder.encode(None)
    except av.FFmpegError as error:
        raise EpitomeError(f"x264 cannot code {width}x{height} pixels: {cause(error)}") from None
    qp, data = last_slice(b"".join(map(bytes, packets)))
    data = bytes([qp]) + data
    return Frame(data, decode(data, (height, width, planes), reference))


def qp_of(data: bytes) -> int:
    if len(data) < 2 or data[0] > MOST_QP:
        raise InputError("the file is damaged: an H.264 frame has an impossible header")
    return data[0]


def decode(
    data: bytes, shape: tuple[int, int, int], reference: np.ndarray | None = None, deblock: bool = True
) -> np.ndarray:
    av, (height, width, planes) = library(), shape
    decoder = av.CodecContext.create("h264", "r")
    decoder.thread_count, decoder.options = 1, {"err_detect": "explode"}
    try:
        units = access_units(data[1:], qp_of(data), shape, reference, deblock)
        frames = [frame for unit in [*map(av.Packet, units), None] for frame in decoder.decode(unit)]
    except av.FFmpegError as error:
        raise InputError(f"the file is damaged: an H.264 frame does not decode ({cause(error)})") from None
    if len(frames) != len(units) or frames[-1].is_corrupt:
        raise InputError("the file is damaged: an H.264 frame is incomplete")
    rows = (np.frombuffer(plane, np.uint8).reshape(-1, plane.line_size) for plane in frames[-1].planes[:planes])
    return np.stack([plane[:height, :width] for plane in rows], axis=2)


def decode_beside_blanks(data: bytes, reference: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """Deblocking would draw lines along macroblocks that are still `blank`, so it is left out as far as it reaches."""
    if not blank.any():
        return decode(data, reference.shape, reference)
    inside = spread(blank, MACROBLOCK)
    near = inside.copy()
    for view, source in ((near, inside), (near.swapaxes(0, 1), inside.swapaxes(0, 1))):
        view[_FILTER_REACH:] |= source[:-_FILTER_REACH]
        view[:-_FILTER_REACH] |= source[_FILTER_REACH:]
    unfiltered = decode(data, reference.shape, reference, deblock=False)
    return np.where(near, unfiltered, decode(data, reference.shape, reference))


def lambda_at(qp: int) -> float:
    """The squared error that one bit is worth, at this QP."""
    return float(0.7 * 2 ** ((qp - 12) / 3))


def loss(source: np.ndarray, picture: np.ndarray, size: int, qp: int) -> float:
    """Error and `size` bytes together, in bits. The picture may go on beyond the source."""
    miss = (picture[: source.shape[0], : source.shape[1]].astype(np.int32) - source).ravel()
    return float(np.square(miss).sum(dtype=np.int64)) / lambda_at(qp) + 8 * size


def encode_blocks(picture: np.ndarray, qp: int, reference: np.ndarray, wanted: np.ndarray) -> Frame:
    """Only the `wanted` macroblocks, bool[row][column]: the rest are the reference's, which costs next to nothing."""
    return encode(np.where(spread(wanted, MACROBLOCK), picture, reference), qp, reference)


def spread(mask: np.ndarray, size: int) -> np.ndarray:
    """From blocks to their samples."""
    return mask.repeat(size, axis=0).repeat(size, axis=1)[..., None]


def grid_of(shape: tuple[int, ...]) -> tuple[int, int]:
    """Macroblocks down and across."""
    return shape[0] // MACROBLOCK, shape[1] // MACROBLOCK


def padded_shape(shape: tuple[int, int, int]) -> tuple[int, int, int]:
    return shape[0] + -shape[0] % MACROBLOCK, shape[1] + -shape[1] % MACROBLOCK, shape[2]


def whole_macroblocks(picture: np.ndarray) -> np.ndarray:
    """The edge repeats."""
    return np.pad(picture, [(0, -side % MACROBLOCK) for side in picture.shape[:2]] + [(0, 0)], "edge")
