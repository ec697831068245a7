"""Corners with descriptors, which say roughly where two images show the same thing (features.c).

One matched pair already gives a whole transform, since a feature has a place, a direction, a size and a handedness.
Many pairs are wrong. They are only seeds: the alignment keeps those that fit, and spreads them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...device import Device, padded
from . import tuning
from .views import Views, identities

TERMS = 64  # of a descriptor
_SMALLEST_SIDE = 24  # texels of an octave that has features


@dataclass(frozen=True)
class Features:
    """One image's, the strongest first."""

    places: np.ndarray  # float[feature][x, y], in pixels
    axes: np.ndarray  # complex: its direction, as long as a texel of its octave
    descriptors: np.ndarray  # uint8[feature][TERMS]


def octaves_for(size: Sequence[int]) -> int:
    """Enough for features and for alignment."""
    return max(2, (max(size) // _SMALLEST_SIDE).bit_length() + 1)


def features_of(views: Views, image: int) -> Features:
    device, pitch = views.device, tuning.FEATURE_PITCH
    program, launched, scales = device.program("methods/sharing/features"), [], list[int]()
    for octave, (width, height) in enumerate(views.sizes[:-1, image].tolist()):
        if width * height > tuning.FEATURE_AREA or min(width, height) < _SMALLEST_SIDE:
            continue
        count = -(-width // pitch) * -(-height // pitch)
        found, descriptors = device.empty((count, 5), np.float32), device.empty((count, TERMS), np.uint8)
        program.find_corners(count, **views.place(image, octave), pitch=pitch, found=found, cost=300 * pitch**2)
        scratch = device.empty((count, TERMS), np.float32)
        program.describe(
            count, **views.place(image, octave + 1), found=found, scratch=scratch, descriptors=descriptors, cost=5000
        )
        launched.append((found, descriptors))
        scales += [2**octave] * count
    x, y, cosine, sine, strength = np.concatenate([np.zeros((0, 5)), *(device.download(own) for own, _ in launched)]).T
    terms = np.concatenate([np.zeros((0, TERMS), np.uint8), *(device.download(own) for _, own in launched)])
    kept = np.argsort(-strength, kind="stable")[: np.count_nonzero(strength > tuning.LEAST_STRENGTH)]
    places, axes = (np.array([x, y]) + 0.5) * scales - 0.5, (cosine + 1j * sine) * scales
    return Features(places.T[kept].astype(np.float32), axes[kept].astype(np.complex64), terms[kept])


@dataclass(frozen=True)
class Seeds:
    """The matches of some views' features in one reference, the best first."""

    image: np.ndarray
    places: np.ndarray
    affines: np.ndarray


def seeds_of(device: Device, ours: Sequence[Features], theirs: Features) -> Seeds:
    image = np.repeat(np.arange(len(ours)), [len(own.axes) for own in ours])
    if not len(image) or not len(theirs.axes):
        return Seeds(image[:0], np.zeros((0, 2)), identities(0))
    stride = padded(len(image))
    signed = np.pad(np.concatenate([own.descriptors for own in ours]) ^ 128, ((0, stride - len(image)), (0, 0)))
    found, apart = device.empty(stride, np.int32), device.empty(stride, np.float32)
    device.program("methods/sharing/features").match_features(
        stride // device.lanes,
        ours=device.upload(signed.view(np.int32).T),
        stride=stride,
        theirs=device.upload(theirs.descriptors.view(np.uint32)),
        count=len(theirs.axes),
        matches=found,
        distances=apart,
        cost=250 * len(theirs.axes),
    )
    distances = device.download(apart)[: len(image)]
    kept = np.argsort(distances, kind="stable")[: np.count_nonzero(distances < tuning.FARTHEST_MATCH)]
    other, is_mirrored = np.divmod(device.download(found)[kept], 2)
    places = np.concatenate([own.places for own in ours])[kept]
    axes = np.concatenate([own.axes for own in ours])[kept]
    along_x = theirs.axes[other] / np.where(is_mirrored, axes.conj(), axes)
    along_y = along_x * np.where(is_mirrored, -1j, 1j)
    origin = theirs.places[other] @ [1, 1j] - along_x * places[:, 0] - along_y * places[:, 1]
    affines = np.array([along_x.real, along_y.real, along_x.imag, along_y.imag, origin.real, origin.imag], np.float32)
    is_gentle = (abs(along_x) < tuning.MOST_ZOOM) & (abs(along_x) > 1 / tuning.MOST_ZOOM)
    return Seeds(image[kept][is_gentle], places[is_gentle], affines[:, is_gentle])
