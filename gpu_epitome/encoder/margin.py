"""Wang's don't-care regions: the pixels that nobody sees, which cost nothing.

A filter reads beyond the pixels that are drawn, and the first mips are means of decoded pixels. So around the pixels
that count lies a margin, of all that a bilinear read of those mips takes in. The later mips are stored whole.
"""

from dataclasses import replace

import numpy as np

from ..container.metadata import with_loss
from ..device import Device
from ..factoring.compact import MAPPED_MIPS
from ..factoring.mips import mip_size
from ..images.picture import Picture

LEFT_FREE = "pixels that nobody sees are left out, and no figure counts them"
_PLAIN_MIP = 1  # without mips, the margin is that of this one, which holds a bilinear read of the image itself


def ignored_around(device: Device, counted: np.ndarray, repeats: bool, mipmaps: bool) -> np.ndarray:
    """A `Member.ignored`, from bool[y][x]."""
    (height, width), mip = counted.shape, MAPPED_MIPS if mipmaps else _PLAIN_MIP
    across, down = mip_size(width, height, mip)
    ignored = device.empty(counted.shape, np.uint8)
    device.program("encoder/margin").add_margin(
        across * down,
        counted=device.upload(counted, np.uint8),
        width=width,
        height=height,
        across=across,
        down=down,
        reach=2**mip // 2,
        repeats=repeats,
        ignored=ignored,
        cost=40 * 4**mip,
    )
    return device.download(ignored)


def ignoring(picture: Picture, ignored: np.ndarray) -> Picture:
    """The file then says that its figures are not the whole image's."""
    if not ignored.any():
        return picture
    return replace(picture, ignored=ignored, metadata=with_loss(picture.metadata, LEFT_FREE))
