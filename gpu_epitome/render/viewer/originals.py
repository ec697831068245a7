"""Which of the files that a user gives is the source of which image.

Names come first: an image is called after the end of its source's path, with or without the extension. Pixels settle
what names cannot. A factoring records each image's error, so a file that is much further off is not its source.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np

from ...errors import InputError
from ...factoring.model import ImageInfo
from ...images.collect import collect
from ...images.folders import image_files
from ...images.meaning import as_stored
from ...images.picture import Picture
from ...images.resize import fitted

_NAME = re.compile(r"(?s)(.*?)(?:~\d+)?(?:-(\d{4,}))?")  # a source, the mark of a twin, and a frame
# A true source may be this much further from its image than the recorded RMS: JPEG decoders differ by a level.
_SPARE_RATIO, _SPARE_ERROR = 1.25, 1 / 255
_MOST_NAMED = 3  # in a note on many files

_ImageAndFrame = tuple[int, int | None]  # an image, and which frame of its source it is


def _rms(original: np.ndarray, decoded: np.ndarray) -> float:
    """From 0 to 1. Colour counts only where it is opaque, so that no meaning of alpha gives less."""
    ours, theirs = (np.atleast_3d(one) / np.float32(np.iinfo(one.dtype).max) for one in (decoded, original))
    colours = [one[..., : 3 if one.shape[2] > 2 else 1] for one in (ours, theirs)]
    squares = np.square(colours[0] - colours[1]).mean(axis=2) * colours[0].shape[2]
    if theirs.shape[2] % 2 == 0:
        squares[theirs[..., -1] < 1] = 0
    return math.sqrt(squares.mean() / ours.shape[2])


def _some(things: Sequence[object]) -> str:
    named, more = ", ".join(map(str, things[:_MOST_NAMED])), len(things) - _MOST_NAMED
    return f"{named} and {more} more" if more > 0 else named


class _ImagesByPath:
    """The images that a file could be the source of."""

    def __init__(self, images: Sequence[ImageInfo]) -> None:
        self._by_path: dict[str, list[_ImageAndFrame]] = defaultdict(list)
        for index, image in enumerate(images):
            self._by_path[image.name].append((index, None))
            found = _NAME.fullmatch(image.name)
            if found and found[1] != image.name:
                self._by_path[found[1]].append((index, int(found[2]) if found[2] else None))
        leaves = defaultdict(list)
        for name in self._by_path:
            leaves[PurePosixPath(name).name].append(name)
        for leaf, names in leaves.items():  # a source may have left its folder, if no other has its name
            if len(names) == 1:
                self._by_path[leaf] = self._by_path[names[0]]

    def of(self, file: Path) -> list[_ImageAndFrame]:
        *folders, _ = file.absolute().parts
        for start in range(len(folders) + 1):
            for last in (file.name, file.stem):
                if readers := self._by_path.get("/".join([*folders[start:], last])):
                    return readers
        return []


class _ClosestPictures:
    """For each image, the closest picture that it has been offered."""

    def __init__(
        self, images: Sequence[ImageInfo], reconstruct: Callable[[int], np.ndarray], max_side: int | None
    ) -> None:
        self._images, self._reconstruct, self._max_side = images, reconstruct, max_side
        self.best: dict[int, tuple[float, Picture]] = {}

    def offer(self, index: int, picture: Picture) -> None:
        image, error = self._images[index], math.inf
        picture = as_stored(replace(picture, name=image.name), image.channels, image.kind, self._max_side)
        if picture.size == (image.width, image.height):
            error = _rms(picture.pixels, self._reconstruct(index))
        if index not in self.best or error < self.best[index][0]:
            self.best[index] = error, picture

    def doubts(self) -> Iterator[str]:
        """It refuses a picture of the wrong size."""
        for index, (error, picture) in sorted(self.best.items()):
            image, (height, width, _) = self._images[index], picture.pixels.shape
            if math.isinf(error):
                sizes = f"{width}x{height}, but {image.name} is {image.width}x{image.height}"
                raise InputError(f"{picture.label}: it is {sizes}")
            if error > _SPARE_RATIO * image.rms / ((1 << image.depth) - 1) + _SPARE_ERROR:
                promised = f"has {image.psnr:.1f} dB" if image.rms else "is exact"
                yield (
                    f"{picture.label} does not look like the source of {image.name!r}: "
                    f"against it the image has {-20 * math.log10(error):.1f} dB, and against its source it {promised}"
                )


def paired_originals(
    sources: Sequence[Path],
    images: Sequence[ImageInfo],
    reconstruct: Callable[[int], np.ndarray],
    max_pixels: int,
    every: int | None = None,
    max_side: int | None = None,
) -> tuple[list[Picture], list[str]]:
    """The originals, each with its image's name, and notes on all that was guessed, left out or doubted."""
    names, pairs = _ImagesByPath(images), _ClosestPictures(images, reconstruct, max_side)
    strangers: list[Path] = []
    for file in (file for source in sources for file in image_files(source, videos=every is not None)):
        readers = names.of(file)
        frames = collect(file, max_pixels, every=every) if readers else []
        offers = [(index, frames[frame or 0]) for index, frame in readers if (frame or 0) < len(frames)]
        for index, picture in offers:
            pairs.offer(index, picture)
        if not offers:
            strangers.append(file)

    notes, waiting = [], [index for index in range(len(images)) if index not in pairs.best]
    # A folder's other files are none of our business, unless the number of those without a name says that they are.
    given = [file for file in strangers if file in sources]
    guesses = given
    if not given and (len(strangers) == len(waiting) or not pairs.best):
        guesses = strangers
    pictures = collect(guesses, max_pixels, every=every) if 0 < len(guesses) <= len(waiting) else []
    sizes = [fitted(picture.size, max_side) for picture in pictures]
    must_pair = bool(given) or not pairs.best
    if guesses and (must_pair or sizes == [(images[index].width, images[index].height) for index in waiting]):
        if not pictures or len(pictures) != len(waiting):
            known = _some([repr(image.name) for image in images])
            raise InputError(f"{guesses[0]}: the factoring has no image called {guesses[0].stem!r}; it has {known}")
        for index, picture in zip(waiting, pictures):
            pairs.offer(index, picture)
        taken = [f"{picture.label} for {images[index].name!r}" for index, picture in zip(waiting, pictures)]
        notes.append(f"names do not match, so the order is used: {_some(taken)}")
        strangers = sorted(set(strangers) - set(guesses))
    if strangers:
        notes.append(f"left out, since no image has the name: {_some(strangers)}")
    return [picture for _, picture in pairs.best.values()], [*notes, *pairs.doubts()]
