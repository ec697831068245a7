import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import imagecodecs
import numpy as np
import pytest
from PIL import Image, ImageCms
from samples import called, noise, photo, psnr, sprite

import gpu_epitome as ge
from gpu_epitome import doctor
from gpu_epitome.doctor.jobs import all_jobs
from gpu_epitome.images.collect import collect

XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><a tiff:Orientation="6">Private place</a></x:xmpmeta>'
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def ok(*arguments):
    done = called(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(photo()).save("in.png")
    return tmp_path


@pytest.mark.parametrize("form", [[], ["--direct", "--effort", "fast"]], ids=["compact", "direct"])
def test_factor_info_export_and_reconstruct(here, form):
    made = ok("factor", "in.png", "-o", "a.epi", *form, "--psnr", 31, "--backend", "cpu", "--metrics")
    assert (made["schema"], made["settings"]["backend"], made["disk_bytes_out"]) == (1, "cpu", os.path.getsize("a.epi"))
    assert 0.7 < made["images"][0]["ssim"] < 1
    assert 0 < made["images"][0]["flip"] < 0.2
    ok("export", "a.epi", "-o", "out")
    ok("reconstruct", "out", "-o", "whole.png")
    ok("reconstruct", "a.epi", "-o", "part.png", "--region", "7,9,50,31")
    whole = np.asarray(Image.open("whole.png"))
    np.testing.assert_array_equal(Image.open("part.png"), whole[9:40, 7:57])
    info = ok("info", "a.epi", "--original", "in.png")
    assert info["psnr"] == pytest.approx(psnr(photo(), whole))
    assert info["images"][0]["ssim"] == made["images"][0]["ssim"]
    assert sum(info["disk_parts"].values()) == os.path.getsize("a.epi")
    worst, misses = info["images"][0]["worst"], abs(whole - photo().astype(int))
    assert worst["error"] == misses.max() == misses[worst["y"], worst["x"], worst["channel"]]
    assert 0 <= worst["x"] - worst["block"]["x"] < worst["block"]["side"]
    assert f"off by {worst['error']} at {worst['x']},{worst['y']}" in called("info", "a.epi").stdout


def test_a_mixed_collection_comes_back_in_its_own_modes_and_names(here):
    files = {
        "a.png": sprite(),
        "a.tif": noise(9, 7, 3, dtype=np.uint16),
        "sub/[b]窓 &;$(c)\n.png": photo("camera"),
        "-d.png": photo(),
    }
    for name, pixels in files.items():
        (here / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        imagecodecs.imwrite(here / "in" / name, pixels)
    ok("factor", "in", "-o", "a.epi", "--exact")
    ok("reconstruct", "a.epi", "-o", "out")
    for name, pixels in files.items():
        written = here / "out" / (name + ".png" * name.startswith("a."))
        np.testing.assert_array_equal(imagecodecs.png_decode(written.read_bytes()), pixels, strict=True)
    assert "sub/[b]窓 &;$(c)\\n: 128x96 8-bit grey" in called("info", "a.epi").stdout
    ok("reconstruct", "a.epi", "-o", "one.tif", "--image", "a.tif")
    np.testing.assert_array_equal(imagecodecs.imread("one.tif"), files["a.tif"])


def test_kept_metadata_travels_unless_stripped_and_never_into_an_export(here):
    exif = Image.Exif()
    exif.update({274: 6, 315: "Private name"})
    Image.fromarray(photo()).save("in.jpg", exif=exif, icc_profile=PROFILE, xmp=XMP)
    ok("factor", "in.jpg", "-o", "a.epi", "--effort", "instant", "--keep-metadata")
    for name in ("out.png", "out.jpg", "out.webp", "out.tif"):
        ok("reconstruct", "a.epi", "-o", name)
        (picture,) = collect(name, 1 << 20)
        assert (picture.pixels.shape, picture.metadata["icc"]) == ((128, 96, 3), PROFILE)
        assert b"Private name" in picture.metadata["exif"]
        assert picture.metadata["xmp"] == XMP.replace(b'"6"', b'"1"')
    assert "ICC data is left out" in ok("reconstruct", "a.epi", "-o", "out.bmp")["notes"][0]
    ok("export", "a.epi", "-o", "export")
    assert not any(b"Private" in path.read_bytes() for path in (here / "export").iterdir())
    assert (here / "export/profile-0.icc").read_bytes() == PROFILE
    ok("reconstruct", "a.epi", "-o", "bare.png", "--strip")
    assert not collect("bare.png", 1 << 20)[0].metadata
    ok("factor", "in.jpg", "-o", "b.epi", "--effort", "fast", "--strip")
    assert "metadata" not in ok("info", "b.epi")["disk_parts"]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("factor in.png -o in.png", 2, "would replace an input"),
        ("factor . -o in.png", 2, "would replace an input"),
        ("factor in.png -o b.epi --psnr 30 --exact", 2, "one target"),
        ("factor in.png -o b.epi --method wang --param alfa=1", 2, "it has alpha, beta"),
        ("factor absent.png -o b.epi", 1, "absent.png: No such file"),
        ("factor a.epi -o b.epi", 1, "a.epi: it is a factoring"),
        ("factor in.png -o b.epi --bpp 0.001 --effort fast", 1, "the nearest that can is"),
        ("factor in.png -o b.epi --direct --effort instant", 2, "not the direct one"),
        ("factor in.png -o b.epi --max-pixels 100", 1, "--max-pixels raises it"),
        ("factor in.png -o b.epi --backend opencl --device 99", 1, "OpenCL"),
        ("reconstruct in.png -o b.png", 1, "in.png: it is not a gpu-epitome file"),
        ("reconstruct a.epi -o b.png", 2, "holds 2 images"),
        ("reconstruct a.epi -o b.png --image x", 2, "no image 'x'"),
        ("reconstruct a.epi -o b.jpg --image image-0000", 2, "would lose the image's alpha"),
        ("reconstruct a.epi -o b --region 0,0,999,1", 2, "leaves image-0000"),
        ("reconstruct a.epi -o b --region 1,x", 2, "whole numbers"),
        ("info .", 1, "it has no manifest.json"),
    ],
)
def test_failures_are_one_line_with_the_right_status(here, arguments, status, message):
    ge.factor([sprite(16), noise(5, 5)], exact=True).save("a.epi")
    done = called(*arguments.split())
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (status, "", 1)
    assert message in done.stderr
    assert sorted(os.listdir()) == ["a.epi", "in.png"]


def test_a_link_in_the_output_folder_cannot_lead_a_stored_name_outside(here):
    for name in ("in/sub", "out", "elsewhere"):
        (here / name).mkdir(parents=True)
    for name in ("in/a.png", "in/sub/b.png"):
        Image.new("L", (2, 2)).save(name)
    ge.factor("in", exact=True).save("a.epi")
    (here / "out/sub").symlink_to(here / "elsewhere")
    assert "leads outside" in called("reconstruct", "a.epi", "-o", "out").stderr
    assert not os.listdir("elsewhere")


def test_it_says_when_nothing_was_gained_and_when_the_disk_grew(here):
    Image.fromarray(noise(40, 40, 3)).save("noise.png")
    done = called("factor", "noise.png", "-o", "a.epi", "--exact")
    assert "1.00x" in done.stdout
    assert "stored as it is" in done.stderr
    assert "larger on disk" in done.stderr


def test_progress_shows_on_a_terminal_only(here):
    assert called("factor", "in.png", "-o", "a.epi").stderr == ""
    reader, terminal = pty.openpty()
    line = [sys.executable, "-m", "gpu_epitome", "factor", "in.png", "-o", "a.epi"]
    shown = b""
    with subprocess.Popen(
        line, stdout=subprocess.DEVNULL, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    ) as child:
        os.close(terminal)
        with suppress(OSError):  # which is how a terminal ends
            while more := os.read(reader, 1 << 16):
                shown += more
    os.close(reader)
    assert child.returncode == 0 and b"factoring" in shown


def test_doctor_reports_as_json_and_fails_for_a_missing_named_back_end(monkeypatch):
    monkeypatch.setattr(doctor, "all_jobs", lambda: {"copies": all_jobs()["copies"]})  # test_device.py runs them all
    (report,) = ok("doctor", "--backend", "cpu")["backends"]
    assert report["problem"] is None
    assert report["kernels"] and all(kernel["seconds"] > 0 for kernel in report["kernels"])
    assert called("doctor", "--backend", "cuda", "--device", 99).returncode == 1


def test_help_loads_no_heavy_library():
    script = "import sys, gpu_epitome.cli.commands; sys.exit('numpy' in sys.modules or 'PIL' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_result_without_its_hidden_colour_is_not_called_exact(here):
    Image.fromarray(sprite(16)).save("sprite.png")
    done = called("factor", "sprite.png", "-o", "a.epi", "--exact", "--drop-hidden")
    assert done.stdout.splitlines()[0].endswith("no error in what shows")
