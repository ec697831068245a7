"""A resident collection's pixels and crops, beside the images that were put in."""

import io

import numpy as np

from ...device import Device
from ...device.exchange import host_array
from ...factoring.model import Atlas, Contents, ImageInfo, Placed
from ...resident.pack import Packer
from ...resident.reads import Resident

_IMAGES, _SIDE, _CROP, _POINTS = 4, 80, 37, 5000


def _reads(device: Device) -> tuple[bool, str]:
    random = np.random.default_rng(0)
    truth = random.integers(0, 256, (_IMAGES, _SIDE, _SIDE, 3), np.uint8)
    packer, image = Packer(file := io.BytesIO()), Placed(ImageInfo("test", _SIDE, _SIDE, 3, 8), 0, 0)
    for pixels in truth:
        packer.add(Contents((image,), (Atlas.verbatim(pixels),), {}))
    resident = Resident(device, packer.pack([np.frombuffer(file.getvalue(), np.uint8)]))

    ids, xy = random.integers(0, _IMAGES, _POINTS), random.integers(0, _SIDE - _CROP, (_POINTS, 2))
    pixels = host_array(resident.points(device, ids, xy, filters=False), "pixels")
    crops = host_array(resident.crops(device, ids[:8], xy[:8], (_CROP, _CROP), "float16"), "crops")
    wanted = np.stack([truth[n, y : y + _CROP, x : x + _CROP] for n, (x, y) in zip(ids[:8], xy)])
    is_right = np.array_equal(pixels, truth[ids, xy[:, 1], xy[:, 0]]) and np.abs(crops - wanted / 255).max() < 1 / 2048
    return is_right, f"{_POINTS} pixels and {len(crops)} crops"


JOBS = {"a resident collection": _reads}
