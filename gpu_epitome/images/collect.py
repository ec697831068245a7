"""The one way in: paths, folders, arrays and Pillow images to named pictures."""

import io
import os
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, cycle, islice
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np
from PIL import Image

from ..basics.files import PathLike, open_input, reading
from ..basics.limits import MAX_FRAMES, check_size
from ..device.exchange import host_array, is_array
from ..errors import InputError, OptionError
from ..options import Options, Progress, no_progress
from .archives import TarMember, is_archive, members, read_member
from .folders import image_files, skipped_note
from .meaning import as_meant
from .names import frame_names, names_for, partners
from .picture import Picture
from .read import has_image_signature, read_pillow, read_still, stream_video
from .resize import fitted, touched
from .samples import from_array
from .video import Track, foreseen


class DLPackArray(Protocol):
    def __dlpack_device__(self) -> Any: ...


ImageSource = PathLike | np.ndarray | Image.Image | DLPackArray


@dataclass(frozen=True)
class _InArchive:
    """A member of a tar, whose path is what it would be if that were a folder."""

    archive: Path
    member: TarMember

    def __fspath__(self) -> str:
        return str(self.archive / self.member.name)


class Allowance:
    """Counts pixels and frames across all the inputs, each at the size that it is shrunk to."""

    def __init__(self, max_pixels: int, max_side: int | None = None) -> None:
        self.max_pixels, self._max_side, self._pixels, self._frames = max_pixels, max_side, 0, 0

    def count(self, width: int, height: int) -> None:
        self._pixels, self._frames = self._pixels + width * height, self._frames + 1

    def __call__(self, width: int, height: int) -> None:
        """Count an image, or refuse it."""
        if self._max_side:
            check_size(width, height, self.max_pixels)
            width, height = fitted((width, height), self._max_side)
        check_size(width, height, self.max_pixels, self._pixels)
        if self._frames >= MAX_FRAMES:
            raise InputError(f"it passes the limit of {MAX_FRAMES:,} images and frames")
        self.count(width, height)

    def of_video(self, width: int, height: int) -> None:
        try:
            self(width, height)
        except InputError as error:
            advice = "--every takes fewer of its frames, and a video by itself is streamed in the compact form"
            raise InputError(f"{error}; {advice}") from None

    def foresee(self, tracks: Sequence[Track]) -> None:
        """Refuse a video that is far too long before it is decoded. An interlaced frame may take two packets."""
        trial = copy(self)
        for track in tracks:
            if track.width and track.height:
                for _ in range(track.frames // 2):
                    trial.of_video(track.width, track.height)


def _archived(path: PathLike, skipped: Counter[str]) -> list[_InArchive]:
    found = members(path, skipped)
    if not found:
        raise InputError(f"{path}: the archive holds no images")
    return [_InArchive(Path(path), member) for member in found]


def _common_parent(paths: Sequence[PathLike]) -> str:
    folders = [path if os.path.isdir(path) or is_archive(path) else os.path.dirname(path) for path in paths]
    return os.path.commonpath(list(map(os.path.abspath, folders))) if folders else ""


def _read_file(
    file: BinaryIO, label: str, admit: Allowance, every: int, shrink: Options | None = None
) -> list[Picture]:
    def shrunk(picture: Picture) -> Picture:
        return as_meant([replace(picture, label=label)], [shrink])[0] if shrink else picture

    if stills := read_still(file, admit, admit.max_pixels):
        return list(map(shrunk, stills))
    admit.foresee(foreseen(file, every))
    return list(map(shrunk, stream_video(file, admit.of_video, admit.max_pixels, every)))


def stream(path: PathLike, max_pixels: int, every: int | None = None) -> Iterator[Picture]:
    """A file's frames, without names. A video's are decoded as they are asked for, with no limit on their sum."""
    with reading(path), open_input(path) as file:
        stills = read_still(file, Allowance(max_pixels), max_pixels)
        admit = partial(check_size, max_pixels=max_pixels)
        for picture in stills or stream_video(file, admit, max_pixels, every or 1):
            yield replace(picture, label=str(path))


def named_frames(path: PathLike, stem: str, max_pixels: int, every: int | None) -> Iterator[Picture]:
    """`stream`, with the names of `frame_names`."""
    frames = stream(path, max_pixels, every)
    first = deque(islice(frames, 2))
    is_alone = len(first) == 1
    once = (first.popleft() for _ in range(len(first)))  # so that they are not held to the end
    for number, frame in enumerate(chain(once, frames)):
        yield replace(frame, name=stem if is_alone else f"{stem}-{number:04}")


def lone_video(inputs: Any, every: int | None) -> tuple[Path, int] | None:
    """If the inputs are just one video: its path, and about how many frames will be taken of it."""
    sources = inputs if isinstance(inputs, list | tuple) else [inputs]
    if len(sources) != 1 or not isinstance(sources[0], str | os.PathLike):
        return None
    if not os.path.isfile(path := Path(sources[0])) or is_archive(path):
        return None
    with reading(path), open_input(path) as file:
        count = 0 if has_image_signature(file) else sum(track.frames for track in foreseen(file, every or 1))
    return (path, count) if count else None


def _read(source: Any, label: str, admit: Allowance, every: int, shrink: Options | None) -> list[Picture]:
    with reading(label):
        if isinstance(source, Path):
            with open_input(source) as file:
                return _read_file(file, label, admit, every, shrink)
        if isinstance(source, _InArchive):
            return _read_file(io.BytesIO(read_member(source.archive, source.member)), label, admit, every, shrink)
        if isinstance(source, Image.Image):
            return [read_pillow(source, admit, admit.max_pixels)]
        if not isinstance(source, np.ndarray):
            raise InputError(f"a {type(source).__name__} is not a path, an array or a Pillow image")
        if source.ndim in (2, 3):
            admit(source.shape[1], source.shape[0])
        is_binary = source.dtype == bool and source.ndim == 2
        return [Picture(from_array(source), numbers=source.astype(np.uint8) if is_binary else None)]


def read_named(file: BinaryIO, name: str, label: str, max_pixels: int, every: int | None = None) -> list[Picture]:
    """The frames of an open, seekable file, such as a member of an archive. Messages call it `label`."""
    with reading(label):
        frames = _read_file(file, label, Allowance(max_pixels), every or 1)
    return [replace(frame, name=own, label=label) for frame, own in zip(frames, frame_names(name, len(frames)))]


def _unstacked(inputs: Any) -> list[Any]:
    """Other libraries' arrays become NumPy's, and a stack of (n, height, width, channels) its images."""
    sources: list[Any] = []
    for given in inputs if isinstance(inputs, list | tuple) else [inputs]:
        if not is_array(given):
            sources.append(given)
            continue
        try:
            array = host_array(given, f"a {type(given).__name__}")
        except OptionError as error:
            raise InputError(str(error)) from error
        if array.ndim == 4 and not 1 <= array.shape[3] <= 4:
            raise InputError(f"the shape {array.shape} is not (images, height, width, 1 to 4 channels)")
        sources += list(array) if array.ndim == 4 else [array]
    return sources


def collect(
    inputs: ImageSource | Sequence[ImageSource],
    max_pixels: int,
    progress: Progress = no_progress,
    every: int | None = None,
    shrink: Options | None = None,
) -> list[Picture]:
    """A folder's videos are read only with `every`. With `shrink`, each file's frames are made as those options mean
    them as soon as they are read, so that only their `max_side` is held and counted.
    """
    sources: list[Any] = []
    paths, notes = [], {}  # a folder's note goes with its first file
    for given in _unstacked(inputs):
        if isinstance(given, str | os.PathLike):
            first, skipped = len(sources), Counter[str]()
            if is_archive(given):
                sources += _archived(given, skipped)
            else:
                sources += image_files(given, skipped=skipped, videos=every is not None)
            if skipped:
                notes[first] = f"with it in {given}, {skipped_note(skipped)}"
            paths.append(given)
        else:
            sources.append(given)
    if not sources:
        raise InputError("there is no input")
    admit, root = Allowance(max_pixels, shrink.max_side if shrink else None), _common_parent(paths)
    full_names, labels, frames = [], [], []
    for index, source in enumerate(sources):
        progress("reading", index / len(sources))
        has_path = isinstance(source, os.PathLike)
        unnamed = "image" if len(sources) == 1 else f"image-{index:04}"
        full_names.append(Path(os.path.relpath(source, root)).as_posix() if has_path else unnamed)
        labels.append(os.fspath(source) if has_path else unnamed)
        frames.append(_read(source, labels[-1], admit, every or 1, shrink))
        if index in notes:
            frames[-1][0] = replace(frames[-1][0], notes=(*frames[-1][0].notes, notes[index]))
    return [
        replace(picture, name=name, label=label)
        for pictures, names, label in zip(frames, names_for(full_names, list(map(len, frames))), labels)
        for picture, name in zip(pictures, names)
    ]


def single(image: ImageSource, max_pixels: int, taker: str) -> Picture:
    picture, *others = collect(image, max_pixels)
    if others:
        raise InputError(f"{picture.label}: {taker} takes one image, not {1 + len(others)}")
    return picture


def protection(
    mask: ImageSource | Sequence[ImageSource] | None, pictures: list[Picture], max_pixels: int
) -> list[np.ndarray | None]:
    """For each picture, the pixels that a mask marks: from one mask for all, or one each, by name or in order."""
    if mask is None:
        return [None] * len(pictures)
    masks = collect([m != 0 if isinstance(m, np.ndarray) else m for m in _unstacked(mask)], max_pixels)
    if len(masks) not in (1, len(pictures)):
        raise InputError(f"{masks[0].label}: there are {len(masks)} masks for {len(pictures)} images")
    if isinstance(mask, str | os.PathLike):
        masks = [masks[index] for index in partners([one.name for one in pictures], [one.name for one in masks])]
    marked: list[np.ndarray] = []
    for one in masks:
        colour, alpha = np.split(one.pixels, [3 if one.channels > 2 else 1], axis=2)
        # A mask painted on a clear layer means its paint, whatever the colour.
        marked.append(alpha[..., 0] > 0 if alpha.size and not alpha.all() else np.asarray(colour.any(axis=2)))
    result: list[np.ndarray | None] = []
    for picture, one, marks in zip(pictures, cycle(masks), cycle(marked)):
        if one.size not in (picture.size, picture.full_size):
            own, wanted = "{}x{}".format(*one.size), "{}x{}".format(*(picture.full_size or picture.size))
            raise InputError(f"{one.label}: the mask is {own}, but {picture.label} is {wanted}")
        result.append(marks if one.size == picture.size else touched(marks, picture.size))
    return result
