"""A batch cuts a video as `factor` does, spreads its runs, and goes on from those that are finished."""

import os
import threading
from pathlib import Path

import in_process
import numpy as np
import pytest
from test_long_video import FRAMES
from test_video import film

import gpu_epitome as ge
from gpu_epitome.batches import work
from gpu_epitome.images import runs

OPTIONS = {"psnr": 30, "effort": "instant"}


@pytest.fixture
def made(tmp_path, monkeypatch):
    """The first frame of each run that is factored, in order. The third run stops the batch while "stop" exists."""
    in_process.without_dask(monkeypatch)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runs, "RUN_FRAMES", 3)
    film("pan.mkv", FRAMES)
    firsts, factor = [], work.factor_pictures

    def noting(device, pictures, *rest):
        if len(firsts) == 2 and os.path.exists("stop"):
            os.unlink("stop")
            raise KeyboardInterrupt
        firsts.append(int(pictures[0].name[-1]))
        return factor(device, pictures, *rest)

    monkeypatch.setattr(work, "factor_pictures", noting)
    return firsts


def stopped():
    Path("stop").touch()
    with pytest.raises(KeyboardInterrupt):
        ge.batch("pan.mkv", "out", **OPTIONS)


def assert_as_factor():
    ours, theirs = ge.Collection("out", backend="cpu"), ge.factor("pan.mkv", **OPTIONS)
    assert len(ours) == 8 and all(np.array_equal(ours[n], theirs.reconstruct(image=n)) for n in range(8))
    assert not list(Path("out").glob(".*"))


def test_a_stopped_batch_goes_on_from_its_finished_runs(made):
    stopped()
    assert ge.batch("pan.mkv", "out", **OPTIONS).written == 1 and made == [0, 3, 6]
    assert_as_factor()


@pytest.mark.parametrize("change", ["damage", "source"])
def test_a_run_that_no_longer_serves_is_made_again(made, change):
    stopped()
    for path in Path("out").glob(".gpu-epitome-runs/*/*") if change == "damage" else ():
        path.write_bytes(path.read_bytes()[:-1])
    if change == "source":
        film("pan.mkv", FRAMES[::-1])
    ge.batch("pan.mkv", "out", **OPTIONS)
    assert made == [0, 3, 0, 3, 6]
    assert_as_factor()


def test_workers_take_the_runs_that_no_other_has_claimed(made, monkeypatch):
    """A second worker starts while the first is at its first run."""
    factor, helping, calls = work.factor_pictures, work.help_with_videos, []

    def first_worker(*arguments):
        calls.append(arguments)
        return helping(*arguments)

    def slow(*arguments):
        monkeypatch.setattr(work, "factor_pictures", factor)
        with monkeypatch.context() as second:
            second.setattr(work, "KERNELS", threading.Lock())
            helping(*calls[0])
        return factor(*arguments)

    monkeypatch.setattr(in_process.Dispatcher, "most_workers", 2)
    monkeypatch.setattr("gpu_epitome.batches.run.help_with_videos", first_worker)
    monkeypatch.setattr(work, "factor_pictures", slow)
    ge.batch("pan.mkv", "out", **OPTIONS)
    assert len(calls) == 2 and made == [3, 6, 0]
    assert_as_factor()
