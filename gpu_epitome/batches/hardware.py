"""This machine's devices, as a batch's parent needs to know them.

Opening a GPU leaves a context of some hundred megabytes on it until the process ends. The parent computes nothing, so a
short-lived child does the opening.
"""

import multiprocessing
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace

from ..device import open_device
from ..errors import DeviceError
from ..options import Compute
from .children import deaf_children


@dataclass(frozen=True)
class Hardware:
    """The back end that this machine would use, and its devices."""

    backend: str
    memory: int  # the first device's budget
    room: int  # and all that is free on it
    gpus: tuple[int, ...]  # none on a CPU


def _probe(compute: Compute, find_all: bool) -> Hardware:
    first = open_device(compute)
    gpus = [compute.device] if first.is_gpu else []
    if gpus and find_all:
        with suppress(DeviceError):  # there is no next one
            while open_device(replace(compute, backend=first.backend, device=len(gpus))).is_gpu:
                gpus.append(len(gpus))
    return Hardware(first.backend, first.memory, first.room(), tuple(gpus))


def survey(compute: Compute, find_all: bool) -> Hardware:
    """The device that `compute` names and, with `find_all`, the GPUs after it."""
    if compute.backend == "cpu":
        return _probe(compute, find_all)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        with deaf_children():
            probing = child.submit(_probe, compute, find_all)
        try:
            return probing.result()
        except BrokenExecutor:
            raise DeviceError(
                "the process that probes the devices died: a driver crashed, "
                'or a script calls batch outside `if __name__ == "__main__":`'
            ) from None
