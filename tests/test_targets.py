"""Targets that cannot be met, and guards that meet other options."""

import numpy as np
import pytest
from samples import in_both_forms, noise, photo, psnr, tiling

import gpu_epitome as ge
from gpu_epitome.encoder.nearest import Missed, nearest_that_works

ONE = {"inputs": noise(48, 48, 3)}
COLLECTION = {"inputs": [photo("brick", 64, 64), photo(height=24, width=32)]}  # grey and colour, so two atlases
MATERIAL = {"layer": {"color": photo(height=48, width=48), "height": noise(48, 48)}}


def refusal(**options):
    with pytest.raises(ge.TargetError, match="the nearest that can is") as error:
        ge.factor(**{"effort": "fast"} | options)
    return str(error.value), float(str(error.value).split()[-1])


@in_both_forms
@pytest.mark.parametrize("mipmaps", [False, True])
@pytest.mark.parametrize(("given", "pixels"), [(ONE, 48 * 48), (COLLECTION, 64 * 64 + 24 * 32), (MATERIAL, 48 * 48)])
def test_the_budget_that_a_refusal_names_is_met(given, pixels, mipmaps, way):
    message, nearest = refusal(**given, bpp=0.05, mipmaps=mipmaps, **way)
    assert "0.05 bits per pixel cannot be met" in message
    assert 8 * ge.factor(**given, bpp=nearest, mipmaps=mipmaps, **way).memory_bytes / pixels <= nearest < 24


@pytest.mark.parametrize("given", [COLLECTION, MATERIAL])
def test_the_psnr_that_a_refusal_names_is_met_by_every_part(given):
    _, nearest = refusal(**given, psnr=70, texture="bc1")
    assert ge.factor(**given, psnr=nearest, texture="bc1", effort="fast").psnr >= nearest > 15


def test_a_refusal_says_when_levels_must_come_down_too():
    assert "with no level or layer above it" in refusal(**ONE, psnr=70, progressive=[60], texture="bc1")[0]


def test_an_estimate_that_keeps_failing_is_left_behind_and_a_hopeless_one_is_not_named():
    def attempt(figure, needed=2):
        if figure < needed:
            raise Missed("", "bpp", 1)

    assert 2 <= nearest_that_works(Missed("", "bpp", 1), attempt) < 2.05
    assert nearest_that_works(Missed("", "bpp", 1), lambda figure: attempt(figure, np.inf)) is None


@pytest.fixture
def half_hidden():
    pixels = np.dstack([tiling(8, 48, 48), np.full((48, 48), 255, np.uint8)])
    pixels[:24] = noise(24, 48, 4) * np.uint8([1, 1, 1, 0])
    return pixels


def test_a_bound_on_the_error_holds_for_hidden_colour_too(half_hidden):
    factoring = ge.factor(half_hidden, exact=True, drop_hidden=True, max_error=5)
    assert np.array_equal(factoring.reconstruct(), half_hidden)
    assert "is not dropped" in factoring.notes[-1]


def test_hidden_colour_is_dropped_except_where_it_is_protected(half_hidden):
    mask = np.indices((48, 48))[0] < 8
    expected = half_hidden.copy()
    expected[8:24] = 0
    assert np.array_equal(ge.factor(half_hidden, exact=True, drop_hidden=True, protect=mask).reconstruct(), expected)


def test_a_smooth_image_takes_no_more_in_the_compact_form():
    pixels = photo("moon", 192, 192, 60, 100)
    compact, direct = (ge.factor(pixels, psnr=43, effort="fast", compact=own) for own in (True, False))
    assert compact.memory_bytes <= direct.memory_bytes


@pytest.mark.parametrize("target", [{"bpp": 1}, {"tolerance": 30}])
def test_a_progressive_file_cannot_get_worse_as_it_loads(target):
    with pytest.raises(ge.TargetError, match=r"the target gives \d\d\.\d\d dB, and progressive must stay below"):
        ge.factor(photo(), progressive=[45], effort="fast", **target)


def test_the_nearest_budget_also_passes_the_coarser_levels():
    _, figure = refusal(inputs=photo(), bpp=0.01, progressive=[30])
    assert 30 <= ge.factor(photo(), bpp=figure, progressive=[30], effort="fast").psnr < 31.5


@pytest.mark.parametrize(("texture", "gain", "least"), [("bc4", np.uint8(1), 25), ("bc7", np.uint16(16), 50)])
def test_a_default_target_that_blocks_cannot_come_near_is_eased(texture, gain, least):
    pixels = photo(height=32, width=32) * gain
    result = ge.factor(pixels, texture=texture, effort="fast")
    figure = min(float(note.split()[-1]) for note in result.notes if "so the target is" in note)
    drawn = result.reconstruct().astype(pixels.dtype) * pixels.dtype.type(257 if pixels.itemsize > 1 else 1)
    assert least < figure <= psnr(pixels, drawn)


@pytest.mark.parametrize("side", [4, 48])
def test_what_a_small_layer_leaves_of_a_budget_goes_to_the_large(side):
    layers = {"color": photo(), "metal": np.zeros((side, side), np.uint8)}
    assert 0.95 < ge.factor(layer=layers, bpp=4, effort="fast").memory_bytes / (4 * 96 * 128 / 8) <= 1
