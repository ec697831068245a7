"""A video's frames, through PyAV.

They are decoded one at a time into a temporary file, which is then mapped. So a frame takes memory only while it is
being read, and the system can drop it again.
"""

import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError, OutputError, cause
from .boxes import nclx_tags
from .decoding import CUT_SHORT, importing, peek
from .foreign import HEAD_BYTES
from .metadata import picture_of
from .picture import Admit, Findings, Picture

# FFmpeg is told the format, and never guesses it: some of its formats are lists of other files and addresses to open.
_FORMATS = {
    "mov": rb".{4}(?:ftyp(?:isom|iso\d|mp4\d|avc1|qt  |M4V |3g[p2]|XAVC|MSNV|dash)(?!.{0,24}(?:avi[fs]|hei[cx]))|moov)",
    "matroska": rb"\x1a\x45\xdf\xa3",
    "avi": rb"RIFF.{4}AVI ",
    "yuv4mpegpipe": rb"YUV4MPEG2 ",
    "mpegts": rb"(?:G.{187}){5}|(?:.{4}G.{187}){5}",
}
EXTENSIONS = (".mp4", ".m4v", ".mov", ".3gp", ".mkv", ".webm", ".avi", ".y4m", ".mts", ".m2ts")
_ORIENTATIONS = {90: 8, 180: 3, 270: 6}  # EXIF's, for a turn to the left


def video_format(head: bytes) -> str | None:
    return next((name for name, pattern in _FORMATS.items() if re.match(pattern, head, re.DOTALL)), None)


def _declared_size(head: bytes, form: str) -> int:
    """The least size of a whole file, where its header tells. FFmpeg ends these in silence when they are cut."""
    if form == "avi":
        return 8 + int.from_bytes(head[4:8], "little") % 0xFFFFFFFF  # all ones stand for an unknown size
    if form != "matroska" or not (segment := re.search(rb"\x18\x53\x80\x67(?=[^\0])", head)):
        return 0
    start = segment.end()
    length = 9 - head[start].bit_length()  # of the number, whose first set bit is no part of it
    unknown = (1 << 7 * length) - 1
    return start + length + (int.from_bytes(head[start : start + length]) & unknown) % unknown


def _library() -> Any:
    try:
        with importing:
            import av
    except ImportError:
        raise InputError("reading video needs the extra gpu-epitome[video]") from None
    return av


def _pixels(frame: Any) -> np.ndarray:
    components = frame.format.components
    is_deep = max(component.bits for component in components) > 8
    if any(component.is_alpha for component in components) or frame.format.has_palette:
        form = "rgba64le" if is_deep else "rgba"
    elif len(components) == 1:
        form = "gray16le" if is_deep else "gray"
    else:
        form = "rgb48le" if is_deep else "rgb24"
    pixels: np.ndarray = frame.to_ndarray(format=form)
    return pixels.reshape(frame.height, frame.width, -1)


def _picture(frame: Any, stream: Any) -> Picture:
    found, codec = Findings(), stream.codec_context
    found.tags = nclx_tags(codec.color_primaries, codec.color_trc, has_profile=False)
    if (aspect := stream.sample_aspect_ratio) and aspect != 1:
        found.losses.append(f"its pixels are meant to be shown {float(aspect):.3g} times as wide as high")
    if frame.interlaced_frame:
        found.notes.append("it is interlaced, and each frame keeps both its fields")
    return picture_of(_pixels(frame), {}, _ORIENTATIONS.get(round(frame.rotation) % 360), found)


def _frames(file: BinaryIO, form: str, admit: Admit, every: int, max_pixels: int) -> Iterator[Picture]:
    av = _library()
    if not peek(file, max(_declared_size(peek(file, 0, HEAD_BYTES), form) - 1, 0), 1):
        raise InputError(CUT_SHORT)
    try:
        with av.open(file, "r", format=form) as container:
            if not container.streams.video:
                raise InputError("it holds no video")
            stream = container.streams.best("video")
            stream.codec_context.options = {"err_detect": "explode", "max_pixels": str(min(max_pixels, 2**31 - 1))}
            packets = frames = 0
            for packet in container.demux(stream):
                if packet.is_corrupt:
                    raise InputError(f"{CUT_SHORT} or damaged, after {frames} frames")
                packets += packet.size > 0
                for frame in packet.decode():
                    if frames % every == 0:
                        admit(frame.width, frame.height)
                        yield _picture(frame, stream)
                    frames += 1
            if form == "mov" and packets < len(stream.index_entries):
                raise InputError(f"{CUT_SHORT}: it has {packets} of its {len(stream.index_entries)} frames")
    except av.FFmpegError as error:
        raise InputError(f"{CUT_SHORT} or damaged ({error.strerror})") from error


def read_video(file: BinaryIO, form: str, admit: Admit, every: int, max_pixels: int) -> list[Picture]:
    """The first frame, and every `every`th after it."""

    def admit_frame(width: int, height: int) -> None:
        try:
            admit(width, height)
        except InputError as error:
            raise InputError(f"{error}; --every takes fewer of its frames") from None

    spooled = []
    with tempfile.TemporaryFile(buffering=0) as spool:
        for picture in _frames(file, form, admit_frame, every, max_pixels):
            pixels, start = np.ascontiguousarray(picture.pixels), spool.tell()
            try:
                pixels.tofile(spool)
                spool.write(bytes(-spool.tell() % 64 + 64))  # kernels read whole, aligned words
            except OSError as error:
                raise OutputError(
                    f"{tempfile.gettempdir()}: a video's frames cannot be kept there: {cause(error)}"
                ) from None
            spooled.append((replace(picture, pixels=pixels[:0].copy()), start, pixels.shape, pixels.nbytes))
        if not spooled:
            raise InputError("it holds no frame")
        mapped = np.asarray(np.memmap(spool, np.uint8, "c"))
    return [
        replace(picture, pixels=mapped[start : start + size].view(picture.pixels.dtype).reshape(shape), from_file=True)
        for picture, start, shape, size in spooled
    ]
