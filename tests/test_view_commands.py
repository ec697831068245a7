"""`view` and `demo`, without a browser."""

import base64
import http.client
import json
import re
import signal
import subprocess
import sys
import zlib
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from PIL import Image
from samples import command, noise, photo, sprite
from typer.testing import CliRunner

import gpu_epitome as ge
from gpu_epitome.cli.commands import app
from gpu_epitome.cli.output import size


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exif = Image.Exif()
    exif[315] = "Private Person"
    Image.fromarray(noise(9, 12, 3)).save("a.jpg", exif=exif, xmp=b"<x>Private Place</x>")
    Image.fromarray(noise(5, 6)).save("b.png")
    ge.factor(["a.jpg", "b.png"], exact=True, keep_metadata=True).save("both.epi")
    return tmp_path


def invoke(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def contents(page):
    text = page.read_text("utf-8")
    blobs = [zlib.decompress(base64.b64decode(blob)) for blob in re.findall(r'id="blob-\d+">(.*)</script>', text)]
    return json.loads(re.search(r'id="data">(.*)</script>', text)[1]), blobs


def test_a_saved_page_holds_the_originals_by_name_and_no_metadata(here):
    assert b"Private" in ge.load("both.epi")._metadata(0)["exif"]
    assert invoke("view both.epi --original b.png a.jpg --save page.html").exit_code == 0
    data, blobs = contents(here / "page.html")
    assert blobs[data["originals"]["1"]["texels"]] == noise(5, 6).tobytes()
    assert not any(b"Private" in part for part in [(here / "page.html").read_bytes(), *blobs])


def paired(here, arguments, file="both.epi"):
    """The page's originals by image, and the notes."""
    result = json.loads(invoke(f"view {file} --save page.html --json --original {arguments}").stdout)
    data, blobs = contents(here / "page.html")
    return {int(index): blobs[one["texels"]] for index, one in data["originals"].items()}, result["notes"]


def test_a_folder_may_hold_other_files_and_other_forms_of_a_source(here):
    Image.fromarray(noise(5, 6, seed=1)).save("b.bmp")
    Image.fromarray(noise(2, 3)).save("b.tiff")
    (here / "damaged.png").write_text("never read")
    originals, notes = paired(here, ".")
    assert (sorted(originals), originals[1]) == ([0, 1], noise(5, 6).tobytes())
    assert notes == ["left out, since no image has the name: damaged.png"]


def test_a_stranger_of_another_size_does_not_stand_in_for_a_missing_source(here):
    (here / "a.jpg").unlink()
    Image.fromarray(noise(2, 3)).save("c.png")
    originals, notes = paired(here, ".")
    assert (list(originals), notes) == ([1], ["left out, since no image has the name: c.png"])


@pytest.mark.parametrize("arguments", ["a.jpg renamed.png", "."])
def test_pairing_by_order_is_told(here, arguments):
    (here / "b.png").rename("renamed.png")
    originals, notes = paired(here, arguments)
    assert originals[1] == noise(5, 6).tobytes()
    assert notes == ["names do not match, so the order is used: renamed.png for 'b'"]


def test_a_file_with_the_right_name_and_other_pixels_is_told(here):
    Image.fromarray(noise(5, 6, seed=1)).save("b.png")
    (note,) = paired(here, "b.png")[1]
    assert re.match(r"b.png does not look like the source of 'b': against it the image has \d+\.\d dB", note)


def test_folders_frames_and_lossy_images_with_alpha_find_their_sources_without_a_note(here):
    sources = {"x/one.png": sprite(32), "y/one.png": sprite(32)[::-1], "y/two.png": noise(4, 4)}
    for name, pixels in sources.items():
        (path := here / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(path)
    Image.fromarray(noise(3, 3)).save("in/z.tiff", save_all=True, append_images=[Image.fromarray(noise(2, 2))])
    factoring = ge.factor("in", psnr=25, effort="instant")
    factoring.save("in.epi")
    names = [image.name for image in factoring.images]
    originals, notes = paired(here, "in", "in.epi")
    assert (len(originals), notes) == (5, [])
    assert originals[names.index("z-0001")] == noise(2, 2).tobytes()
    (here / "in/y/two.png").rename("two.png")
    expected = {names.index(name[:-4]): sources[name].tobytes() for name in ("y/one.png", "y/two.png")}
    assert paired(here, "in/y/one.png two.png", "in.epi") == (expected, [])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ("a.jpg --save page.html", ge.OptionError, "put --original before it"),
        ("--save both.epi", ge.OptionError, "would replace an input"),
        ("--original a.jpg --save a.jpg", ge.OptionError, "would replace an input"),
        ("--original c.png --save page.html", ge.InputError, "has no image called 'c'"),
        ("--original c.png b.png --save page.html", ge.InputError, "c.png: it is 3x2, but a is 12x9"),
    ],
)
def test_view_refuses(here, arguments, error, message):
    Image.fromarray(noise(2, 3)).save("c.png")
    with pytest.raises(error, match=message):
        invoke(f"view both.epi {arguments}")
    assert not (here / "page.html").exists()


def test_view_serves_its_page_alone_on_loopback_until_it_is_stopped(here):
    invoke("view both.epi --save page.html")
    line = [sys.executable, "-m", "gpu_epitome", "view", "both.epi", "--no-open", "--json"]
    heed_ctrl_c = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}  # a background job ignores it
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **heed_ctrl_c) as server:
        try:
            url = urlsplit(json.loads(server.stdout.readline())["url"])
            assert url.hostname == "127.0.0.1"

            def get(path, **headers):
                connection = http.client.HTTPConnection(url.hostname, url.port, timeout=20)
                connection.request("GET", path, headers=headers)
                response = connection.getresponse()
                return response.status, response.read()

            assert get("/") == (200, (here / "page.html").read_bytes())
            assert get("/both.epi")[0] == 404
            assert get("/", Host="elsewhere.invalid")[0] == 403
            with pytest.raises(ge.OutputError, match=f"cannot listen on port {url.port}"):
                invoke(f"view both.epi --no-open --port {url.port}")
        finally:
            server.send_signal(signal.SIGINT)
        assert (server.wait(20), server.stderr.read()) == (0, b"")


def test_the_demo_writes_its_page_and_exits(tmp_path):
    done = command("demo", "--no-open", "--json", cwd=tmp_path)
    result = json.loads(done.stdout)
    assert result["saving"] > 5
    data, _ = contents(tmp_path / result["output"])
    (level,) = data["levels"]
    assert len(data["originals"]) == len(level["images"]) == 8
    assert min(image["from_entries"] for image in level["images"]) > 0.9
    assert level["shared_bytes"] > level["residual_bytes"] / 2  # the epitome does much of the work


@pytest.mark.parametrize("name", ["views.epi", "runs.epi", "added.epi"])
def test_the_summary_counts_a_shared_page_as_a_page_and_not_as_residual(name):
    file = str(Path(__file__).parent / "frozen" / "0.3" / name)
    result = json.loads(CliRunner().invoke(app, ["info", file, "--json"]).stdout)
    pages, residual = result["page_bytes"] + result["shared_bytes"], result["residual_bytes"]
    entries = result["memory_bytes"] - pages - residual
    assert pages > entries > 0 and residual > 0
    line = f"shared pages {size(pages)}, map {size(entries)}, residual {size(residual)};"
    assert line in CliRunner().invoke(app, ["info", file]).stdout


def test_originals_are_shrunk_as_the_images_were(tmp_path):
    Image.fromarray(photo()).save(source := tmp_path / "a.png")
    ge.factor(source, exact=True, max_side=32).save(file := tmp_path / "a.epi")
    for line in (["view", file, "--save", tmp_path / "a.html"], ["info", file]):
        done = CliRunner().invoke(app, [*map(str, line), "--original", str(source)], catch_exceptions=False)
        assert "no error in what was read" in done.output and "does not look like" not in done.output
    assert "SSIM 1.0000" in done.output
