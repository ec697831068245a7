import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import factor_on, in_mode, noise, photo, psnr, sprite, tiling

import gpu_epitome as ge
from gpu_epitome.methods.cherigui.grow import PatchGrid
from gpu_epitome.methods.cherigui.match_lists import ShiftSearch
from gpu_epitome.search.canvas import Canvas
from gpu_epitome.search.group import Group, Member
from gpu_epitome.search.tiles import Tiles


def cherigui(source, param=(), **options):
    """Few rounds, but the paper's search."""
    defaults = {"method": "cherigui", "effort": "fast", "backend": "cpu", "threads": 1}
    return ge.factor(source, param={"slide": False, **dict(param)}, **defaults | options)


def small():
    return photo(height=48, width=64)


def search_of(device, pixels, steps=1, section=1024):
    group = Group(device, (Member(device.upload(pixels)),), pixels.shape[2], False)
    return ShiftSearch(Tiles(group, 8, 0), Canvas(group, 8, group.colours, False, False), steps, section)


def test_a_tiling_shrinks_to_about_one_period_on_every_back_end(device):
    contents = factor_on(device, tiling(13, 48, 48), psnr=60, method="cherigui", effort="fast")
    assert contents.images[0].info.rms == 0
    assert contents.atlases[0].pages.size <= 3 * 28**2


def test_lists_are_the_best_of_an_exhaustive_search(cpu):
    pixels = photo(height=32, width=40)
    found = search_of(cpu, pixels).find(np.array([7]), 5)
    windows = np.lib.stride_tricks.sliding_window_view(pixels.astype(int), (8, 8, 3))
    assert found.errors.tolist() == sorted(((windows - pixels[8:16, 16:24]) ** 2).sum(axis=(2, 3, 4, 5)).ravel())[:5]


@pytest.mark.parametrize("depth", [8, 16])
def test_lists_are_the_best_of_the_interpolated_image_in_the_kept_texels(cpu, depth):
    pixels, kept = in_mode(noise(32, 40, 4), 3, depth), np.zeros((32, 40), bool)
    kept[4:28, :12] = kept[20:, 8:36] = True
    found, errors = search_of(cpu, pixels, steps=4).find(np.array([7]), 5, kept), {}
    for y, x, down, right in np.ndindex(25, 33, 4, 4):
        if kept[y : y + 8 + (down > 0), x : x + 8 + (right > 0)].sum() == (8 + (down > 0)) * (8 + (right > 0)):
            taps = [(j, i, (4 - down, down)[j] * (4 - right, right)[i]) for j, i in np.ndindex(2, 2)]
            total = sum(weight * pixels[y + j :, x + i :][:8, :8].astype(int) for j, i, weight in taps if weight)
            errors[4 * x + right, 4 * y + down] = (((total + 8) // 16 - pixels[8:16, 16:24]) ** 2).sum()
    best_of_each_texel = {(x // 4, y // 4): (x, y) for x, y in sorted(errors, key=errors.get, reverse=True)}
    wanted = sorted(best_of_each_texel.values(), key=errors.get)[:5]
    wanted = [(x, y) for x, y in wanted if x % 4 or y % 4]
    wanted += sorted(((x, y) for x, y in errors if not x % 4 and not y % 4), key=errors.get)[:5]
    assert ((found.centres - 3.5 * 256) / 64).tolist() == list(map(list, wanted))
    assert found.errors == pytest.approx([errors[place] / 4 ** (depth - 8) for place in wanted], rel=1e-3)


def test_a_large_canvas_is_searched_in_sections(cpu):
    found = search_of(cpu, tiling(9, 64, 512), section=128).find(np.array([0, 63]), 4)
    assert not found.errors.any()
    assert (found.centres[:, 0] // 256 // 128).tolist() == [0] * 4 + [3] * 4


def test_clusters_keep_to_their_radius(cpu):
    pixels = photo()
    leaders, distances = search_of(cpu, pixels).clusters(60.0)
    blocks = pixels.reshape(12, 8, 16, 8, 3).swapaxes(1, 2).reshape(192, -1).astype(float)
    assert np.allclose(distances, np.linalg.norm(blocks - blocks[leaders], axis=1), atol=0.01)
    assert distances.max() <= 60 and (leaders[leaders] == leaders).all()
    assert len(set(leaders)) < 180


@given(st.integers(0, 999), st.integers(1, 4), st.booleans())
def test_growth_gives_every_block_one_of_its_own_matches(seed, side, inferred):
    random, patches = np.random.default_rng(seed), PatchGrid(9, 11, side)
    corners = random.integers(0, (11 - side, 9 - side), (90, 2))
    numbers = np.sort(patches.numbers(np.hstack([corners, side + random.integers(0, 2, (90, 2))])))
    blocks = random.permutation(90) % 30
    first = patches.grow(numbers, blocks, random.normal(50, 40, 90), 31, 3.0, inferred)
    assert first[30] == -1 and set(enumerate(first[:30])) <= set(zip(blocks, numbers))
    assert patches.within(patches.cells(first[:30]))[first[:30]].all()


@pytest.mark.parametrize(("inferred", "chosen"), [(True, 0), (False, 5)])
def test_inferred_blocks_count_for_the_patch_that_completes_them(inferred, chosen):
    """Block 0 lies in two patches. The wide one also holds block 1's only match; the other gains a little more."""
    patches = PatchGrid(2, 9, 1)
    numbers = patches.numbers(np.array([[0, 0, 2, 1], [1, 0, 1, 1], [5, 0, 1, 1]]))
    first = patches.grow(numbers, np.array([0, 1, 0]), np.array([10, 5, 11]), 2, 0.0, inferred)
    assert patches.rectangles(first)[0, 0] == chosen


def test_finer_steps_find_a_period_that_is_not_whole():
    y, x = np.indices((128, 128)) * 2 * np.pi / 32.25
    ripples = np.rint(128 + 60 * np.sin(2 * x + np.sin(y)) + 60 * np.sin(3 * y + np.cos(x))).astype(np.uint8)
    whole, slid, searched = (cherigui(ripples, param, psnr=42) for param in ({"accuracy": "whole"}, {"slide": 1}, {}))
    assert min(slid.saving, searched.saving) > 1.2 * whole.saving


@pytest.mark.parametrize(("effort", "slide"), [("fast", True), ("normal", False)])
def test_only_the_fast_effort_slides(effort, slide):
    left, chosen, other = (
        cherigui(small(), {"slide": value}, tolerance=12, block=8, effort=effort).reconstruct()
        for value in ("auto", slide, not slide)
    )
    assert np.array_equal(left, chosen) and not np.array_equal(left, other)


@pytest.mark.parametrize(("channels", "depth"), [(1, 8), (2, 16), (3, 16), (4, 8)])
def test_psnr_holds_in_every_mode(channels, depth):
    source = in_mode(sprite(56), channels, depth)
    result = cherigui(source, psnr=28)
    assert psnr(source, result.reconstruct()) >= 28
    assert channels % 2 or result.saving > 1.3


@pytest.mark.parametrize(
    "param", [{}, {"slide": 1}, {"inferred": 0, "refine": 0}, {"cluster": 0, "lambda": 0, "accuracy": "half"}]
)
def test_a_tolerance_bounds_every_block(param):
    source = photo(height=45, width=65)
    result = cherigui(source, tolerance=12, block=5, param=param)
    squares = (result.reconstruct() - source.astype(float)) ** 2
    assert 6 < np.sqrt(squares.reshape(9, 5, 13, 5, 3).mean(axis=(1, 3, 4))).max() <= 12
    assert result.saving > 1.3


def test_guards_hold():
    source, mask = photo(height=64, width=80), np.zeros((64, 80), np.uint8)
    mask[20:30, 50:70] = 1
    result = cherigui(source, psnr=24, max_error=40, protect=mask)
    misses = abs(result.reconstruct() - source.astype(int))
    assert misses.max() <= 40 and not misses[mask > 0].any() and result.saving > 1.2


def test_a_budget_is_used_and_kept():
    result = cherigui(small(), bpp=8)
    assert 0.75 * 48 * 64 < result.memory_bytes <= 48 * 64
    with pytest.raises(ge.TargetError, match="nearest"):
        cherigui(small()[:24, :24], bpp=0.01)


def test_a_collection_shares_its_charts_and_pages_can_be_compressed():
    source = noise(70, 70, 3)
    assert cherigui([source, source[3:, 5:], source[:60]], psnr=50).saving > 2
    assert cherigui(photo(height=64, width=80), psnr=24, texture="bc1").saving > 7


def test_the_block_size_follows_the_input():
    rough, flat = small(), np.full((128, 128), 9, np.uint8)
    assert cherigui(rough, psnr=35, effort="normal").saving > cherigui(rough, psnr=35, block=8, effort="normal").saving
    assert cherigui(flat, effort="normal").saving > cherigui(flat, block=8).saving


@pytest.mark.parametrize(("shape", "block"), [((1, 1), None), ((3, 50), 2), ((70, 9), 64), ((40, 41), 17)])
def test_any_size(shape, block):
    source = sprite()[13:, 20:][: shape[0], : shape[1]]  # with alpha, so that test_match.py's kernels serve
    assert psnr(source, cherigui(source, psnr=25, block=block).reconstruct()) >= 25
