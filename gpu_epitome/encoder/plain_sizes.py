"""What a plain compressed texture would take for the same PSNR, so that users know where a factoring stands."""

from bisect import bisect_left

import numpy as np

from ..device import Device
from ..factoring.mips import last_mip, mip_size
from ..factoring.model import Placed
from ..metrics.error import compare, counted_channels
from ..options import ASTC_BLOCKS
from ..textures.codecs import decode, encode
from ..textures.formats import FORMATS, Format

ASTC_FORMATS = [FORMATS[f"astc{w}x{h}"] for w, h in reversed(ASTC_BLOCKS)]  # the smallest first
_FAMILIES = {"astc": ASTC_FORMATS, "bc7": [FORMATS["bc7"]]}


def plain_sizes(device: Device, pixels: np.ndarray, image: Placed) -> dict[str, int | None]:
    """For 8-bit pixels: the bytes of the smallest ASTC and of BC7 that are as good as `image`; None if none is."""
    (height, width, channels), source = pixels.shape, device.upload(pixels)
    samples = width * height * counted_channels(device, source)

    def is_as_good(texture: Format) -> bool:
        decoded = device.upload(decode(texture, encode(texture, pixels), channels)[:height, :width])
        return compare(device, source, decoded, image.coverage).squared_error <= samples * image.info.rms**2

    mips = range(1 if image.mips is None else last_mip(width, height) + 1)
    sizes: dict[str, int | None] = {}
    for name, textures in _FAMILIES.items():
        first = bisect_left(textures, True, key=is_as_good)
        good = textures[first:]
        sizes[name] = sum(good[0].size(*mip_size(width, height, mip)) for mip in mips) if good else None
    return sizes
