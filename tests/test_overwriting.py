"""No command destroys a file that it could not make again, and none passes on what is private."""

import io
import json
import struct
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from PIL import Image
from samples import noise
from typer.testing import CliRunner

import gpu_epitome as ge
from gpu_epitome.cli.commands import app
from gpu_epitome.images.collect import collect


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    for n in range(2):
        Image.fromarray(noise(16, 16, 3, seed=n)).save(f"photos/{n}.png")
    ge.factor("photos", exact=True).save("all.epi")
    ge.factor("photos/0.png", exact=True).save("one.epi")


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "line",
    [
        "factor photos/0.png --exact -o photos/1.png",
        "compress photos/0.png --codec fractal -o photos/1.png",
        "compress photos/0.png --codec fractal -o one.epi",
        "reconstruct one.epi -o photos/1.png",
        "reconstruct all.epi -o photos --region 0,0,4,4",
        "view one.epi --save photos/1.png",
        "edit generify photos/0.png --block 8 -o photos/1.png",
        "edit paint one.epi --page 0 --painted photos/0.png -o photos/1.png",
    ],
)
def test_a_file_of_another_kind_is_replaced_only_on_request(line):
    before = snapshot()
    with pytest.raises(ge.OutputError, match="so it is kept; --overwrite replaces it"):
        run(line)
    assert snapshot() == before
    assert run(f"{line} --overwrite").exit_code == 0
    assert snapshot() != before


@pytest.mark.parametrize("line", ["factor {} --exact -o out", "compress {} --codec fractal -o out"])
def test_a_file_of_its_own_kind_or_an_empty_one_is_replaced(line):
    Path("out").touch()
    for name in "01":
        run(line.format(f"photos/{name}.png"))
        assert ge.load("out").images[0].name == name


def test_a_saved_viewer_is_replaced():
    run("view one.epi --save page.html")
    first = Path("page.html").read_bytes()
    run("view all.epi --save page.html")
    assert Path("page.html").read_bytes() != first


def test_save_keeps_a_picture():
    with pytest.raises(ge.OutputError, match=r"0\.png: it is not a factoring"):
        ge.load("one.epi").save("photos/0.png")
    ge.load("one.epi").save("photos/0.png", overwrite=True)
    assert Path("photos/0.png").read_bytes() == Path("one.epi").read_bytes()


@pytest.mark.parametrize("name", ["epitome.glsl", "epitome-0.png", "manifest.json"])
def test_an_export_keeps_what_was_edited(name):
    ge.load("one.epi").export("art")
    edited = Path("art", name)
    data = edited.read_bytes()
    edited.write_bytes(json.dumps(json.loads(data) | {"mine": 1}).encode() if "json" in name else data + b"// mine")
    before = snapshot()
    with pytest.raises(ge.OutputError, match=f"{name}: it is not from an export, or may have been edited"):
        ge.load("all.epi").export("art")
    assert snapshot() == before
    run("export all.epi -o art --overwrite")
    assert len(ge.load("art").images) == 2


def test_an_edited_file_that_a_new_export_has_no_use_for_stays():
    ge.factor([noise(4, 4), noise(4, 4, 3)], exact=True).export("art")
    Path("art/epitome-1.png").write_bytes(b"mine")
    ge.load("one.epi").export("art")
    assert Path("art/epitome-1.png").read_bytes() == b"mine"


@pytest.fixture
def thumbnail():
    """Of private.jpg, whose EXIF also names the artist, and whose XMP the place."""
    Image.fromarray(noise(8, 8, 3)).save(small := io.BytesIO(), "JPEG")
    first = struct.pack("<2sHIHHHI4sI", b"II", 42, 8, 1, 315, 2, 4, b"Eve", 26)
    second = struct.pack("<HHHIIHHIII", 2, 513, 4, 1, 56, 514, 4, 1, small.tell(), 0)
    exif = b"Exif\0\0" + first + second + small.getvalue()
    Image.fromarray(noise(16, 16, 3)).save("private.jpg", exif=exif, xmp=b"<x>Eve's house</x>")
    return small.getvalue()


def tags(path):
    return collect(path, 1 << 20)[0].metadata


@pytest.mark.parametrize(
    "line",
    [
        "factor private.jpg --exact -o out.epi",
        "compress private.jpg --codec fractal -o out.epz",
        "edit generify private.jpg --block 8 -o out.png",
    ],
)
def test_private_data_travels_only_on_request(line, thumbnail):
    run(line)
    assert b"Eve" not in Path(line.split()[-1]).read_bytes()
    run(f"{line} --keep-metadata --overwrite")
    data = Path(line.split()[-1]).read_bytes()
    assert b"Eve's house" in data and (thumbnail in data) == ("edit" not in line)


def test_a_crop_never_carries_the_thumbnail(thumbnail):
    ge.factor("private.jpg", exact=True, keep_metadata=True).save("a.epi")
    run("reconstruct a.epi -o whole.png"), run("reconstruct a.epi -o crop.png --region 0,0,4,4")
    assert thumbnail in tags("whole.png")["exif"]
    assert Image.open("crop.png").getexif()[315] == "Eve" and b"\xff\xd8" not in tags("crop.png")["exif"]


def test_private_data_that_nobody_asked_to_keep_stays_in_its_file():
    """Earlier releases stored it by default."""
    old = ge.load("one.epi")
    image = replace(old._contents.images[0], metadata={"xmp": b"Eve"})
    ge.Factoring([replace(old._contents, images=(image,))], old._compute).save("old.epi")
    assert "--keep-metadata writes them" in run("reconstruct old.epi -o bare.png").output
    run("reconstruct old.epi -o kept.png --keep-metadata")
    assert (tags("bare.png"), tags("kept.png")) == ({}, {"xmp": b"Eve"})
    assert b"Eve" not in ge.factor("photos/1.png", exact=True, epitome="old.epi").to_bytes()


@pytest.mark.parametrize("module", ["typer", "numpy"])
def test_ctrl_c_during_an_import_is_quiet(module):
    script = f"""
import signal, sys
class Finder:
    def find_spec(self, name, *_):
        if name == {module!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("as an extension module does")
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
from gpu_epitome.cli import main
main()
"""
    done = subprocess.run([sys.executable, "-c", script, "info", "one.epi"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "")
