"""Where the plain codec has won: the image as an ordinary KTX2 file with its mips, which needs no shader of ours."""

from collections.abc import Iterator

import numpy as np

from ..factoring.mips import Cutout, build_chain, last_mip, mip_size
from ..factoring.model import Atlas, Contents, Placed, is_direct
from ..textures.codecs import encode
from ..textures.files import ktx2_file
from ..textures.formats import FORMATS


def _is_plain(image: Placed, atlas: Atlas) -> bool:
    return atlas.blocks is not None and not atlas.layout and is_direct(atlas, image)


def plain_images(contents: Contents) -> list[int]:
    """Those that are a compressed page and nothing more."""
    return [index for index, image in enumerate(contents.images) if _is_plain(image, contents.atlases[image.atlas])]


def _mips(image: Placed, pixels: np.ndarray) -> Iterator[np.ndarray]:
    """From mip 1 on. Colour is averaged as light in either version, since that is how an sRGB texture is filtered."""
    height, width, channels = pixels.shape
    cutout = None
    if image.compact and image.compact.alpha_curve:
        cutoff = image.compact.alpha_curve[0]
        cutout = Cutout(cutoff, float((pixels[..., -1] >= cutoff).mean()))
    samples = build_chain(pixels, 0, image.coverage, image.info.kind == "color", cutout).view(np.uint8)
    for mip in range(1, last_mip(width, height) + 1):
        across, down = mip_size(width, height, mip)
        own, samples = np.split(samples, [across * down * channels])
        yield own.reshape(down, across, channels)


def plain_file(image: Placed, atlas: Atlas, decoded: np.ndarray) -> bytes:
    """Mip 0 keeps the page's blocks, unless their colour is premultiplied."""
    info, form, pixels = image.info, FORMATS[atlas.texture], np.atleast_3d(decoded)
    channels = [colour if info.channels > 2 else 0 for colour in range(atlas.page_colours)]
    if atlas.planes > atlas.page_colours:
        channels.append(-1)  # alpha
    assert atlas.blocks is not None
    rows, columns = form.grid(info.width, info.height)
    first = encode(form, pixels[..., channels]) if atlas.premultiplied else atlas.blocks[0, :rows, :columns]
    levels = [first, *(encode(form, mip[..., channels]) for mip in _mips(image, pixels))]
    return ktx2_file(form, info.width, info.height, [level.tobytes() for level in levels], info.kind == "color")
