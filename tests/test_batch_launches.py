"""Small images share launches, and nothing else."""

import os
import zlib
from dataclasses import replace

import in_process
import numpy as np
import pytest
from PIL import Image
from samples import factor_on, in_mode, noise, photo, psnr, sprite

import gpu_epitome as ge
from gpu_epitome.batches import work
from gpu_epitome.batches.index import read_index
from gpu_epitome.container.payloads import deflate_if_it_pays
from gpu_epitome.encoder import separate
from gpu_epitome.encoder.separate import factor_separately
from gpu_epitome.errors import DeviceMemoryError
from gpu_epitome.factoring.epi import to_bytes
from gpu_epitome.images.collect import collect
from gpu_epitome.images.picture import Picture
from gpu_epitome.options import Options

INSTANT = {"effort": "instant", "psnr": 40}


def pictures(images):
    return [Picture(np.atleast_3d(pixels), "a", "a") for pixels in images]


def photographs():
    """Of many sizes, and so unlike that they need different steps and numbers of searches."""
    sky, flat = photo("astronaut", 70, 130, 0, 280), np.full((40, 50, 3), (9, 77, 200), np.uint8)
    return [photo(), sky, photo("chelsea", 131, 99), flat, photo(height=33, width=65, top=0), photo("rocket", 150, 170)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    in_process.without_dask(monkeypatch)
    monkeypatch.setattr(in_process.Dispatcher, "bundle_size", 99)
    monkeypatch.chdir(tmp_path)
    os.mkdir("in")
    for n, pixels in enumerate(photographs()[:3]):
        Image.fromarray(pixels).save(f"in/{n}.png")
    return tmp_path


def of_other_kinds():
    deep = in_mode(np.dstack([photo(), np.full((96, 128), 255, np.uint8)]), 3, 16)
    return [photo(), sprite(), photo()[..., [1, 1, 1]].copy(), deep, sprite(70), deep // 3, photo(top=0)]


@pytest.mark.parametrize(
    ("made", "options"), [(photographs, {}), (of_other_kinds, {}), (photographs, {"max_error": 7, "mipmaps": True})]
)
def test_each_image_gets_the_bytes_that_it_gets_alone(cpu, made, options):
    images = made()
    together = factor_separately(cpu, pictures(images), Options(**INSTANT | options))
    for pixels, contents in zip(images, together, strict=True):
        assert to_bytes(contents) == to_bytes(factor_on(cpu, pixels, **INSTANT | options))


def test_more_images_take_no_more_launches_or_waits(cpu):
    cpu.launch_budget, counts = np.inf, []
    for copies in (1, 4):
        cpu.counters = type(cpu.counters)()
        factor_separately(cpu, pictures(photographs() * copies), Options(**INSTANT))
        counts.append((cpu.counters.launches.total(), cpu.counters.uploads, cpu.counters.waits))
    assert counts[0] == counts[1] and counts[0][2] < 40


def test_a_result_that_decodes_wrongly_is_not_given(cpu, monkeypatch):
    def with_one_missing(untouched, coded):
        seen.append(untouched)
        return untouched if len(seen) == 1 else with_residuals(untouched, coded)

    with_residuals, seen = separate.with_residuals, []
    monkeypatch.setattr(separate, "with_residuals", with_one_missing)
    with pytest.raises(ge.EpitomeError, match="failed its own check"):
        factor_separately(cpu, pictures(photographs()[:3]), Options(**INSTANT))


def test_a_bundle_goes_on_past_a_bad_file_and_writes_what_factor_does(folder, monkeypatch):
    Image.fromarray(noise(8, 8, 3)).save("in/noise.png")
    Image.fromarray(photo()).save("in/frames.tif", save_all=True, append_images=[Image.fromarray(photo(top=0))])
    (folder / "in/broken.png").write_bytes((folder / "in/0.png").read_bytes()[:99])
    alone, factor_pictures = [], work.factor_pictures
    monkeypatch.setattr(work, "factor_pictures", lambda *all: alone.append(all[1][0].name) or factor_pictures(*all))
    result = ge.batch("in", "out", **INSTANT)
    assert (result.written, len(result.failures), sorted(alone)) == (5, 1, ["frames-0000", "noise"])
    for name in ("0.png", "1.png", "2.png", "noise.png", "frames.tif"):
        expected = ge.factor(f"in/{name}", backend="cpu", **INSTANT).to_bytes()
        assert (folder / "out" / name).with_suffix(".epi").read_bytes() == expected
    assert psnr(photo(), ge.load("out/0.epi").reconstruct()) >= 40


def test_a_device_with_no_room_for_shared_launches_takes_the_images_in_turn(folder, monkeypatch):
    def no_room(*_):
        raise DeviceMemoryError("no room")

    ge.batch("in", "shared", **INSTANT)
    monkeypatch.setattr(work, "factor_separately", no_room)
    ge.batch("in", "alone", **INSTANT)
    shared, alone = (
        [replace(e, seconds=0) for e in read_index(folder / name).values()] for name in ("shared", "alone")
    )
    assert shared == alone and len(alone) == 3


def test_an_epitome_is_loaded_once_until_it_changes(folder, monkeypatch):
    loads, load = [], work.load_factoring
    monkeypatch.setattr(work, "load_factoring", lambda *path, **more: loads.append(path) or load(*path, **more))
    for count, top in enumerate((0, 200), 1):
        ge.factor(photo(height=32, width=32, top=top), effort="fast").save("old.epi")
        assert (ge.batch("in", "out", epitome="old.epi", effort="fast", psnr=24).written, len(loads)) == (3, count)


def test_a_map_is_deflated_only_if_that_pays():
    dense, sparse = bytes(3000) + noise(99_000).tobytes(), (noise(99_000) // 250).tobytes()
    for data, is_stored in ((dense, True), (sparse, False)):
        packed = deflate_if_it_pays(data)
        assert zlib.decompress(packed) == data and (len(packed) > len(data)) == is_stored
    assert zlib.decompress(deflate_if_it_pays(bytes(4))) == bytes(4)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_an_image_that_is_copied_in_bands_keeps_its_samples(channels):
    pixels = noise(301, 500, channels)
    (picture,) = collect(Image.fromarray(pixels.squeeze()), pixels.size)
    np.testing.assert_array_equal(picture.pixels, pixels)
