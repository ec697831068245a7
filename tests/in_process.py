"""Batches whose jobs run in the test's own process, for tests of what is stored rather than of Dask."""

import copy
import os
from contextlib import nullcontext

import numpy as np
from PIL import Image
from samples import noise

import gpu_epitome as ge
from gpu_epitome.batches import cluster, dispatch
from gpu_epitome.cli.reconstruct import _Asked, _write_batch
from gpu_epitome.options import Compute


class Dispatcher:
    most_workers = bundle_size = 1

    def __init__(self, cluster, recipe, timeout):
        self._recipe, self.retired, self.seconds = recipe, {}, {}

    def run(self, work, entries):
        for start in range(0, len(entries), self.bundle_size):
            bundle = copy.deepcopy(entries[start : start + self.bundle_size])
            yield from work(bundle, self._recipe, Compute("cpu", threads=1), None)


def without_dask(monkeypatch):
    monkeypatch.setattr(cluster, "connected", lambda *_: nullcontext())
    monkeypatch.setattr(dispatch, "Dispatcher", Dispatcher)
    monkeypatch.setattr(os, "fsync", lambda _: None)


def batch(*inputs, output="out", **options):
    """A budget that stores noise as it is: exact, and quick."""
    return ge.batch(list(inputs), output, **{"bpp": 64, "method": "wang"} | options)


def picture(path, seed):
    """Writes an image that no other seed gives, and gives its samples."""
    os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
    Image.fromarray(pixels := noise(4, 4, 3, seed=seed)).save(path)
    return pixels.tobytes()


def restored(folder, into):
    """The samples that `reconstruct` gives, by image name."""
    done = _write_batch(folder, into, {"backend": "cpu"}, _Asked())
    assert done.failures == []
    return {str(path.relative_to(into))[:-4]: np.asarray(Image.open(path)).tobytes() for path in done.written}
