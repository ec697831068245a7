"""With `exact`, a copy of an image adds next to nothing, even if its content repeats nowhere else."""

import numpy as np
import pytest
import spec_decoder
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import in_mode, noise, photo, tiling

import gpu_epitome as ge


def turned(pixels, orientation):
    return np.rot90(pixels[::-1] if orientation > 3 else pixels, orientation)


def exactly(collection, **options):
    """The factoring, once its file has given every sample back."""
    factoring = ge.factor(list(map(np.ascontiguousarray, collection)), exact=True, **options)
    loaded = ge.load(factoring.to_bytes())
    for index, pixels in enumerate(collection):
        np.testing.assert_array_equal(loaded.reconstruct(image=index), pixels, strict=True)
    return factoring


@pytest.mark.parametrize("pixels", [noise(37, 41, 3), tiling(13, 90, 70)], ids=["stored", "factored"])
@pytest.mark.parametrize("compact", [False, True])
def test_twins_add_nothing(pixels, compact):
    assert exactly([pixels] * 3, compact=compact).memory_bytes == exactly([pixels], compact=compact).memory_bytes


@pytest.mark.parametrize("orientation", range(8))
@pytest.mark.parametrize(("channels", "depth"), [(1, 8), (3, 8), (4, 16)])
def test_a_turned_crop_adds_under_a_per_cent_in_either_order(orientation, channels, depth):
    pixels = in_mode(noise(131, 157, 4), channels, depth)
    pair = [pixels, turned(pixels[7:-12, 13:-4], orientation)]
    assert exactly(pair[:: (-1) ** orientation]).memory_bytes < 1.01 * pixels.nbytes


@pytest.mark.parametrize(("x", "y", "most"), [(3, 5, 1.01), (61, 37, 1.04)])
def test_a_shifted_view_adds_little_but_what_is_new_in_it(x, y, most):
    scene, stranger = photo("coffee", 260, 320, 0, 0), noise(50, 61, 3)
    views = [turned(scene[y:, x:][:203, :251], 5), stranger, scene[:203, :251]]
    seen = 3 * (2 * 203 * 251 - (203 - y) * (251 - x))
    assert exactly(views).memory_bytes < most * seen + stranger.nbytes


BESIDE_ITSELF = {
    "mirrored": lambda half: np.hstack([half, half[:, ::-1]]),
    "upside down, below": lambda half: np.vstack([half, half[::-1]]),
    "mirrored about a column": lambda half: np.hstack([half, half[:, -2::-1]]),
    "half turned": lambda half: np.hstack([half, half[::-1, ::-1]]),
    "partly mirrored, before": lambda half: np.hstack([half[:, 100::-1], half]),
    "in a kaleidoscope": lambda half: np.pad(half, [(0, 131), (0, 157), (0, 0)], "symmetric"),
}


@pytest.mark.parametrize("how", BESIDE_ITSELF)
def test_noise_beside_a_copy_of_itself_is_stored_about_once(how):
    half, stranger = noise(131, 157, 3), noise(50, 61, 3, seed=1)
    assert exactly([BESIDE_ITSELF[how](half)]).memory_bytes < 1.06 * half.nbytes
    assert exactly([stranger, BESIDE_ITSELF[how](half)]).memory_bytes < 1.06 * half.nbytes + stranger.nbytes


def test_a_sheet_larger_than_a_page_is_cut_up():
    pixels = noise(300, 470, 3)
    edited = pixels[::-1].copy()
    edited[100:160, 200:290] ^= 1
    factoring = exactly([pixels, edited], page_size=256, compact=False)
    assert len(factoring.pages) > 1 and max(factoring.pages[0].shape) <= 256
    assert factoring.memory_bytes < 1.4 * pixels.nbytes


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from(["grey", "grey in colour", "alpha"]), st.sampled_from([None, None, 3, 8]))
def test_any_family_is_as_the_format_describes_it(seed, kind, block):
    random, scene = np.random.default_rng(seed), noise(60, 60, 4, seed=seed)
    scene = {"grey": scene[..., 0], "grey in colour": scene[..., [0, 0, 0, 3]], "alpha": scene}[kind]
    views = [scene[top:-bottom, left:-right] for top, bottom, left, right in random.integers(1, 20, (3, 4))]
    views = [turned(view, random.integers(8)) for view in views]
    views += [views[0], np.roll(views[1], 5, axis=1)]
    factoring = exactly(views, block=block, mipmaps=bool(seed % 2), compact=False)
    data = factoring.to_bytes()
    assert data[8] == (3 if seed % 2 else 1)
    for pixels, decoded in zip(views, spec_decoder.decode(data).values(), strict=True):
        np.testing.assert_array_equal(decoded, np.atleast_3d(pixels))


def test_twins_keep_their_progressive_levels():
    pixels = tiling(13, 64, 64)
    for compact in (True, False):
        assert exactly([pixels, pixels], progressive=[20], effort="fast", compact=compact).levels == 2
