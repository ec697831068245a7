"""What a plain compressed texture would take for the same PSNR, so that users know where a factoring stands."""

from bisect import bisect_left

import numpy as np

from ..device import Device
from ..factoring.mips import last_mip, mip_size
from ..factoring.model import Placed
from ..metrics.error import compare, survey
from ..options import ASTC_BLOCKS
from ..textures.codecs import decode, encode
from ..textures.formats import FORMATS, Format

_FAMILIES = {"astc": [FORMATS[f"astc{w}x{h}"] for w, h in reversed(ASTC_BLOCKS)], "bc7": [FORMATS["bc7"]]}


def plain_sizes(device: Device, pixels: np.ndarray, image: Placed) -> dict[str, int | None]:
    """For 8-bit pixels: the bytes of the smallest ASTC and of BC7 that are as good as `image`; None if none is."""
    (height, width, channels), source = pixels.shape, device.upload(pixels)
    samples = width * height * (channels - (channels % 2 == 0 and not survey(device, source).transparent))

    def is_as_good(texture: Format) -> bool:
        decoded = device.upload(decode(texture, encode(texture, pixels), channels)[:height, :width])
        return compare(device, source, decoded, image.coverage, None, None).squared_error <= samples * image.info.rms**2

    mips = range(1 if image.mips is None else last_mip(width, height) + 1)
    sizes: dict[str, int | None] = {}
    for name, textures in _FAMILIES.items():
        first = bisect_left(textures, True, key=is_as_good)
        sizes[name] = (
            sum(textures[first].size(*mip_size(width, height, mip)) for mip in mips) if textures[first:] else None
        )
    return sizes
