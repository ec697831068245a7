"""`batch` on a real scheduler and worker processes, on loopback, while things go wrong."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from types import MappingProxyType

import psutil
import pytest
from distributed import Client
from PIL import Image
from samples import noise, photo

import gpu_epitome as ge
from gpu_epitome.batches import dispatch
from gpu_epitome.batches.index import read_index
from gpu_epitome.methods.auto import tuning

pytestmark = pytest.mark.xdist_group("cluster")
STORED = {"bpp": 64, "method": "wang"}  # which stores an image at once


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


class Cluster:
    def __init__(self, folder):
        self.log, file = folder / "log", folder / "scheduler.json"
        dask, quiet = [sys.executable, "-m", "dask"], {"stderr": subprocess.DEVNULL, "cwd": folder}
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        self.processes = [
            subprocess.Popen([*dask, "scheduler", *local, "--port", "0", "--scheduler-file", file], **quiet)
        ]
        until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        paths = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
        line = [*dask, "worker", self.address, *local, "--nthreads", "2", "--preload", "faulty_worker"]
        line += ["--preload-nanny", "quick_nanny"]
        environment = os.environ | {"FAULT_LOG": str(self.log), "PYTHONPATH": paths}
        environment["DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"] = "forkserver"
        self.processes += [subprocess.Popen(line, env=environment, **quiet) for _ in range(2)]
        self.client = Client(self.address, set_as_default=False)

    def runs(self, name):
        """The process of each attempt."""
        return [line.split()[1] for line in self.log.read_text().splitlines() if line.split()[0] == name]

    @contextmanager
    def holding(self, name):
        """The job of this name waits until the block is over."""
        (gate := self.log.with_name(f"hold-{name}")).touch()
        try:
            yield
        finally:
            gate.unlink()

    def tasks_done(self):
        return self.client.run(lambda dask_worker: dask_worker.state.executed_count)

    def batch(self, folder, **options):
        options = {"backend": "cpu", "threads": 1} | (options if "effort" in options else STORED | options)
        return ge.batch(folder / "in", folder / "out", scheduler=self.address, **options)


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    yield cluster
    cluster.client.close()
    for process in cluster.processes[::-1]:
        process.terminate()
        process.wait(60)


@pytest.fixture
def cluster(started, monkeypatch):
    monkeypatch.setattr(dispatch, "_POLL_SECONDS", 0.05)
    started.client.wait_for_workers(2, timeout=90)
    started.log.write_text("")
    return started


def images(folder, *names):
    (folder / "in").mkdir()
    for name in names:
        Image.fromarray(photo(height=16, width=16)).save(folder / "in" / f"{name}.png")


def written(folder):
    return sorted(path.stem for path in (folder / "out").glob("*.epi") if ge.load(path).psnr >= 32)


def test_a_job_that_kills_its_worker_is_blamed_only_if_it_does_so_alone(cluster, tmp_path):
    others = [f"{letter}{n:02}" for letter in "az" for n in range(20)]  # so many that they go in bundles
    images(tmp_path, *others, "fatal")
    Image.fromarray(photo()).save(tmp_path / "in" / "unlucky.png")  # the largest, so it is tried before the other fault
    result = cluster.batch(tmp_path)
    assert written(tmp_path) == sorted([*others, "unlucky"])
    assert len(result.failures) == 1
    assert "fatal.png: its worker died" in result.failures[0]
    assert len(cluster.runs("unlucky")) == 2


def test_a_timeout_and_a_device_error_restart_the_worker(cluster, tmp_path):
    images(tmp_path, "a", "poison", "q", "r", "s")
    assert cluster.batch(tmp_path).failures == ()
    assert len(set(cluster.runs("poison"))) == 2
    (tmp_path / "in" / "a.png").rename(tmp_path / "in" / "endless.png")
    (failure,) = cluster.batch(tmp_path, timeout=2).failures
    assert "endless.png: it took longer than the timeout of 2 s" in failure
    assert not any(psutil.pid_exists(int(pid)) for pid in cluster.runs("endless"))


def test_a_timeout_that_is_shorter_than_a_poll_is_kept(cluster, tmp_path, monkeypatch):
    """Were the dispatcher to sleep for a whole poll, the job would end first, and be written."""
    monkeypatch.setattr(dispatch, "_POLL_SECONDS", 600)
    images(tmp_path, "endless")
    (failure,) = cluster.batch(tmp_path, timeout=0.2).failures
    assert "it took longer than the timeout of 0.2 s" in failure


def test_options_reach_a_worker_that_cannot_import_their_types(cluster, tmp_path):
    class Method(StrEnum):
        WANG = "wang"

    images(tmp_path, "a")
    result = cluster.batch(tmp_path, method=Method.WANG, param=MappingProxyType({"transform": "translation"}))
    assert (written(tmp_path), result.failures) == (["a"], ())


def test_a_device_that_keeps_failing_is_retired(cluster, tmp_path):
    images(tmp_path, *map(str, range(24)))
    result = cluster.batch(tmp_path, device=[0, 7])
    assert (len(written(tmp_path)), result.failures) == (24, ())
    with pytest.raises(ge.DeviceError, match="every device keeps failing: device 7"):
        cluster.batch(tmp_path, device=7, bpp=65)


def test_a_full_disk_stops_the_run(cluster, tmp_path):
    names = [f"full{n}" for n in range(20)]
    images(tmp_path, *names)
    with pytest.raises(ge.OutputError, match="No space left"):
        cluster.batch(tmp_path)
    tried = [name for name in names if cluster.runs(name)]
    assert 1 <= len(tried) <= 4  # only the first job of each slot: two workers have two each


def test_parts_spread_over_the_workers_and_give_the_same_bytes(cluster, tmp_path, monkeypatch):
    (tmp_path / "in").mkdir()
    Image.fromarray(photo(height=290, width=380)).save(tmp_path / "in" / "large.png")
    before = cluster.tasks_done()
    assert cluster.batch(tmp_path, effort="fast", compact=False).failures == ()
    assert min(done - before[address] for address, done in cluster.tasks_done().items()) > 3
    for name, value in {"FLAT_PIXELS": 1 << 16, "PART_SIDE": 96, "WINDOW_SIDE": 64, "SAMPLE_PIXELS": 1 << 14}.items():
        monkeypatch.setattr(tuning, name, value)
    alone = ge.factor(tmp_path / "in" / "large.png", effort="fast", compact=False, backend="cpu")
    assert (tmp_path / "out" / "large.epi").read_bytes() == alone.to_bytes()


def test_two_thousand_files_run_in_flat_memory_through_a_killed_client(cluster, tmp_path):
    (tmp_path / "in").mkdir()
    for n in range(2000):
        Image.fromarray(noise(2, 2, seed=n)).save(tmp_path / "in" / f"{n:04}.bmp")  # of one size, so in order
    line = [sys.executable, "-m", "gpu_epitome", "batch", "in", "-o", "out", "--scheduler", cluster.address]
    line += ["--bpp", "8", "--method", "wang", "--backend", "cpu", "--json"]  # which stores them at once
    index, before = tmp_path / "out" / "index.jsonl", sum(cluster.tasks_done().values())

    def done():
        return index.read_bytes().count(b"output_sha256") if index.exists() else 0

    with cluster.holding("0900"), subprocess.Popen(line, cwd=tmp_path) as first:
        until(lambda: done() >= 100)
        first.kill()
    with index.open("ab") as file:
        file.write(b'{"schema":1,"outp')
    early = {name: (tmp_path / "out" / name).stat().st_mtime_ns for name in read_index(tmp_path / "out")}
    with subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.PIPE) as second:
        everyone = [second.pid, cluster.processes[0].pid, *cluster.client.run(os.getpid).values()]
        sizes = []
        with cluster.holding("1999"):
            for count in (len(early) + 100, 1800):
                until(lambda count=count: done() >= count, 300)
                sizes.append([psutil.Process(pid).memory_info().rss for pid in everyone])
                assert cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)) <= 12
        result = json.loads(second.communicate(timeout=200)[0])
    assert max(late - soon for soon, late in zip(*sizes)) < 30 << 20
    assert (result["kept"], result["written"], result["failures"]) == (len(early), 2000 - len(early), [])
    assert early == {name: (tmp_path / "out" / name).stat().st_mtime_ns for name in early}
    assert len(list((tmp_path / "out").iterdir())) == 2001
    assert sum(cluster.tasks_done().values()) - before < 500  # since the jobs go in bundles
