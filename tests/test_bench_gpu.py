"""`python bench gpu` is seldom run on a GPU, and must work when it is. So its jobs run here, small, on the stand-in."""

import sys
from importlib import import_module
from pathlib import Path

import fake_cupy
import pytest
from conftest import open_kind
from samples import photo

SMALL = {"_CELL": 48, "_PHOTO_SIZE": (64, 48), "_RESIDENT_BYTES": 20_000, "_VIEWS": 2, "_VIEW_SIZE": (64, 48)}
SMALL |= {"_PIXELS": 50, "_CROP": 16, "_CROPS": 4, "_CROPS_A_CALL": 2, "_MOST_RUNS": 1}
KERNELS = {"resized": "resized", "crops": "crops", "pixels": "points", "sharing": "code_blocks"}


@pytest.mark.parametrize("name", KERNELS)
def test_a_job_times_its_kernel(name, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "bench")
    jobs = import_module("gpu_jobs")
    for constant, value in SMALL.items():
        monkeypatch.setattr(jobs, constant, value)
    with open_kind("cuda-standin") as device:
        monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
        figures = jobs.fastest_run(device, jobs.JOBS[name].prepare(device, [photo()]))
    assert figures["launches"] and device.counters.launches[KERNELS[name]]
