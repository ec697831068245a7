"""The editing kernels, compiled for an image's depth and channels. Images are [y][x][channel]."""

import numpy as np

from ..device import Device, Program


def colours_of(image: np.ndarray) -> int:
    return 3 if image.shape[2] > 2 else 1


def has_alpha(image: np.ndarray) -> bool:
    return image.shape[2] % 2 == 0


def program_for(device: Device, name: str, image: np.ndarray) -> Program:
    colours = colours_of(image)
    return device.program(name, DEPTH=8 * image.itemsize, COLOURS=colours, PAGE_COLOURS=colours, ALPHA=has_alpha(image))
