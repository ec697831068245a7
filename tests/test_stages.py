"""The encoder's kernels, each against NumPy."""

from functools import cache

import numpy as np
import pytest
from samples import noise, photo
from scipy import ndimage, optimize
from scipy.fft import dctn

from gpu_epitome.factoring.layout import GAIN, OFFSET, ORIENTATIONS, XX, YY, Layout, X, Y, node_squares
from gpu_epitome.methods.auto.bit_allocation import LayerNeeds, Spread, plan_layouts
from gpu_epitome.methods.auto.choose import COPY, SPLIT, Chooser
from gpu_epitome.methods.auto.layer import Layer
from gpu_epitome.methods.auto.refit import equations, refit
from gpu_epitome.methods.exact.repeats import find_repeats
from gpu_epitome.metrics.error import compare
from gpu_epitome.search.candidates import NEVER, Candidates
from gpu_epitome.search.canvas import Canvas
from gpu_epitome.search.descriptors import Patches
from gpu_epitome.search.group import Group, Member
from gpu_epitome.search.node_list import NodeList
from gpu_epitome.search.tiles import Tiles


def group_of(device, grey):
    return Group(device, (Member(device.upload(grey[..., None])),), 1, False)


def prepared(device, grey, texels, side, splits=0):
    tiles = Tiles(group_of(device, grey), side, splits)
    tiles.project(1)
    statistics = device.download(tiles.statistics)
    return tiles, statistics, tiles.page(device.upload(np.append(texels, [0] * 64), np.uint8), *texels.shape[::-1])


def coordinates(geometry, size):
    x, y, xx, xy, yx, yy = geometry
    dy, dx = np.indices((size, size)) - (size - 1) / 2
    return y + yx * dx + yy * dy, x + xx * dx + xy * dy


def patch(texels, geometry, size):
    return ndimage.map_coordinates(texels.astype(float), coordinates(geometry, size), order=1, mode="nearest")


def blocks_of(grey, size):
    return grey.reshape(-1, size, grey.shape[1] // size, size).swapaxes(1, 2).reshape(-1, size, size).astype(float)


def low_frequencies(block):
    kept = np.add.outer(np.arange(8) // 2, np.arange(8) // 2) <= 2
    return dctn(block - block.mean(), norm="ortho")[kept]


def test_search_finds_the_best_patch_and_orientation(device):
    grey, texels = photo("camera", 24, 40, 200, 200), photo("camera", 40, 40, 120, 210)
    tiles, _, page = prepared(device, grey, texels, 8)
    cells = np.indices((6, 6)).reshape(2, -1).T * 4 + 6
    probes = np.array([(x + 0.5, y + 0.5, 1, 0, 0, 1) for y in range(4) for x in range(4)])
    patches, candidates = Patches.of_page(device, page, 8, cells, probes), device.empty((15, 6, 16), np.float32)
    patches.search(patches.describe(tiles, NodeList(tiles, np.arange(15))), candidates, 0, 16)

    def described(geometry):
        pixels = patch(texels, geometry, 8)
        return low_frequencies(pixels) / np.sqrt(64 * (pixels.var() + 1.5**2))

    everything = np.array([described([*(c + p[:2]), *o.flat]) for c in cells for p in probes for o in ORIENTATIONS])
    for block, found in zip(blocks_of(grey, 8), device.download(candidates)):
        scores = abs(np.array([described(geometry) for geometry in found.T]) @ low_frequencies(block))
        assert scores[0] == pytest.approx(abs(everything @ low_frequencies(block)).max(), rel=1e-3)
        assert (np.diff(scores) <= 1e-3 * scores[0]).all()


def smooth_texture():
    blurred = ndimage.gaussian_filter(noise(48, 48).astype(float), 2)
    return np.interp(blurred, (blurred.min(), blurred.max()), (0, 255)).astype(np.uint8)


def gauss_newton_step(texels, block, geometry):
    """Regress the block on 1, the patch and its six derivatives, with the kernel's damping."""
    size, here = len(block), patch(texels, geometry, len(block)).ravel()
    slopes = np.stack([(patch(texels, geometry + 1e-5 * step, size).ravel() - here) / 1e-5 for step in np.eye(6)], 1)
    design = np.column_stack([slopes, np.ones(size**2), here - here.mean()])
    floor = size**2 * np.array([0.02] * 2 + [0.006 * size**2 / 4] * 4)
    damping = np.diag([*(0.02 * (slopes**2).sum(axis=0) + floor), 0, 0])
    gain = np.polyfit(here, block.ravel(), 1)[0]
    move = np.linalg.solve(design.T @ design + damping, design.T @ (block.ravel() - gain * here))[:6] / gain
    longest = np.array([1] * 2 + [2 / size] * 4)
    return geometry + move.clip(-longest, longest)


def test_klt_takes_gauss_newton_steps_to_the_true_warp(device):
    texels, truth = smooth_texture(), np.array([23.3, 21.6, 0.9, 0.3, -0.25, 1.05])
    block = np.rint(0.7 * patch(texels, truth, 16) + 30).astype(np.uint8)
    tiles, _, page = prepared(device, block, texels, 16)
    starts = truth + np.random.default_rng(0).uniform(-1, 1, (16, 6)) * [0.8, 0.8, 0.08, 0.08, 0.08, 0.08]

    def moved(steps):
        candidates = device.upload(starts.T[None], np.float32)
        Candidates(tiles, page, NodeList(tiles, np.arange(1)), candidates).align(steps, first_slot=1)
        return device.download(candidates)[0].T

    np.testing.assert_allclose(moved(1)[1:], [gauss_newton_step(texels, block, s) for s in starts[1:]], atol=0.005)
    np.testing.assert_allclose(moved(8), [starts[0], *[truth] * 15], atol=0.02)


def in_texels(entry):
    return np.concatenate([entry[X : Y + 1] / 256, entry[XX : YY + 1] / 2048])


def test_score_gives_the_entrys_true_error_and_near_the_best_colour_terms(device):
    grey, texels = photo("camera", 8, 32, 200, 200), smooth_texture()
    tiles, statistics, page = prepared(device, grey, texels, 8)
    spread = Spread(*[np.array([end, 0, 0]) for end in (-200, 400, 0, 0)])
    (layout,) = plan_layouts([LayerNeeds(tiles, spread, 1, statistics[0, 0, 10:])], 0, (48, 48), 1e-3, True)
    geometry = np.random.default_rng(0).uniform(
        [8, 8, -0.8, -0.8, -0.8, -0.8], [40, 40, 0.8, 0.8, 0.8, 0.8], (4, 16, 6)
    )
    nodes, candidates = NodeList(tiles, np.arange(4)), device.upload(geometry.mT, np.float32)
    entries, errors = map(device.download, Candidates(tiles, page, nodes, candidates).score(layout))
    for block, wanted, found, (plain, weighted) in zip(blocks_of(grey, 8), geometry, entries.mT, errors):
        np.testing.assert_allclose([in_texels(entry) for entry in found], wanted, atol=0.01)
        np.testing.assert_allclose(weighted, plain, rtol=1e-5)
        for entry, error in zip(found, plain):
            pixels = patch(texels, in_texels(entry), 8)
            drawn = (entry[GAIN] * (pixels - layout.pivot / 256) + entry[OFFSET]) / 256
            assert error == pytest.approx(((np.rint(drawn).clip(0, 255) - block) ** 2).sum(), rel=0.02, abs=8)
            gain = np.clip(np.polyfit(pixels.ravel(), block.ravel(), 1)[0], -1.75, 1.75)
            assert error <= 1.03 * 64 * (block - gain * pixels).var() + 16


def test_choice_is_the_cheapest_tree(device):
    tiles = prepared(device, noise(32, 32), noise(8, 8), 32, 3)[0]
    layer, sizes = Layer(tiles, 1), node_squares(32, 3)[:, 2]
    errors = np.random.default_rng(0).exponential(sizes**2.0 * (sizes + 6) * 0.6)
    errors[[1, 5, 21]] = NEVER
    layer.errors = device.upload(np.stack([errors, errors], 1)[None], np.float32)
    chooser, layer.layout = Chooser([layer], 0), Layout(32, 2, ((),) * 4)

    def cheapest(node, rd_lambda):
        split = sum(cheapest(4 * node + n, rd_lambda) for n in range(1, 5)) if node < 21 else np.inf
        return min(errors[node] + 64 * rd_lambda, rd_lambda * (64 + 8 * sizes[node] ** 2), split)

    for rd_lambda in (0.1, 0.7, 3, 300):
        chooser.decide(np.array([rd_lambda]))
        leaves, copies = (mask[0] for mask in chooser.leaves())
        cost = errors[leaves & ~copies].sum() + rd_lambda * (64 * leaves.sum() + 8 * (sizes[copies] ** 2).sum())
        assert cost == pytest.approx(cheapest(0, rd_lambda), rel=1e-5)
        assert (sizes[leaves] ** 2).sum() == 32 * 32
    found = chooser.seek(lambda tried: tried.errors[0] <= 3000, rising=True, guess=np.ones(1), precision=1e-3)
    chooser.decide(found.lambdas)
    leaves, copies = (mask[0] for mask in chooser.leaves())
    assert 2000 < errors[leaves & ~copies].sum() == pytest.approx(found.errors[0, 0], rel=1e-5)
    assert found.errors[0, 0] <= 3000
    assert {COPY, SPLIT} <= set(device.download(chooser.choices)[0])


@cache
def least_squares_problem():
    """An image and its entries into a page of 12x12; what a page lowers the squared error by; and the best page."""
    grey, random = photo("camera", 64, 64, 200, 200).clip(1, 254), np.random.default_rng(0)
    best = np.zeros((64, 1, 15), np.int32)
    best[:, 0, X : YY + 1] = random.integers([1100, 1100, *[-1200] * 4], [1700, 1700, *[1200] * 4], (64, 6))
    best[:, 0, GAIN], best[:, 0, OFFSET] = random.integers(-300, 300, 64), blocks_of(grey, 8).mean(axis=(1, 2)) * 256
    places = np.concatenate([coordinates(in_texels(entry), 8) for entry in best[:, 0]], axis=1)
    units = [ndimage.map_coordinates(unit, places, order=1, mode="nearest") for unit in np.eye(144).reshape(-1, 12, 12)]
    design = np.reshape(units, (144, -1)).T * best[:, :, GAIN].repeat(64, axis=0) / 256
    wanted = (blocks_of(grey, 8) - best[:, :, OFFSET, None] / 256).ravel()

    def gain(texels):
        return (wanted**2).sum() - ((design @ texels - wanted) ** 2).sum()

    return grey, best, gain, optimize.lsq_linear(design, wanted, (-128, 127)).x


def test_refit_reaches_the_least_squares_page(device):
    grey, best, gain, ideal = least_squares_problem()
    tiles, _, page = prepared(device, grey, np.full((12, 12), 128), 8)
    layer = Layer(tiles, 1)
    layer.best, chooser = device.upload(best), Chooser([layer], 0)
    layer.layout = Layout(8, 2, ((),), 32768)
    chooser.choices = device.zeros((64, 1), np.uint8)
    for _ in range(12):
        page = refit(tiles, equations(layer, chooser, page, np.ones(1)), page, 1)
    assert gain(device.download(page.texels)[:144] - 128.0) > 0.99 * gain(ideal) > 0


def test_repeats_are_the_first_and_last_equal_windows(device):
    grey = noise(24, 32) // 128 * 90
    grey[13:17, 21:25] = np.rot90(grey[4:8, 8:12])
    grey[1:5, 2:6] = grey[16:20, 12:16][::-1]
    repeats = find_repeats(Canvas(group_of(device, grey), 8, 1, False, False), 4)
    windows = np.lib.stride_tricks.sliding_window_view(grey, (4, 4))
    for pattern, block in zip(repeats.pattern, blocks_of(grey, 4)):
        turned = [np.rot90(side, n) for side in (block, block.T) for n in range(4)]
        places = np.argwhere(np.any([(windows == one).all(axis=(2, 3)) for one in turned], axis=0))[:, ::-1]
        np.testing.assert_array_equal(repeats.windows[pattern, 1:], places[[-1, 0]])


@pytest.mark.parametrize("coverage", [False, True])
def test_comparison_is_the_premultiplied_error(device, coverage):
    a, b = noise(23, 31, 4), noise(23, 31, 4, seed=1)
    found = compare(device, device.upload(a), device.upload(b), 2 * coverage, None, 200)
    weighed = [np.dstack([p[..., :3] * (p[..., 3:] / 255 if coverage else 1.0), p[..., 3]]) for p in (a, b)]
    assert found.squared_error == pytest.approx(((weighed[0] - weighed[1]) ** 2).sum(), rel=1e-4)
    misses, (error, x, y, channel) = abs(a.astype(int) - b), found.worst
    assert error == misses[y, x, channel] == misses.max()
    promised = np.isin(a[..., 3], (0, 255)) & (misses[..., 3] > 0) & (misses[..., 3] <= 200)
    assert found.broken_promises == (misses > 200).sum() + coverage * promised.sum()
