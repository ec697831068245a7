"""Collections and large inputs in the direct form. FOLDER holds views of one scene, or for `large` any large images."""

import resource
import time
from functools import partial
from unittest import mock

import numpy as np
from common import Job, table

import gpu_epitome as ge
from gpu_epitome.device import open_device
from gpu_epitome.methods.auto import tuning

_direct = partial(ge.factor, compact=False)


def growth(job: Job) -> str:
    """The epitome from 1 to N images."""
    images, rows, added, separate = list(job.photos.values()), [], None, 0
    for count, image in enumerate(images, 1):
        added = _direct(image, psnr=30, epitome=added)
        separate += _direct(image, psnr=30).memory_bytes
        if count & (count - 1) == 0 or count == len(images):
            joint = _direct(images[:count], psnr=30)
            sizes = [size for f in (joint, added) for size in (sum(page.nbytes for page in f.pages), f.memory_bytes)]
            rows.append([count, *(f"{size / 1000:.1f}" for size in (*sizes, separate)), joint.saving])
    header = [
        "images",
        "together: page, kB",
        "in all",
        "one by one: page, kB",
        "in all",
        "separate, kB",
        "saving, together",
    ]
    return table(header, rows)


def parts(job: Job) -> str:
    """What working in parts loses, on the first image, if a flat search can take that."""
    image, rows = next(iter(job.photos.values())), []
    for name, flat in (("flat", np.inf), ("in parts", 0)):
        with mock.patch.object(tuning, "FLAT_PIXELS", flat):
            start = time.process_time()
            rows.append([name, _direct(image, psnr=36).saving, time.process_time() - start])
    return table(["search", "saving at 36 dB", "time over flat"], [[*row[:2], row[2] / rows[0][2]] for row in rows])


def large(job: Job) -> str:
    """All the images in one epitome. The peak is the process's, so run this part by itself."""
    rows = []
    for effort in ("fast", "normal"):
        devices, start = [], time.perf_counter()
        with mock.patch("gpu_epitome.api.open_device", lambda c, seen=devices: seen.append(open_device(c)) or seen[-1]):
            factoring = _direct(job.folder, psnr=32, effort=effort)
        seconds, megapixels = time.perf_counter() - start, sum(i.width * i.height for i in factoring.images) / 1e6
        host = seconds - sum(devices[0].counters.kernel_seconds.values())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        rows.append([f"`{effort}`", f"{megapixels:.0f}", factoring.saving, f"{seconds:.0f}", host / megapixels, peak])
    return table(["effort", "megapixels", "saving at 32 dB", "seconds", "host's seconds a megapixel", "peak GiB"], rows)


PARTS = {"growth": growth, "parts": parts, "large": large}
