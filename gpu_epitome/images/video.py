"""A video's frames, one at a time, through PyAV: every track, as a player shows it."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..basics.limits import check_size
from ..errors import InputError
from .boxes import nclx_tags
from .decoding import CUT_SHORT, UnknownFormat, importing, peek
from .foreign import HEAD_BYTES
from .metadata import picture_of
from .picture import Admit, Findings, Picture
from .samples import stretched

_MOST_PADDING = 128  # pixels that a decoder adds to a side, and that FFmpeg counts against its limit
# FFmpeg may choose among these alone: some of its other formats are lists of files and addresses to open.
_FORMATS = "mov,matroska,avi,yuv4mpegpipe,mpegts,mpeg,flv,asf,mxf,ogg,ivf,nut,dv"
EXTENSIONS = (
    *(".mp4", ".m4v", ".mov", ".3gp", ".mkv", ".webm", ".avi", ".y4m", ".mts", ".m2ts", ".ts"),
    *(".mpg", ".mpeg", ".vob", ".flv", ".wmv", ".mxf", ".ogv", ".ivf", ".nut", ".dv"),
)
_STILL_BRANDS = ("avif", "avis", "mif1", "msf1")  # FFmpeg would give such an image's tiles as tracks
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own pass over WebM's side stream of alpha
_JOIN_PACKETS = 2  # where two MPEG-TS segments meet, FFmpeg marks a packet at most this far before the key frame
_LIMITED_RANGE_WHITE = 255 << 8  # what FFmpeg makes of it in 16 bits
_FULL_RANGE = 2
# EXIF's orientation, by whether a display matrix swaps the axes, and then mirrors x and y.
_ORIENTATIONS = {
    (0, 0, 0): 1,
    (0, 1, 0): 2,
    (0, 1, 1): 3,
    (0, 0, 1): 4,
    (1, 0, 0): 5,
    (1, 1, 0): 6,
    (1, 1, 1): 7,
    (1, 0, 1): 8,
}


def _declared_size(head: bytes) -> int:
    """The least size of a whole file, where its header tells. FFmpeg ends these in silence when they are cut."""
    if re.match(rb"RIFF.{4}AVI ", head, re.DOTALL):
        return 8 + int.from_bytes(head[4:8], "little") % 0xFFFFFFFF  # all ones stand for an unknown size
    if not head.startswith(b"\x1a\x45\xdf\xa3") or not (segment := re.search(rb"\x18\x53\x80\x67(?=[^\0])", head)):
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
        raise InputError(f"{UnknownFormat()}; a video needs the extra gpu-epitome[video]") from None
    return av


def _opened(file: BinaryIO) -> Any:
    av = _library()
    file.seek(0)
    try:
        container = av.open(file, "r", container_options={"format_whitelist": _FORMATS}, metadata_errors="replace")
    except (av.FFmpegError, OSError) as error:
        if peek(file, 4, 4) == b"ftyp" or _declared_size(peek(file, 0, HEAD_BYTES)):
            raise InputError(f"{CUT_SHORT} or damaged ({error.strerror})") from error
        raise UnknownFormat from None
    if container.metadata.get("major_brand") in _STILL_BRANDS:
        container.close()
        raise UnknownFormat
    return container


def _at_full_scale(pixels: np.ndarray, frame: Any, bits: int) -> np.ndarray:
    """FFmpeg widens deep YUV by a shift, which leaves white and opaque short of 65535."""
    largest = (1 << bits) - 1
    white = largest << 16 - bits if frame.color_range == _FULL_RANGE else _LIMITED_RANGE_WHITE
    return np.dstack([stretched(pixels[..., :3], white), stretched(pixels[..., 3:] >> 16 - bits, largest)])


def _pixels(frame: Any) -> np.ndarray:
    components = frame.format.components
    bits = max(component.bits for component in components)
    if any(component.is_alpha for component in components) or frame.format.has_palette:
        usual, deep = "rgba", "rgba64le"
    else:
        usual, deep = ("gray", "gray16le") if len(components) == 1 else ("rgb24", "rgb48le")
    pixels: np.ndarray = frame.to_ndarray(format=deep if bits > 8 else usual).reshape(frame.height, frame.width, -1)
    is_deep_yuv = 8 < bits <= 16 and len(components) > 2 and not frame.format.is_rgb
    return _at_full_scale(pixels, frame, bits) if is_deep_yuv else pixels


def _orientation(frame: Any, found: Findings) -> int:
    # `frame.side_data` would make a cycle, which keeps every frame until the garbage is collected.
    if (matrix := _library().sidedata.sidedata.SideDataContainer(frame).get("DISPLAYMATRIX")) is None:
        return 1
    a, b, _, c, d = np.frombuffer(matrix, np.int32, 5).tolist()  # x' = a x + c y, and y' = b x + d y
    if (a or d) and (b or c):
        found.losses.append("it is meant to be shown at a slant, and only the nearest quarter turn is applied")
    swaps_axes = abs(b) > abs(a)
    across, down = (c, b) if swaps_axes else (a, d)
    return _ORIENTATIONS[swaps_axes, across < 0, down < 0]


def _picture(frame: Any, with_matrix: Any, stream: Any, losses: list[str]) -> Picture:
    found, codec = Findings(losses=list(losses)), stream.codec_context
    found.tags = nclx_tags(codec.color_primaries, codec.color_trc, has_profile=False)
    if (aspect := stream.sample_aspect_ratio) and aspect != 1:
        found.losses.append(f"its pixels are meant to be shown {float(aspect):.3g} times as wide as high")
    if frame.interlaced_frame:
        found.notes.append("it is interlaced, and each frame keeps both its fields")
    return picture_of(_pixels(frame), {}, _orientation(with_matrix, found), found)


def _decoder(stream: Any, max_pixels: int) -> Any:
    decoder = stream.codec_context
    has_alpha = any(key.lower() == "alpha_mode" and value != "0" for key, value in stream.metadata.items())
    if has_alpha and decoder.name in _ALPHA_DECODERS:
        decoder = _library().CodecContext.create(_ALPHA_DECODERS[decoder.name], "r")
    # If told to stop at any flaw, H.264's decoder stops at a sound cut in an open GOP. It marks damaged frames instead.
    strictness = {} if decoder.name == "h264" else {"err_detect": "explode"}
    if stream.width and stream.height:
        check_size(stream.width, stream.height, max_pixels)
    limit = max(max_pixels, (stream.width + _MOST_PADDING) * (stream.height + _MOST_PADDING))
    for context in (decoder, stream.codec_context):
        context.options = strictness | {"max_pixels": str(min(limit, 2**31 - 1))}
    return decoder


def _packets(container: Any, stream: Any) -> Iterator[Any]:
    """All of a track's, with none lost."""
    count, since_gap = 0, None
    for packet in container.demux(stream):
        count += packet.size > 0
        if packet.is_corrupt and since_gap is None:
            since_gap = 0
        if since_gap is not None:
            if container.format.name != "mpegts" or since_gap > _JOIN_PACKETS or not packet.size:
                raise InputError(f"{CUT_SHORT} or damaged, after {count} frames")
            since_gap = None if packet.is_keyframe else since_gap + 1
        yield packet
    if container.format.name.startswith("mov") and count < len(stream.index_entries):
        raise InputError(f"{CUT_SHORT}: it has {count} of its {len(stream.index_entries)} frames")


def _decoded(container: Any, stream: Any, max_pixels: int, losses: list[str]) -> Iterator[tuple[Any, Any]]:
    """Each frame, and one that has its display matrix: only the track's own decoder is told of that."""
    av, decoder, count = _library(), _decoder(stream, max_pixels), 0
    with_matrix = None
    for number, packet in enumerate(_packets(container, stream)):
        if number == 0 and packet.size and not packet.is_keyframe:
            losses.append("it starts between key frames, so its first frames are missing or incomplete")
        try:
            if decoder is not stream.codec_context and with_matrix is None:
                with_matrix = next(iter(packet.decode()), None)
            frames = decoder.decode(packet)
        except av.FFmpegError:
            if count or packet.is_keyframe:
                raise
            continue  # it refers to frames from before the file's start
        for frame in frames:
            if frame.is_corrupt:
                raise InputError(f"{CUT_SHORT} or damaged, after {count} frames")
            count += 1
            yield frame, with_matrix or frame


def _tracks(file: BinaryIO) -> tuple[list[int], list[str]]:
    """The indices of those that can be decoded, and what is lost with the others. Covers and thumbnails are none."""
    disposition = _library().stream.Disposition
    with _opened(file) as container:
        stills = disposition.attached_pic | disposition.timed_thumbnails
        videos = [stream for stream in container.streams.video if not stream.disposition & stills]
        known = [stream.index for stream in videos if stream.codec_context]
    if not known:
        raise InputError("FFmpeg has no decoder for its video" if videos else "it holds no video")
    return known, ["a video track that FFmpeg has no decoder for is left out"] if len(known) < len(videos) else []


class Track(NamedTuple):
    width: int
    height: int
    frames: int  # that will be taken of it


def foreseen(file: BinaryIO, every: int) -> list[Track]:
    """Found by counting packets. None is decoded.

    It is empty for what is no sound video; `frames` says what is wrong with that.
    """
    try:
        tracks, _ = _tracks(file)
        with _opened(file) as container:
            streams = [container.streams[track] for track in tracks]
            counts = Counter(one.stream.index for one in container.demux(streams) if one.size and not one.is_discard)
            return [Track(one.width, one.height, -(-counts[one.index] // every)) for one in streams]
    except InputError:  # first, since there may be no library
        return []
    except _library().FFmpegError:
        return []


def frames(file: BinaryIO, admit: Admit, max_pixels: int, every: int) -> Iterator[Picture]:
    """Of one track after another: the first frame, and every `every`th after it."""
    if file.seek(0, 2) < max(_declared_size(peek(file, 0, HEAD_BYTES)), 1):
        raise InputError(CUT_SHORT)
    (tracks, lost_tracks), av = _tracks(file), _library()
    try:
        for track in tracks:
            with _opened(file) as container:
                stream, losses = container.streams[track], list(lost_tracks)
                for frame, with_matrix in islice(_decoded(container, stream, max_pixels, losses), 0, None, every):
                    admit(frame.width, frame.height)
                    yield _picture(frame, with_matrix, stream, losses)
    except av.FFmpegError as error:
        raise InputError(f"{CUT_SHORT} or damaged ({error.strerror})") from error
