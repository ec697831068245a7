"""Preloaded into Dask workers: an image's name says what goes wrong with it."""

import errno
import os
import time
from pathlib import Path

from gpu_epitome.basics.files import writing
from gpu_epitome.batches import work
from gpu_epitome.errors import DeviceError
from gpu_epitome.methods.auto import tuning

LOG = Path(os.environ["FAULT_LOG"])
factor_pictures, open_device, read_named = work.factor_pictures, work.open_device, work.read_named
poisoned = []


def first_time(name):
    return LOG.read_text().split().count(name) == 1


def faulty(device, pictures, *rest):
    name = pictures[0].name
    with LOG.open("a") as log:
        print(name, os.getpid(), file=log)
    if name == "fatal" or (name == "unlucky" and first_time(name)):
        os._exit(9)
    if name == "endless":
        time.sleep(300)
    if name.startswith("full"):
        with writing("full.epi"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if name == "poison" and first_time(name):
        poisoned.append(name)  # as with CUDA, the process stays broken
    if poisoned or device.index == 7:
        raise DeviceError("an illegal memory access")
    return factor_pictures(device, pictures, *rest)


def held_up(file, name, *rest):
    """As it is read, so that it keeps only its own bundle waiting."""
    while LOG.with_name(f"hold-{name}").exists():
        time.sleep(0.02)
    return read_named(file, name, *rest)


def numbered_device(compute):
    device = open_device(compute)
    device.index = compute.device
    return device


work.factor_pictures, work.open_device, work.read_named = faulty, numbered_device, held_up
tuning.FLAT_PIXELS, tuning.PART_SIDE, tuning.WINDOW_SIDE, tuning.SAMPLE_PIXELS = 1 << 16, 96, 64, 1 << 14
os.fsync = lambda _: None  # no test cuts the power
