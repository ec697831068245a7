"""Large inputs in parts, collections, and adding to an epitome. The limits are shrunk, so that small images count."""

import pickle

import numpy as np
import pytest
from PIL import Image
from samples import DIRECT, called, in_both_forms, noise, photo, psnr, sprite

import gpu_epitome as ge
from gpu_epitome.device.cpu import CpuDevice
from gpu_epitome.encoder.pipeline import factor_pictures
from gpu_epitome.factoring.epi import to_bytes
from gpu_epitome.images.picture import Picture
from gpu_epitome.methods.auto import tuning
from gpu_epitome.options import Options


def shrink(monkeypatch):
    for name, value in {"FLAT_PIXELS": 0, "PART_SIDE": 128, "WINDOW_SIDE": 64, "SAMPLE_PIXELS": 1 << 15}.items():
        monkeypatch.setattr(tuning, name, value)


@pytest.fixture
def in_parts(monkeypatch):
    shrink(monkeypatch)


def test_parts_lose_little_against_a_flat_search(monkeypatch):
    pixels = photo("hubble_deep_field", 640, 640, 0, 0)
    flat = ge.factor(pixels, psnr=30, **DIRECT)
    shrink(monkeypatch)
    monkeypatch.setattr(tuning, "SAMPLE_PIXELS", 1 << 17)
    parted = ge.factor(pixels, psnr=30, **DIRECT)
    assert 30 <= psnr(pixels, parted.reconstruct()) <= 30.3
    assert parted.to_bytes() != flat.to_bytes()
    assert parted.saving > 0.9 * flat.saving


@pytest.mark.usefixtures("in_parts")
class TestInParts:
    def test_each_image_of_a_mixed_collection_meets_the_target(self):
        images = [photo("coffee", 200, 150), photo("astronaut", 90, 300) // 4, photo("coffee", 1, 1), noise(40, 33, 3)]
        factoring = ge.factor(images, psnr=33, **DIRECT)
        assert min(psnr(image, factoring.reconstruct(image=n)) for n, image in enumerate(images)) >= 33
        assert factoring.saving > 4

    def test_guards_hold_through_verbatim_blocks(self):
        pixels, mask = sprite(200), np.zeros((200, 200), bool)
        mask[120:140, 110:150] = True
        factoring = ge.factor(pixels, psnr=28, protect=mask, **DIRECT)
        assert (factoring.transforms().verbatim >= 0).any()
        np.testing.assert_array_equal(factoring.reconstruct()[mask], pixels[mask])

    @pytest.mark.parametrize("texture", ["raw", "bc1"])
    def test_a_budget_is_used(self, texture):
        factoring = ge.factor(photo(height=256, width=256), bpp=1, texture=texture, progressive=[20], **DIRECT)
        assert 0.95 * 8192 <= factoring.memory_bytes <= 8192
        assert factoring.levels == 2

    def test_a_material_keeps_one_geometry(self):
        layers = {"color": photo(height=200, width=200), "height": photo(height=200, width=200)[..., 1]}
        factoring = ge.factor(layer=layers, psnr=30, **DIRECT)
        assert factoring.psnr >= 30
        np.testing.assert_array_equal(*(factoring.transforms(image=name).affine for name in layers))

    def test_repeats_far_apart_are_stored_once(self):
        """No part holds two of the stamps, and each has its own grain, so hashing cannot find them."""

        def stamped(seeds):
            pixels = np.full((512, 512), 90, np.uint8)
            for n, seed in enumerate(seeds):
                x, y = n % 4 * 128 + 32 + n % 3, n // 4 * 128 + 32 + n % 5
                pixels[y : y + 56, x : x + 56] = (
                    photo("gravel", 56, 56, 28 * seed, 25 * seed) + noise(56, 56, seed=99 + n) // 128
                )
            return ge.factor(pixels, psnr=40, compact=False).memory_bytes

        assert stamped([0] * 16) < 0.6 * stamped(range(16))

    def test_the_result_does_not_depend_on_where_the_parts_run(self, cpu):
        def elsewhere(work, jobs):
            copies = [pickle.loads(pickle.dumps((work, job))) for job in jobs]
            return iter([work(CpuDevice(threads=1), job) for work, job in copies[::-1]][::-1])

        options = Options(psnr=32, **DIRECT)
        arguments = cpu, [Picture(photo(height=200, width=300), "a")], [None], options, lambda *_: None
        assert to_bytes(*factor_pictures(*arguments)) == to_bytes(*factor_pictures(*arguments, runner=elsewhere))

    def test_no_buffer_grows_much_faster_than_the_source(self, cpu, monkeypatch):
        sizes, allocate = [], cpu._allocate
        monkeypatch.setattr(cpu, "_allocate", lambda *a, **k: sizes.append(allocate(*a, **k)) or sizes[-1])
        cpu.memory, pixels = 1 << 20, np.tile(photo("camera", 256, 256), (3, 3))[..., None]
        factor_pictures(cpu, [Picture(pixels, "a")], [None], Options(psnr=28, **DIRECT), lambda *_: None)
        assert max(buffer.nbytes for buffer in sizes) < 6 * pixels.size  # a flat search's guides take 16 bytes a pixel


def views(count, side=128):
    """A camera that pans over a busy scene while the light fades."""
    scene = photo("gravel", side + 2 * count, side + 2 * count).astype(float)
    return [(scene[n : n + side, 2 * n :][:, :side] * (1 - 0.02 * n) + 3).astype(np.uint8) for n in range(count)]


@pytest.mark.parametrize("compact", [True, False])
def test_views_of_one_scene_share_it_whatever_the_exposure(compact):
    frames = views(6, 96)
    joint = ge.factor(frames, psnr=38, compact=compact)
    assert min(psnr(frame, joint.reconstruct(image=n)) for n, frame in enumerate(frames)) >= 38
    assert joint.memory_bytes < 0.5 * 6 * ge.factor(frames[3], psnr=38, compact=compact).memory_bytes


def test_reading_one_image_decodes_no_other():
    factoring = ge.load(ge.factor(views(3), psnr=32, **DIRECT).to_bytes(), backend="cpu")
    factoring.reconstruct(image=1, region=(0, 0, 32, 32))
    assert factoring._device.counters.items["reconstruct"] == 1


@in_both_forms
@pytest.mark.parametrize("options", [{}, {"texture": "bc1", "psnr": 28}, {"mipmaps": True}, {"max_error": 12}])
def test_added_images_leave_the_earlier_ones_as_they_were(options, way, tmp_path):
    images = [photo("coffee", 128, 160, 60 * n, 100 * n) for n in range(3)]
    options = {"psnr": 32, "compact": True} | way | options
    steps = [ge.factor(images[0], **options)]
    for image in images[1:]:
        steps.append(ge.factor(image, epitome=steps[-1], **options))
    steps[-1].export(tmp_path)
    for last in (steps[-1], ge.load(steps[-1].to_bytes()), ge.load(tmp_path)):
        assert [image.name for image in last.images] == ["image", "image-0000", "image-0001"]
        assert last.memory_bytes == steps[-1].memory_bytes
        for n, (image, step) in enumerate(zip(images, steps)):
            np.testing.assert_array_equal(last.reconstruct(image=n), step.reconstruct(image=n))
            assert psnr(image, last.reconstruct(image=n)) >= options["psnr"]
        if way is DIRECT:
            assert len(last.pages) == len(list(tmp_path.glob("epitome-*"))) == 1
            assert all((last.transforms(image=n).page == 0).all() for n in range(3))


def test_what_the_epitome_holds_already_adds_no_texels():
    first = ge.factor(photo(height=160, width=160), psnr=34, compact=False)
    second = ge.factor(photo(height=160, width=160)[::-1].copy(), psnr=32, compact=False, epitome=first)
    np.testing.assert_array_equal(second.pages[0], first.pages[0])


def test_an_image_of_another_kind_gets_its_own_pages_and_a_note():
    both = ge.factor(sprite(), psnr=32, epitome=ge.factor(photo(), psnr=32, **DIRECT), **DIRECT)
    assert len(both.pages) == 2
    assert "stands alone" in both.notes[0]
    assert psnr(sprite(), both.reconstruct(image=1)) >= 32


def test_exact_sprites_are_added_losslessly_and_share_their_texels():
    tiles = np.tile(noise(32, 32, 3), (3, 3, 1))
    first = ge.factor(tiles, exact=True)
    both = ge.factor(tiles[:64, ::-1], exact=True, epitome=first)
    np.testing.assert_array_equal(both.reconstruct(image=0), tiles)
    np.testing.assert_array_equal(both.reconstruct(image=1), tiles[:64, ::-1])
    assert both.memory_bytes < 0.85 * (first.memory_bytes + ge.factor(tiles[:64, ::-1], exact=True).memory_bytes)


def test_the_command_refuses_a_name_twice_and_its_epitome_as_output(tmp_path):
    Image.fromarray(photo()).save(tmp_path / "a.png")
    ge.factor(tmp_path / "a.png", effort="fast").save(tmp_path / "a.epi")
    twice, over = (called("factor", "a.png", "--epitome", "a.epi", "-o", o, cwd=tmp_path) for o in ("b.epi", "a.epi"))
    assert (twice.returncode, over.returncode) == (1, 2)
    assert "a.png: the epitome already holds" in twice.stderr
