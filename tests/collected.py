"""Collections of random factorings on a device of the test's choosing, and the pixels that they must give."""

from functools import cache
from unittest import mock

import numpy as np
import spec_decoder
from random_maps import random_compact, random_contents, random_normals

import gpu_epitome as ge
from gpu_epitome.factoring.epi import to_bytes
from gpu_epitome.resident import collection


@cache
def usual_files():
    """Both versions, with and without each part. They are of one kind, as the doctor's are, so they share compiles."""
    made = [random_compact(seed, wild=seed == 4) for seed in range(8) if seed != 3]
    made += [random_contents(0), random_contents(5, wild=True), random_normals(0)]
    return tuple(map(to_bytes, made))


@cache
def truth_of(file):
    return spec_decoder.decode(file)["a"].astype(f"u{ge.load(file).images[0].depth // 8}")


def collection_on(device, sources, **options):
    with mock.patch.object(collection, "open_device", lambda _: device):
        return ge.Collection(sources, **options)


def on_host(array):
    return array if isinstance(array, np.ndarray) else array.get()


def random_corners(truths, count, size=(1, 1), seed=0):
    """Images that a rectangle fits in, and places for it."""
    random = np.random.default_rng(seed)
    slack = np.array([truth.shape[1::-1] for truth in truths]) - size
    ids = random.choice(np.flatnonzero((slack >= 0).all(axis=1)), count)
    return ids, random.integers(0, slack[ids], endpoint=True)


def cut(truths, ids, xy, size=(1, 1)):
    return np.stack([truths[n][y : y + size[1], x : x + size[0]] for n, (x, y) in zip(ids, xy)])


def pixels_of(truths, ids, xy):
    return cut(truths, ids, xy)[:, 0, 0]
