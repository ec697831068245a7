"""A resident collection's pixels, samples and crops, beside the same images decoded one by one."""

import io

import numpy as np

from ...device import Device
from ...device.exchange import host_array
from ...encoder.pipeline import factor_pictures
from ...factoring.decode import Decoder
from ...images.picture import Picture
from ...options import Options
from ...resident.pack import Packer
from ...resident.reads import Resident
from .engine import wall

_SIDE, _CROP, _CROPS, _POINTS = 64, 37, 8, 5000


def _reads(device: Device) -> tuple[bool, str]:
    packer, images = Packer(file := io.BytesIO()), []
    for pixels in (wall(_SIDE), 255 - wall(_SIDE)):
        options = Options(psnr=34, effort="instant")
        (contents,) = factor_pictures(device, [Picture(pixels, "test")], [None], options, lambda *_: None)
        images.append(Decoder(device, contents.atlases[0]).pixels(device, contents.images[0], (0, 0, _SIDE, _SIDE)))
        packer.add(contents)
    resident, truth = Resident(device, packer.pack([np.frombuffer(file.getvalue(), np.uint8)])), np.stack(images)

    random = np.random.default_rng(0)
    ids, xy = random.integers(0, len(truth), _POINTS), random.integers(0, _SIDE - _CROP, (_POINTS, 2))
    pixels = host_array(resident.points(device, ids, xy, filters=False), "pixels")
    between = host_array(resident.points(device, ids, xy + np.array([1, 0.5]), filters=True), "samples")
    crops = host_array(resident.crops(device, ids[:_CROPS], xy[:_CROPS], (_CROP, _CROP), "float16"), "crops")

    left, right = (truth[ids, xy[:, 1], xy[:, 0] + step] for step in (0, 1))
    wanted = np.stack([truth[n, y : y + _CROP, x : x + _CROP] for n, (x, y) in zip(ids[:_CROPS], xy)])
    is_right = np.array_equal(pixels, left) and np.allclose(between, left / 2 + right / 2)
    return is_right and np.abs(crops - wanted / 255).max() < 1 / 2048, f"{_POINTS} pixels and {_CROPS} crops"


JOBS = {"a resident collection": _reads}
