"""A GPU that is absent, broken, one of several, or used across a fork."""

import json
import os
import sys
import threading
from pathlib import Path

import fake_cupy
import numpy as np
import pytest
from collected import usual_files
from conftest import StandInDevice, open_kind
from PIL import Image
from samples import command, photo, python, succeeds

import gpu_epitome as ge
from gpu_epitome import device as devices
from gpu_epitome.device.cuda import count_gpus
from gpu_epitome.doctor import examine, examine_device
from gpu_epitome.errors import DeviceMemoryError
from gpu_epitome.options import Compute


@pytest.fixture
def stand_in_cuda(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", fake_cupy)
    monkeypatch.setattr(devices, "CudaDevice", StandInDevice)
    monkeypatch.setattr(StandInDevice, "_programs", {})
    monkeypatch.setattr(devices, "_proven", set())
    monkeypatch.setattr(devices, "_automatic", {})


def test_auto_prefers_a_working_gpu(stand_in_cuda):
    assert ge.factor(photo(height=32, width=32), effort="fast").settings["backend"] == "cuda"
    with pytest.raises(ge.DeviceError, match="invalid device"):
        devices.open_device(Compute("cuda", device=1))


def test_a_collection_opens_on_the_current_gpu_unless_another_is_named(stand_in_cuda, monkeypatch):
    monkeypatch.setattr(fake_cupy.state, "devices", 3)
    file, found = usual_files()[0], []

    def rank():
        fake_cupy.cuda.runtime.setDevice(2)  # as torch.cuda.set_device does
        found.extend(ge.Collection(file, device=device).device for device in (None, "cuda", "cuda:1", 0, "cpu"))
        found.append(fake_cupy.cuda.runtime.getDevice())

    (thread := threading.Thread(target=rank)).start()
    thread.join()
    assert found == ["cuda:2", "cuda:2", "cuda:1", "cuda:0", "cpu", 2]
    for wrong in ({"device": "tpu:0"}, {"device": "cuda:1", "backend": "cpu"}):
        with pytest.raises(ge.OptionError, match="device"):
            ge.Collection(file, **wrong)


def test_a_gpu_that_cannot_compile_is_passed_over_with_a_warning_unless_it_was_named(
    stand_in_cuda, monkeypatch, caplog
):
    monkeypatch.setattr(fake_cupy.state, "fail_to_compile", True)
    assert devices.open_device(Compute()).backend != "cuda"
    assert "cuda failed" in caplog.text and "libnvrtc" in caplog.text
    with pytest.raises(ge.DeviceError, match="libnvrtc"):
        devices.open_device(Compute("cuda"))


def test_a_box_with_no_gpu_is_no_fault(stand_in_cuda, monkeypatch, caplog):
    monkeypatch.setattr(fake_cupy.state, "devices", 0)
    assert devices.open_device(Compute()).backend != "cuda"
    assert not caplog.text
    assert not examine(Compute("cuda"), lambda *_: None)["present"]


def test_a_wrong_answer_to_the_probe_rules_a_back_end_out(stand_in_cuda, monkeypatch):
    monkeypatch.setattr(StandInDevice, "launch", lambda *_: None)
    with pytest.raises(ge.DeviceError, match="wrong answer"):
        devices.open_device(Compute("cuda"))


@pytest.mark.parametrize(
    ("cupy", "named"),
    [
        ("from fake_cupy import *; state.fail_to_compile = True", "libnvrtc"),
        ("raise PermissionError(13, 'Permission denied', '/home/.cupy')", "CUPY_CACHE_DIR"),
        ("import a_library_that_cupy_needs", "a_library_that_cupy_needs"),
    ],
)
def test_doctor_fails_on_a_broken_gpu_and_factor_says_why_it_goes_without(tmp_path, cupy, named):
    (tmp_path / "cupy.py").write_text(cupy)
    Image.fromarray(photo(height=32, width=32)).save(tmp_path / "a.png")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(Path(__file__).parent)])}
    doctor = command("doctor", "--backend", "cuda", "--json", env=environment)
    assert doctor.returncode == 1 and named in doctor.stderr
    assert json.loads(doctor.stdout)["backends"][0]["present"]
    factor = command("factor", tmp_path / "a.png", "-o", tmp_path / "a.epi", "--effort", "fast", env=environment)
    assert factor.returncode == 0 and named in factor.stderr


def test_after_a_sticky_error_doctor_names_the_first_kernel_that_failed(monkeypatch):
    """CUDA reports a bad address at the next wait, and at every call from then on."""
    with open_kind("cuda-standin") as device:
        launch = device.launch

        def fail(event):
            raise RuntimeError("cudaErrorIllegalAddress")

        def poisoning(compiled, one):
            launch(compiled, one)
            if one.kernel == "cut_tiles":
                monkeypatch.setattr(fake_cupy.cuda.Event, "synchronize", fail)

        device.launch = poisoning
        problem = examine_device(device)["problem"]
    assert problem.startswith("kernel cut_tiles") and "cudaErrorIllegalAddress" in problem


def test_work_on_one_gpu_opens_no_context_on_another(stand_in_cuda, monkeypatch):
    monkeypatch.setattr(fake_cupy.state, "devices", 4)
    monkeypatch.setattr(fake_cupy.state, "contexts", set())
    counted = []

    def work():  # in a thread that has chosen no device, as a new process has not
        counted.append((count_gpus(), set(fake_cupy.state.contexts)))
        ge.match_blocks(photo(height=16, width=16), backend="cuda", device=3)

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    assert (counted, fake_cupy.state.contexts) == ([(4, set())], {3})


def test_the_callers_own_choice_of_gpu_is_kept(stand_in_cuda, monkeypatch):
    monkeypatch.setattr(fake_cupy.state, "devices", 4)
    fake_cupy.cuda.runtime.setDevice(2)
    ge.match_blocks(photo(height=16, width=16), backend="cuda", device=3)
    assert fake_cupy.cuda.runtime.getDevice() == 2
    fake_cupy.cuda.runtime.setDevice(0)


@pytest.mark.parametrize("name", ["MEM_OBJECT_ALLOCATION_FAILURE", "OUT_OF_RESOURCES", "OUT_OF_HOST_MEMORY"])
def test_each_of_opencls_ways_to_run_out_of_memory_can_be_retried(monkeypatch, name):
    with open_kind("opencl") as device:
        import pyopencl as cl

        def refuse(*_, **__):
            raise cl.RuntimeError(cl._cl._ErrorRecord(msg="", code=getattr(cl.status_code, name), routine="create"))

        monkeypatch.setattr(cl, "Buffer", refuse)
        with pytest.raises(DeviceMemoryError):
            device.empty(10, np.uint8)


FORK = """
import os, signal, sys, numpy as np, gpu_epitome as ge
from gpu_epitome.device import Device
pixels = np.arange(1024, dtype='u1').reshape(32, 32)
match = lambda backend: ge.match_blocks(pixels, backend=backend)[1].tolist()
expected = match('cpu'), match('opencl')
Device._compiling.acquire()  # as another thread might hold it
if not os.fork():
    signal.alarm(60)
    assert match('cpu') == match('auto') == expected[0]
    ge.match_blocks(pixels, block=3, backend='cpu')
    try:
        match('opencl')
    except ge.DeviceError as error:
        print(error, file=sys.stderr, flush=True)
    os._exit(0)
sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
"""


def test_a_forked_child_works_on_the_cpu_and_is_told_to_spawn_for_a_driver():
    with open_kind("opencl"):
        assert "spawn" in succeeds(python(FORK))
