"""Writes are atomic: whatever fails, the old output survives and nothing is left behind."""

import errno
import itertools
import os
import resource
import signal
import subprocess
import sys
import time

import pytest
from PIL import Image
from samples import DIRECT, called, command, noise, photo, sprite

import gpu_epitome as ge
from gpu_epitome.basics import files
from gpu_epitome.render import export


def snapshot(folder):
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def factorings():
    return ge.factor(photo(), psnr=32, **DIRECT), ge.factor([photo("astronaut"), sprite()], effort="fast")


@pytest.mark.parametrize("unnamed", [128, 0])
@pytest.mark.parametrize("action", ["save", "export", "export to a new folder"])
def test_a_full_disk_at_any_step(tmp_path, monkeypatch, factorings, action, unnamed):
    old, new = factorings
    old.save(tmp_path / "a.epi")
    old.export(tmp_path / "out")
    before = snapshot(tmp_path)
    monkeypatch.setattr(files, "_MOST_UNNAMED", unnamed)
    # It takes a hundred attempts, so each skips making the shaders again, and waiting for the disk.
    made = export.export_files(new._contents, "ktx2", {})
    monkeypatch.setattr(export, "export_files", lambda *_: made)
    monkeypatch.setattr(os, "fsync", lambda _: None)

    def failing(real):
        def call(*arguments, **keywords):
            if next(calls) == doomed:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return real(*arguments, **keywords)

        return call

    for name in ("fsync", "fchmod", "link", "replace", "mkdir"):
        monkeypatch.setattr(os, name, failing(getattr(os, name)))
    for doomed in itertools.count():  # noqa: B007
        calls = itertools.count()
        try:
            new.save(tmp_path / "a.epi") if action == "save" else new.export(
                tmp_path / ("out" if action == "export" else "x/y")
            )
        except ge.OutputError as error:
            assert "No space left" in str(error)
            assert snapshot(tmp_path) == before
        else:
            break
    assert doomed >= 3
    assert snapshot(tmp_path) != before
    assert not list(tmp_path.rglob("*.tmp"))


def test_a_write_that_the_system_cuts_short(tmp_path):
    Image.fromarray(noise(200, 200, 3)).save(tmp_path / "in.png")
    ge.factor(tmp_path / "in.png", exact=True).save(tmp_path / "a.epi")
    before = snapshot(tmp_path)
    done = command(
        "reconstruct",
        tmp_path / "a.epi",
        "-o",
        tmp_path / "in.png",
        "--overwrite",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000,) * 2),
    )
    assert (done.returncode, done.stderr) == (1, f"error: {tmp_path}/in.png: cannot write it: File too large\n")
    assert snapshot(tmp_path) == before


def interrupted_write(path, call, number, unnamed=128):
    script = f"""
import os, sys
from gpu_epitome.basics import files
files._MOST_UNNAMED, real = {unnamed}, os.{call}
os.{call} = lambda *arguments, **keywords: (os.kill(os.getpid(), {int(number)}), real(*arguments, **keywords))
with files.Outputs() as outputs:
    outputs.write(sys.argv[1], b"new")
"""
    assert subprocess.run([sys.executable, "-c", script, path], capture_output=True).returncode == -number


@pytest.mark.parametrize(
    ("call", "number", "left"),
    [("fsync", signal.SIGKILL, b"old"), ("fsync", signal.SIGINT, b"old"), ("replace", signal.SIGINT, b"new")],
)
def test_a_kill_or_ctrl_c_leaves_one_whole_file(tmp_path, call, number, left):
    (tmp_path / "a").write_bytes(b"old")
    interrupted_write(tmp_path / "a", call, number)
    assert list(snapshot(tmp_path).values()) == [left]


def test_where_files_must_have_names_the_next_write_clears_up_after_a_kill(tmp_path, factorings):
    interrupted_write(tmp_path / "a", "fsync", signal.SIGKILL, unnamed=0)
    assert len(list(tmp_path.glob(".*.tmp"))) == 1
    factorings[0].save(tmp_path / "a")
    assert os.listdir(tmp_path) == ["a"]


@pytest.mark.parametrize("form", ["--compact", "--direct"])
def test_ctrl_c_during_the_work(tmp_path, form):
    Image.fromarray(photo("astronaut", 512, 512, 0, 0)).save(tmp_path / "in.png")
    ge.factor(noise(2, 2), exact=True).save(tmp_path / "a.epi")
    before = snapshot(tmp_path)
    script = "from gpu_epitome import cli; from gpu_epitome.encoder import pipeline; select = pipeline.select;"
    script += "pipeline.select = lambda *a: [print(flush=True), *(select(*a) for _ in range(999))]; cli.main()"
    line = [sys.executable, "-c", script, "factor", tmp_path / "in.png", "-o", tmp_path / "a.epi", form]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        time.sleep(0.3)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("output", "cause"),
    [("absent/a.epi", "No such file"), (".", "a folder"), ("pipe", "not a regular"), ("x" * 300, "too long")],
)
def test_an_unwritable_output_is_found_before_the_input_is_read(tmp_path, output, cause):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "in.png").write_bytes(b"junk")
    done = called("factor", "in.png", "-o", output, cwd=tmp_path)
    assert done.returncode == 1
    assert cause in done.stderr


def test_a_link_and_its_permissions_are_kept(tmp_path, factorings):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    factorings[0].save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600
    assert ge.load(tmp_path / "real").saving == factorings[0].saving
