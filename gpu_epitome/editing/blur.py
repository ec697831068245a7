"""A nearly Gaussian blur: a tent filter, twice along each axis (kernels/editing/blur.c)."""

import numpy as np

from ..device import Device
from .programs import program_for


def blur(device: Device, image: np.ndarray, radius: float) -> np.ndarray:
    """A tent's weight falls to 0 at `radius`, so a radius of 1 changes nothing."""
    program, (height, width, _) = program_for(device, "editing/blur", image), image.shape
    buffer = device.upload(image)
    for vertical in (False, True, False, True):
        out = device.empty(image.shape, image.dtype)
        program.tent_filter(
            width * height,
            image=buffer,
            width=width,
            height=height,
            vertical=vertical,
            radius=radius,
            out=out,
            cost=60 * radius,
        )
        buffer = out
    return device.download(buffer)
