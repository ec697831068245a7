"""Adding images to a factoring harms neither the old ones nor each other."""

import json

import numpy as np
import pytest
from PIL import Image
from samples import called, photo, psnr

import gpu_epitome as ge


def pattern(seed):
    """It repeats, but not exactly, so `auto` adds it to the page."""
    random = np.random.default_rng(seed)
    return np.tile(random.integers(0, 250, (16, 16), np.uint8), (8, 8)) + random.integers(0, 3, (128, 128), np.uint8)


@pytest.mark.parametrize("both_grow", [True, False])
def test_images_of_two_kinds_draw_on_one_page(both_grow):
    old = photo("camera", 64, 64)
    before = ge.factor(old, psnr=30, effort="fast", compact=False)
    sources = [pattern(0), np.dstack([pattern(1) if both_grow else old] * 3)]
    after = ge.load(ge.factor(sources, epitome=before, psnr=30, effort="fast", compact=False).to_bytes())
    kept, *added = (after.reconstruct(image=n) for n in range(3))
    assert np.array_equal(kept, before.reconstruct()) and min(map(psnr, sources, added)) >= 30
    assert len(after.pages) == 1 + both_grow and after.pages[0].size > before.pages[0].size


@pytest.mark.parametrize(
    ("first", "then"),
    [({"compact": False}, {}), ({}, {"compact": False}), ({"compact": True, "alpha_cutoff": 0.7}, {"compact": True})],
)
def test_a_lossless_image_keeps_its_mips(first, then):
    pixels = np.dstack([photo(height=32, width=32), pattern(0)[:32, :32]])
    before = ge.factor(pixels, exact=True, mipmaps=True, **first)
    after = ge.factor(pixels[::-1], epitome=before, exact=True, mipmaps=True, **then)
    for mip in range(5):
        assert np.array_equal(after.reconstruct(image=0, mip=mip), before.reconstruct(mip=mip))


def test_the_originals_of_old_and_new_images_can_still_be_measured(tmp_path):
    for name in ("coffee", "astronaut"):
        Image.fromarray(photo(name)).save(tmp_path / f"{name}.png")
    before = ge.factor(tmp_path / "coffee.png", max_side=50, effort="instant")
    ge.factor(tmp_path / "astronaut.png", epitome=before, effort="instant").save(tmp_path / "a.epi")
    done = called("info", "a.epi", "--original", "coffee.png", "--original", "astronaut.png", "--json", cwd=tmp_path)
    assert [image["ssim"] > 0.9 for image in json.loads(done.stdout)["images"]] == [True, True]
