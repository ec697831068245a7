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
from ...resident.resizing import Resizing
from .engine import wall

_SIDE, _CROP, _HALF, _CROPS, _POINTS = 64, 37, 18, 8, 5000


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
    doubled = Resizing(extent=np.tile([2 * _HALF, _HALF], (_CROPS, 1)), flip=True)
    resized = resident.crops(device, ids[:_CROPS], xy[:_CROPS], (_HALF, _HALF), "float32", resizing=doubled)

    left, right = (truth[ids, xy[:, 1], xy[:, 0] + step] for step in (0, 1))
    wanted = np.stack([truth[n, y : y + _CROP, x : x + _CROP] for n, (x, y) in zip(ids[:_CROPS], xy)])
    is_right = np.array_equal(pixels, left) and np.allclose(between, left / 2 + right / 2)
    # Away from its edges, halving weighs four pixels by 1, 3, 3 and 1.
    halved = sum(
        weight * wanted[:, :_HALF, 1 + n :: 2][:, :, : _HALF - 2] for n, weight in enumerate(np.array([1, 3, 3, 1]) / 8)
    )
    is_right = is_right and np.allclose(host_array(resized, "resized crops")[:, :, -2:0:-1], halved / 255, atol=1e-5)
    return is_right and np.abs(crops - wanted / 255).max() < 1 / 2048, f"{_POINTS} pixels and {_CROPS} crops"


JOBS = {"a resident collection": _reads}
