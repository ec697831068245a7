import compileall
import os
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import fake_cupy
import pytest
from hypothesis import HealthCheck, settings

import gpu_epitome
from gpu_epitome.basics.limits import MAX_PIXELS
from gpu_epitome.device.compiler import HASTY_FLAGS
from gpu_epitome.device.cpu import CpuDevice
from gpu_epitome.device.cuda import CudaDevice
from gpu_epitome.device.isa import instruction_set
from gpu_epitome.device.opencl import OpenClDevice
from gpu_epitome.errors import DeviceError
from gpu_epitome.images.collect import collect

settings.register_profile(
    "quick", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_configure(config):
    """Hundreds of tests start a process, so make that quick, also where PYTHONDONTWRITEBYTECODE is set."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(Path(gpu_epitome.__file__).parent, quiet=2)


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail every test that would skip")
    parser.addoption("--thorough", action="store_true", help="also run the tests marked so, and optimise every shape")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--thorough"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("thorough")])
        items[:] = [item for item in items if not item.get_closest_marker("thorough")]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"skipped under --no-skips: {report.longrepr}"
    return report


def _real_gpus():
    found = []
    for name, driver in (("cuda-gpu", CudaDevice), ("opencl-gpu", OpenClDevice)):
        try:
            found += [name] * driver().is_gpu
        except DeviceError:
            continue
    return found


class StandInDevice(CudaDevice):
    identity = "stand-in"  # its programs must not be taken for a real GPU's


@contextmanager
def open_kind(kind):
    backend, _, shape = kind.partition("-")
    lanes = int(shape) if shape.isdigit() else None
    if kind == "cuda-standin":
        with mock.patch.dict(sys.modules, cupy=fake_cupy):
            device = StandInDevice()
        yield device
    elif backend == "opencl":
        try:
            device = OpenClDevice(lanes=lanes)
        except DeviceError as error:
            pytest.skip(str(error))
        yield device
    else:
        yield CudaDevice() if backend == "cuda" else CpuDevice(lanes=lanes)


OTHER_CPUS = [f"cpu-{lanes}" for lanes in (16, 8, 4) if lanes != instruction_set().lanes]
KINDS = ["cpu", *OTHER_CPUS, "opencl-16", "opencl-1", "cuda-standin", *_real_gpus()]


def kinds(*only_if_thorough):
    """For the fixture `device`. Compiling takes most of a test's time, so a usual run leaves some shapes out."""
    left_out = {"cpu-16", "opencl-16", *only_if_thorough}
    return [pytest.param(kind, marks=[pytest.mark.thorough] * (kind in left_out)) for kind in KINDS]


@pytest.fixture(params=kinds())
def device(request):
    """Every driver, in every shape of lanes."""
    with open_kind(request.param) as opened:
        rare_shape = opened.backend == "cpu" and opened.lanes != instruction_set().lanes
        if rare_shape and not request.config.getoption("--thorough"):
            opened.flags = HASTY_FLAGS
        yield opened


@pytest.fixture
def cpu():
    return CpuDevice()


@pytest.fixture
def on_disk(tmp_path):
    def on_disk(data, name="named-wrongly.dat"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return on_disk


@pytest.fixture
def read(on_disk):
    """From a file's bytes to its pictures."""
    return lambda *file: collect(on_disk(*file), MAX_PIXELS)
