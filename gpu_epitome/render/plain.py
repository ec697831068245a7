"""Where the plain codec has won: the image as an ordinary KTX2 file with all its mips, which needs no shader of ours."""

from collections.abc import Callable

import numpy as np

from ..factoring.mips import last_mip
from ..factoring.model import Contents
from ..textures.codecs import encode
from ..textures.files import ktx2_file
from ..textures.formats import FORMATS


def plain_images(contents: Contents) -> list[int]:
    """Those that are a compressed page and nothing more."""
    atlases = [contents.atlases[image.atlas] for image in contents.images]
    return [
        index
        for index, (image, atlas) in enumerate(zip(contents.images, atlases))
        if atlas.blocks is not None and not atlas.layout and not image.compact
    ]


def plain_file(contents: Contents, index: int, reconstruct: Callable[..., np.ndarray]) -> bytes:
    """Mip 0 keeps the page's blocks, unless their colour is premultiplied."""
    image = contents.images[index]
    info, atlas = image.info, contents.atlases[image.atlas]
    form, (rows, columns) = FORMATS[atlas.texture], FORMATS[atlas.texture].grid(info.width, info.height)
    assert atlas.blocks is not None
    planes = [min(plane, (info.channels - 1) & 2) for plane in range(atlas.page_colours)]
    planes += [-1] * (atlas.planes - atlas.page_colours)
    levels = [] if atlas.premultiplied else [atlas.blocks[0, :rows, :columns]]
    for mip in range(len(levels), 1 if image.mips is None else last_mip(info.width, info.height) + 1):
        levels.append(encode(form, np.atleast_3d(reconstruct(image=index, mip=mip))[..., planes]))
    return ktx2_file(form, info.width, info.height, [level.tobytes() for level in levels], info.kind == "color")
