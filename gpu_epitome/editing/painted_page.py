"""Puts a painted page into a factoring, and brings its images' recorded errors up to date.

The maps stay, so every block that reads a changed texel follows. That needs a page whose texels are stored and read as
they are: a shared page is coded, and stored mips and coarser levels hold copies that would not change with it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..device import Device
from ..errors import OptionError
from ..factoring.decode import Decoder
from ..factoring.model import Atlas, Contents, Placed, Worst
from ..metrics.error import compare, counted_channels
from ..textures.codecs import decode, encode
from ..textures.formats import FORMATS

_ADVICE = "paint on the image itself, with no page named, or factor it with --direct"


def _holders(contents: Contents, page: int) -> dict[int, int]:
    """The atlases that have this one of the stored pages, each with its place among their own."""
    holders, end = {}, 0
    for index, atlas in enumerate(contents.atlases):
        end += 0 if atlas.shares_pages else len(atlas.pages)
        if end - len(atlas.pages) <= page < end:
            holders[index] = page - end + len(atlas.pages)
    return holders


def _reads_its_pages(atlas: Atlas) -> bool:
    return not atlas.shared and (not atlas.layout or atlas.layout.has_entries)


def check_paintable(levels: Sequence[Contents], page: int) -> None:
    contents = levels[-1]
    holders = _holders(contents, page)
    if not holders:
        raise OptionError(f"page {page} is a shared page, which is coded and has no texels to paint; {_ADVICE}")
    if not any(_reads_its_pages(contents.atlases[index]) for index in holders):
        raise OptionError(f"no image is drawn from page {page}; {_ADVICE}")
    if len(levels) > 1 or any(image.mips is not None for image in contents.images):
        raise OptionError("its mip chains or coarser levels could not follow the paint; factor it without them")


def _with_page(atlas: Atlas, index: int, new: np.ndarray) -> Atlas:
    pages = atlas.pages.copy()
    if atlas.blocks is None:
        pages[index] = new
        return replace(atlas, pages=pages)
    # Only the blocks that were touched lose quality again.
    texture, blocks = FORMATS[atlas.texture], atlas.blocks.copy()
    stale = (new != pages[index]).reshape(blocks.shape[1], texture.block[1], blocks.shape[2], -1).any(axis=(1, 3))
    blocks[index, stale] = encode(texture, new)[stale]
    pages[index] = decode(texture, blocks[index], atlas.planes)
    return replace(atlas, pages=pages, blocks=blocks)


def _with_the_paints_error(device: Device, before: Decoder, after: Decoder, image: Placed) -> Placed:
    """The source is gone, so the paint is taken to be independent of the old error, which is true if there was none."""
    info = image.info
    old, new = (decoder.on_device(device, image, (0, 0, info.width, info.height)) for decoder in (before, after))
    change = compare(device, old, new, image.coverage)
    samples = info.width * info.height * max(counted_channels(device, old), counted_channels(device, new))
    rms = math.hypot(info.rms, math.sqrt(change.squared_error / samples))
    worst = max(info.worst, Worst(*change.worst), key=lambda one: one.error)
    return replace(image, info=replace(info, rms=rms, worst=worst))


def with_painted_page(device: Device, contents: Contents, page: int, new: np.ndarray) -> Contents:
    atlases, decoders = list(contents.atlases), {}
    for index, place in _holders(contents, page).items():
        atlases[index] = _with_page(atlases[index], place, new)
        decoders[index] = Decoder(device, contents.atlases[index]), Decoder(device, atlases[index])
    images = tuple(
        _with_the_paints_error(device, *decoders[image.atlas], image) if image.atlas in decoders else image
        for image in contents.images
    )
    return replace(contents, images=images, atlases=tuple(atlases), settings={**contents.settings, "painted": True})
