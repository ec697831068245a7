"""Surroundings that are not as they should be give one line and a status, and never a traceback."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from in_process import batch, picture, without_dask
from samples import called, noise

import gpu_epitome as ge
from gpu_epitome.batches import cluster, hardware
from gpu_epitome.options import Compute

COMMAND = [sys.executable, "-m", "gpu_epitome"]
LONG = "n" * 300


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    picture("in/a.png", 0)
    ge.factor("in/a.png", exact=True).save("a.epi")


def in_shell(line):
    return subprocess.run(["sh", "-c", f'"$@" {line}', "sh", *COMMAND], capture_output=True, text=True, timeout=100)


@pytest.mark.parametrize("line", [f"info {LONG}", f"reconstruct a.epi -o {LONG}", f"export a.epi -o {LONG}"])
def test_a_name_that_is_too_long(line):
    done = called(*line.split())
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert LONG in done.stderr and "too long" in done.stderr


@pytest.mark.parametrize("redirection", [">&-", "2>&-", "<&- >&- 2>&-", "2>/dev/full"])
def test_the_work_is_done_with_a_closed_stream_or_a_full_stderr(redirection):
    done = in_shell(f"factor in/a.png -o b.epi --exact {redirection}")
    assert (done.returncode, "Traceback" in done.stderr) == (0, False)
    assert Path("b.epi").read_bytes() == Path("a.epi").read_bytes()


@pytest.mark.parametrize("line", ["info a.epi", "--help"])
def test_a_full_stdout_is_an_error(line):
    done = in_shell(f"{line} >/dev/full")
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert "No space left" in done.stderr


@pytest.mark.parametrize("call", ["scandir", "stat"])  # a folder that cannot be listed, and one that cannot be entered
def test_a_batch_goes_on_past_a_folder_that_it_may_not_read(monkeypatch, call):
    picture("in/locked/b.png", 1), Path("in/locked/notes").touch()
    real = getattr(os, call)

    def refusing(path, **keywords):
        if ("locked/" if call == "stat" else "locked") in str(path):
            raise PermissionError(13, "Permission denied", str(path))
        return real(path, **keywords)

    without_dask(monkeypatch)
    monkeypatch.setattr(os, call, refusing)
    result = batch("in")
    assert result.written == 1
    assert result.failures and all("locked" in line and "Permission denied" in line for line in result.failures)


def test_ctrl_c_while_the_workers_start():
    line = [*COMMAND, "batch", "in", "-o", "out", "--backend", "cpu"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        parent = psutil.Process(process.pid)
        while not any("spawn_main" in " ".join(child.cmdline()) for child in parent.children()):
            assert process.poll() is None
            time.sleep(0.05)
        time.sleep(0.2)  # into the worker's imports
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        assert (process.communicate(timeout=100)[1], process.returncode) == ("", 130)


def test_a_batchs_parent_opens_no_device_that_could_be_a_gpu(monkeypatch):
    monkeypatch.setattr(hardware, "open_device", lambda _: pytest.fail("it was opened in this process"))
    plan = cluster.local_plan(Compute("auto"), None, 1, 1, False)
    assert (plan.workers, plan.compute.backend) == (1, ge.load("a.epi")._device.backend)
    with pytest.raises(ge.DeviceError):
        cluster.local_plan(Compute("cuda", 99), [99], 1, 1, False)


@pytest.mark.parametrize("earlier_export", [False, True])
def test_an_export_leaves_other_files_alone(earlier_export):
    if earlier_export:
        ge.load("a.epi").export("art")
    theirs = Path("art/epitome-1.png")
    picture(theirs, 5)
    before = theirs.read_bytes()
    with pytest.raises(ge.OutputError, match=r"epitome-1\.png: it is not from an export"):
        ge.factor([noise(4, 4), noise(4, 4, 3)], exact=True).export("art")
    ge.load("a.epi").export("art")
    assert theirs.read_bytes() == before


def test_an_export_removes_what_the_last_one_wrote_and_it_does_not():
    ge.factor([noise(4, 4), noise(4, 4, 3)], exact=True).export("art")
    assert Path("art/epitome-1.png").exists()
    written = ge.load("a.epi").export("art")
    assert sorted(Path("art").iterdir()) == sorted(written)
