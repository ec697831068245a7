"""`batch` on its own workers: what it writes, and what a second run redoes."""

import json
import os
import shutil
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from in_process import without_dask
from PIL import Image
from samples import called, command, photo, psnr
from typer.testing import CliRunner

import gpu_epitome as ge
from gpu_epitome.batches import cluster, hardware
from gpu_epitome.batches.folder import locked_folder
from gpu_epitome.batches.index import Entry, SourceFile, line_of, read_index
from gpu_epitome.cli.commands import app
from gpu_epitome.options import Compute

NAMES = ["a.png", "a.bmp", "sub/a.png", "sub/deep/fa\xe7ade $(x);.png", "-dash.png"]


@pytest.fixture
def folder(tmp_path):
    for n, name in enumerate(NAMES):
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(photo(height=40, width=48, left=60 * n)).save(tmp_path / "in" / name)
    return tmp_path


def run(folder, **options):
    return ge.batch(folder / "in", folder / "out", **{"effort": "fast", "workers": 1} | options)


def outputs(folder):
    return {p.relative_to(folder / "out").as_posix(): p.stat().st_mtime_ns for p in (folder / "out").rglob("*.ep?")}


def test_the_commands_mirror_a_tree_and_go_on_past_a_bad_file(folder, monkeypatch):
    monkeypatch.chdir(folder)
    (folder / "in" / "broken.png").write_bytes((folder / "in" / "a.png").read_bytes()[:99])
    done = command("batch", "in", "-o", "out", "--effort", "instant", "--backend", "cpu", "--json", cwd=folder)
    errors = [line for line in done.stderr.splitlines() if not line.startswith("note: ")]
    assert (done.returncode, len(errors), json.loads(done.stdout)["written"]) == (1, 1, 5)
    assert "broken.png" in errors[0]
    stems = ["a.png", "a.bmp", "sub/a", "sub/deep/fa\xe7ade $(x);", "-dash"]
    assert set(outputs(folder)) == {f"{stem}.epi" for stem in stems}
    assert CliRunner().invoke(app, "reconstruct out -o back").exit_code == 0
    for name, stem in zip(NAMES, stems):
        assert psnr(*(np.asarray(Image.open(folder / p)) for p in (f"in/{name}", f"back/{stem}.png"))) >= 32
    assert CliRunner().invoke(app, "reconstruct out --image sub/a -o one.png").exit_code == 0
    assert (folder / "one.png").read_bytes() == (folder / "back/sub/a.png").read_bytes()
    (folder / "out" / "-dash.epi").write_bytes(b"\x89EPI")
    checked = called("info", "out", "--json", cwd=folder)
    assert (checked.returncode, json.loads(checked.stdout)["images"]) == (1, 4)
    assert "-dash.epi" in checked.stderr


def test_a_second_run_redoes_only_what_changed(folder, monkeypatch):
    sampled = run(folder, sample=2)
    without_dask(monkeypatch)
    assert (sampled.written, sampled.left) == (2, 3)
    whole = run(folder)
    assert (whole.written, whole.kept) == (3, 2)
    assert sampled.projected_disk_bytes == pytest.approx(whole.disk_bytes_out, rel=0.5)
    assert sampled.projected_memory_bytes == pytest.approx(whole.memory_bytes, rel=0.5)
    assert sampled.projected_seconds > 0 < sampled.seconds_per_megapixel and whole.seconds_per_megapixel is None
    before = outputs(folder)
    os.utime(folder / "in/a.bmp")
    assert run(folder).kept == 5
    stamp = (folder / "in/a.bmp").stat()
    Image.fromarray(photo(height=40, width=48, top=0)).save(folder / "in/a.bmp")  # as large as before
    os.utime(folder / "in/a.bmp", ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    (folder / "out/sub/a.epi").unlink()
    (folder / "in/-dash.png").unlink()
    assert run(folder).written == 2
    assert {name for name, time in outputs(folder).items() if time != before[name]} == {"a.bmp.epi", "sub/a.epi"}
    assert "-dash.epi" in read_index(folder / "out")
    assert run(folder, psnr=33).written == 4


def test_groups_stay_put_and_only_loopback_is_served(folder, monkeypatch):
    listening = set()

    def look_around(*_):
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            with suppress(psutil.NoSuchProcess):  # such as a compiler
                listening.update(c.laddr.ip for c in process.net_connections() if c.status == "LISTEN")

    run(folder, group="folder", group_size=2, progress=look_around, backend="cpu")
    assert listening == {"127.0.0.1"}
    without_dask(monkeypatch)
    before = outputs(folder)
    assert set(before) == {"folder-0000.epi", "folder-0001.epi", "sub/folder-0000.epi", "sub/deep/folder-0000.epi"}
    shutil.copy(folder / "in/a.png", folder / "in/+first.png")
    run(folder, group="folder", group_size=2)
    assert [name for name, time in outputs(folder).items() if time != before[name]] == ["folder-0001.epi"]
    assert [image.name for image in ge.load(folder / "out/folder-0001.epi").images] == ["a.png", "+first"]


def test_a_codec_writes_epz_files_in_place_of_the_factorings(folder, monkeypatch):
    with monkeypatch.context() as patches:
        without_dask(patches)
        run(folder)
    result = ge.batch(folder / "in", folder / "out", codec="set", psnr=38, workers=1, backend="cpu")
    assert (result.written, {name[-4:] for name in outputs(folder)}) == (5, {".epz"})
    assert ge.load(folder / "out/sub/a.epz").psnr >= 38


@pytest.mark.parametrize(
    "options", [{"qp": 30}, {"codec": "set", "mipmaps": True}, {"psnr": -1}, {"group": "x"}, {"sample": 0}]
)
def test_wrong_options_are_refused_before_any_work(folder, options):
    with pytest.raises(ge.OptionError):
        ge.batch(folder / "in", folder / "out", **options)
    assert not (folder / "out").exists()


def test_a_folder_takes_one_batch_at_a_time_and_a_foreign_index_is_left_alone(folder):
    with locked_folder(folder / "out"), pytest.raises(ge.OutputError, match="another batch"):
        run(folder)
    for line in ('{"mine": 1}\n', json.dumps({"schema": 1, **vars(Entry("../x.epi", []))}) + "\n"):
        (folder / "out/index.jsonl").write_text(line)
        with pytest.raises(ge.InputError, match=r"index\.jsonl: line 1"):
            run(folder)
        assert (folder / "out/index.jsonl").read_text() == line


@pytest.mark.parametrize(
    ("gpus", "cores", "jobs", "is_instant", "expected"),
    [
        (0, 16, 99, False, (16, 2, 1)),
        (0, 16, 2, True, (2, 2, 8)),
        (2, 16, 99, False, (16, 2, None)),
        (2, 4, 99, False, (4, 2, None)),
        (2, 12, 99, True, (12, 2, None)),
        (1, 64, 99, True, (16, 4, None)),
        (1, 64, 1, True, (1, 8, None)),
    ],
)
def test_workers_fill_the_machine_without_crowding_it(monkeypatch, gpus, cores, jobs, is_instant, expected):
    def opened(compute):
        if compute.device >= max(gpus, 1):
            raise ge.DeviceError("no such device")
        backend = "cuda" if gpus else "cpu"
        return SimpleNamespace(backend=backend, is_gpu=gpus > 0, memory=2 << 30, room=lambda: 40 << 30)

    monkeypatch.setattr(hardware, "open_device", opened)
    monkeypatch.setattr(cluster, "survey", hardware._probe)
    monkeypatch.setattr(cluster, "usable_cores", lambda: cores)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: type("Memory", (), {"available": 64 << 30}))
    plan = cluster.local_plan(Compute(), None, None, jobs, is_instant)
    assert (plan.workers, plan.slots, plan.compute.threads, plan.devices) == (*expected, list(range(gpus)) or [0])
    assert not gpus or (plan.compute.memory + cluster._CONTEXT_BYTES) * plan.workers <= gpus * (20 << 30)


@pytest.mark.parametrize(
    "edit", [str.rstrip, "\ufeff{}\n \n".format, lambda text: text.replace("\n", "\r").replace("0.0", "0")]
)
def test_an_index_survives_an_editor(tmp_path, edit):
    entries = {name: Entry(name, [SourceFile("a.png", "a")]) for name in ("a.epi", "b.epi")}
    (tmp_path / "index.jsonl").write_bytes(b"".join(map(line_of, entries.values())))
    (tmp_path / "index.jsonl").write_bytes(edit((tmp_path / "index.jsonl").read_text()).encode())
    assert read_index(tmp_path) == entries
