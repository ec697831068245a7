"""Editing through what repeats in an image (docs/papers.md).

An `image` is a path, an array, a Pillow image, or a factoring of one image or its file. Results are arrays of its size
and dtype, with no third axis for one channel.

A mask marks the pixels where it is not 0. Every function also takes `progress`, `backend`, `device`, `threads`,
`memory` and `max_pixels`, as `factor` does.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from .basics.files import PathLike, open_input, reading
from .container.chunks import SIGNATURE
from .container.metadata import shareable
from .device import open_device
from .editing import delight as lighting
from .editing import paint as painting
from .editing import painted_page, rebuild
from .editing.brightness import Brightening
from .errors import InputError, OptionError, TargetError
from .factored import Factoring
from .images.collect import ImageSource, protection, single
from .images.picture import Picture
from .images.thumbnails import without_thumbnails
from .loading import load, load_factoring
from .options import Compute, Progress, no_progress, number, whole

__all__ = ["delight", "generify", "inpaint", "paint", "paint_epitome", "transfer"]


def _is_ours(path: PathLike) -> bool:
    with reading(path), open_input(path) as file:
        return file.read(len(SIGNATURE)) == SIGNATURE


def _single(image: ImageSource | Factoring | Picture, compute: Compute) -> Picture:
    if isinstance(image, Picture):
        return image
    if isinstance(image, str | os.PathLike) and os.path.isfile(image) and _is_ours(image):
        stored = load(image, **asdict(compute))
        if len(stored.images) > 1:
            raise OptionError(f"{image} holds {len(stored.images)} images; reconstruct the one to edit")
        return Picture(np.atleast_3d(stored.reconstruct()), label=str(image), metadata=stored._metadata(0))
    return single(image.reconstruct() if isinstance(image, Factoring) else image, compute.max_pixels, "an edit")


class _Edit:
    """What every edit needs: its image, read and checked, its device, and a way to report."""

    def __init__(
        self, image: ImageSource | Factoring, block: int, progress: Progress | None = None, **compute: Any
    ) -> None:
        self._compute, self._progress = Compute.of(**compute), progress or no_progress
        self.side = whole("block", block, 8, 128) // 2 * 2
        self._picture = _single(image, self._compute)
        self.pixels, self.device = self._picture.pixels, open_device(self._compute)

    def report(self, share: float) -> None:
        self._progress("editing", share)

    def mask(self, mask: ImageSource) -> np.ndarray:
        (marked,) = protection(mask, [self._picture], self._compute.max_pixels)
        if marked is None or not marked.any():
            raise InputError(f"{self._picture.label}: its mask marks nothing")
        return marked

    def painted_pixels(self, painted: ImageSource) -> np.ndarray:
        return _like(_single(painted, self._compute), self.pixels, self._picture.label)

    @contextmanager
    def naming_failures(self) -> Iterator[None]:
        try:
            yield
        except TargetError as error:
            raise TargetError(f"{self._picture.label}: {error}") from None


def _like(painted: Picture, original: np.ndarray, label: str) -> np.ndarray:
    """The painted pixels in the original's channels. Editors add an opaque alpha, and save grey as RGB."""
    pixels, channels = painted.pixels, original.shape[2]
    if channels % 2 and pixels.shape[2] % 2 == 0 and pixels[..., -1].min() == np.iinfo(pixels.dtype).max:
        pixels = pixels[..., :-1]
    if pixels.shape[2] == channels + 2 and not np.ptp(pixels[..., :3], axis=2).any():
        pixels = pixels[..., 2:]
    if (pixels.shape, pixels.dtype) != (original.shape, original.dtype):
        raise InputError(f"{painted.label}: its size, channels or depth are not those of {label}")
    return np.ascontiguousarray(pixels)


def _plain(pixels: np.ndarray) -> np.ndarray:
    return pixels[..., 0] if pixels.shape[2] == 1 else pixels


def transfer(
    image: ImageSource | Factoring, mask: ImageSource, *, into: ImageSource | None = None, block: int = 24, **how: Any
) -> np.ndarray:
    """Rebuild the coarse region `into`, by default all the rest, from the sharp region that `mask` names."""
    edit = _Edit(image, block, **how)
    sharp = edit.mask(mask)
    coarse = ~sharp if into is None else edit.mask(into) & ~sharp
    with edit.naming_failures():
        if not coarse.any():
            raise TargetError("the sharp region leaves nothing to rebuild")
        gain = Brightening(edit.pixels)
        edited = rebuild.transfer(edit.device, gain.applied(edit.pixels), sharp, coarse, edit.side, edit.report)
    return _plain(gain.undone(edited))


def generify(image: ImageSource | Factoring, *, tolerance: float = 0.2, block: int = 32, **how: Any) -> np.ndarray:
    """Keep the layout, and drop the blemishes of single instances.

    `tolerance` is how far repeats may differ, where unrelated blocks differ by 1.
    """
    tolerance, edit = number("tolerance", tolerance, 1e-3, 1), _Edit(image, block, **how)
    gain = Brightening(edit.pixels)
    edited = rebuild.generify(edit.device, gain.applied(edit.pixels), tolerance, edit.side, edit.report)
    return _plain(gain.undone(edited))


def delight(image: ImageSource | Factoring, *, block: int = 32, **how: Any) -> tuple[np.ndarray, np.ndarray]:
    """An evenly lit texture, and its lighting: float32 gains of about 1, by which its colours give the image."""
    edit = _Edit(image, block, **how)
    texture, light = lighting.delight(edit.device, edit.pixels, edit.side, edit.report)
    return _plain(texture), _plain(light)


def paint(
    image: ImageSource | Factoring, painted: ImageSource, *, tolerance: float = 0.2, block: int = 48, **how: Any
) -> np.ndarray:
    """`painted` is the image with one instance changed; every other instance follows."""
    tolerance, edit = number("tolerance", tolerance, 1e-3, 1), _Edit(image, block, **how)
    with edit.naming_failures():
        changed = edit.painted_pixels(painted)
        gain = Brightening(edit.pixels, changed)
        before, after = gain.applied(edit.pixels), gain.applied(changed)
        edited = painting.paint(edit.device, before, after, tolerance, edit.side, edit.report)
    return _plain(gain.undone(edited))


def paint_epitome(
    factoring: Factoring | PathLike, painted: ImageSource, *, page: int = 0, keep_metadata: bool = False
) -> Factoring:
    """The factoring with `painted` in place of one of its `pages`. Every block that draws on the change follows.

    Its errors are against the first source, so they include the paint.
    """
    factoring = load_factoring(factoring)
    contents, pages = factoring._contents, factoring.pages
    page = whole("page", page, 0, len(pages) - 1)
    painted_page.check_paintable(factoring._levels, page)
    new = _like(_single(painted, factoring._compute), pages[page], f"page {page}")
    contents = painted_page.with_painted_page(factoring._device, contents, page, new)
    images = tuple(
        replace(image, metadata=without_thumbnails(shareable(image.metadata, False, keep_metadata)))
        for image in contents.images
    )
    return Factoring([replace(contents, images=images)], factoring._compute)


def inpaint(image: ImageSource | Factoring, mask: ImageSource, *, block: int = 48, **how: Any) -> np.ndarray:
    """Fill the hole that `mask` marks from the repeats around it. What the hole held is never looked at."""
    edit = _Edit(image, block, **how)
    hole = edit.mask(mask)
    gain = Brightening(edit.pixels * ~hole[..., None])
    with edit.naming_failures():
        edited = rebuild.inpaint(edit.device, gain.applied(edit.pixels), hole, edit.side, edit.report)
    return _plain(gain.undone(edited))
