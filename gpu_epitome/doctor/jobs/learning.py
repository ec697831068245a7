"""A job for the kernels of EM."""

import time

import numpy as np

from ...device import Device
from ...methods.em.mixture import Mixture
from ...search.group import Group


def _em_step(device: Device) -> tuple[bool, str]:
    """The epitome is the image with noise: each patch must find its own place, and one step must remove the noise."""
    random = np.random.default_rng(1)
    image = random.integers(0, 256, (32, 32, 3), np.uint8)
    group = Group.of_image(device, device.upload(image))
    mixture = Mixture(group, 8, image + random.normal(0, 10, image.shape), np.full(image.shape, 100.0))
    start = time.perf_counter()
    _, (positions,) = mixture.step(mixture.windows, 4.0, lambda _: None)
    patches, places = 7**2, 25**2
    rate = patches * places / (time.perf_counter() - start)
    means, variances = mixture.parameters()
    found = np.array_equal(positions, 4 * np.indices((7, 7)).T)
    return found and np.allclose(means, image, atol=0.01) and np.allclose(variances, 4), f"{rate / 1e6:.0f} M pairs/s"


JOBS = {"method em": _em_step}
