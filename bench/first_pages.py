"""Learns the pages from which the compact form's tables start, from noise, on photographs that ship with scikit-image.

Those are in the public domain or under CC0. Run it as `python bench/first_pages.py`; it replaces the package's file.
"""

from dataclasses import replace
from unittest import mock

import numpy as np
from skimage import data

from gpu_epitome.device.cpu import CpuDevice
from gpu_epitome.factoring.compact import PAGE_SHAPE
from gpu_epitome.methods.compact import tables, tuning
from gpu_epitome.methods.compact.base import Base, with_bases, without_entries
from gpu_epitome.methods.compact.rate_control import Taps, Target
from gpu_epitome.search.group import Group, Member

PHOTOGRAPHS = "astronaut", "coffee", "chelsea", "rocket", "brick", "camera"
PSNR = 38
LESSONS = 80


def main() -> None:
    device = CpuDevice()
    images = [np.atleast_3d(getattr(data, name)()) for name in PHOTOGRAPHS]
    members = tuple(Member(device.upload(image.repeat(3 // image.shape[2], axis=2))) for image in images)
    group = Group(device, members, colours=3, alpha=False)
    untapped = with_bases(without_entries([group]), [Base(group, member).texels for member in members])
    target, preset = (
        Target(group.allowed_errors(PSNR)[None]),
        replace(tuning.PRESETS["best"], has_entries=False, sample_tiles=1024),
    )
    noise = 32 * np.random.default_rng(0).standard_normal((2, *PAGE_SHAPE))
    with mock.patch.object(tables, "_first_pages", lambda: noise):
        taps = Taps([group], untapped, target, preset, prices=np.array([20.0]), has_entries=False)
    taps.learn(LESSONS)
    _, middle, cells = taps.tables[0]
    assert middle.is_used.all()
    tables.FIRST_PAGES.write_bytes(
        b"".join(table.words()[0, : noise[0].size // 4].tobytes() for table in (cells, middle))
    )


if __name__ == "__main__":
    main()
