import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from samples import noise, photo, psnr

import gpu_epitome as ge
from gpu_epitome.codecs import h264
from gpu_epitome.codecs.h264_tiles import from_planes, to_planes
from gpu_epitome.codecs.predictive import paper
from gpu_epitome.codecs.predictive.affine_map import FRESH, LEFT, AffineMap
from gpu_epitome.codecs.predictive.entries import copies_at
from gpu_epitome.codecs.predictive.passes import order_passes
from gpu_epitome.codecs.predictive.reference import Reference


def half_samples(plane):
    taps, padded = np.array([1, -5, 20, 20, -5, 1]), np.pad(plane.astype(int), (2, 3), "edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (6, 6))
    kernels = np.array([[0, 0, 32, 0, 0, 0], taps])
    sums = np.einsum("yxji,aj,bi->yaxb", windows, kernels, kernels)
    return (sums.reshape(2 * len(plane), -1) + 512 >> 10).clip(0, 255)


def test_translations_read_the_quarter_samples_of_h264(device):
    """The pairs are those of equations 8-250 to 8-261, as (x, y) in half samples."""
    plane = noise(32, 32)
    halves, reference = half_samples(plane), Reference(device, plane, 0)
    diagonal = {(1, 1): ((1, 0), (0, 1)), (3, 1): ((1, 0), (2, 1)), (1, 3): ((0, 1), (1, 2)), (3, 3): ((2, 1), (1, 2))}
    for x, y in np.ndindex(4, 4):
        pair = diagonal.get((x, y), ((x // 2, y // 2), ((x + 1) // 2, (y + 1) // 2)))
        expected = sum(halves[6 + j :: 2, 10 + i :: 2][:8, :8] for i, j in pair) + 1 >> 1
        drawn = reference.draw(np.array([[16, 8]]), copies_at(np.array([[20 + x, 12 + y]])), 8)
        assert np.array_equal(drawn[8:16, 16:24], expected)


def test_affine_blocks_follow_the_documented_arithmetic(device):
    plane, random = noise(32, 48), np.random.default_rng(0)
    halves, reference = np.pad(half_samples(plane), (0, 1)), Reference(device, plane, 3)
    extremes = np.array([[1 << 14] * 2 + [512] * 4 + [255, 255]]) * [[1], [-1]]
    for entry in [
        *random.integers([-20] * 2 + [-50] * 4 + [-16, -9], [150] * 2 + [50] * 4 + [17, 9], (12, 8)),
        *extremes,
    ]:
        (x, y, xx, xy, yx, yy, gain, offset), (dy, dx) = entry, 2 * np.indices((16, 16)) - 15
        u, fx = np.divmod((128 * x + 3840 + 8 * (xx * dx + xy * dy)).clip(0, 95 * 256), 256)
        v, fy = np.divmod((128 * y + 3840 + 8 * (yx * dx + yy * dy)).clip(0, 63 * 256), 256)
        upper, lower = (halves[row, u] * (256 - fx) + halves[row, u + 1] * fx for row in (v, v + 1))
        values = upper * (256 - fy) + lower * fy + 128 >> 8
        mean = values.sum() // 256
        expected = (gain * (values - mean) + 8 * mean + 2048 * 3 * offset + 1024 >> 11).clip(0, 255)
        assert np.array_equal(reference.draw(np.array([[16, 16]]), entry[None], 16)[16:, 16:32], expected)


@given(st.integers(0, 999), st.integers(1, 5), st.integers(2, 5), st.sampled_from([1, 3]))
def test_a_map_comes_back(seed, rows, columns, planes):
    random, count = np.random.default_rng(seed), rows * columns
    mapping = AffineMap.blank(random.permutation(count).reshape(rows, columns) % 2, planes)
    used = random.random(count) < seed % 4 / 3
    mapping.kinds[used], mapping.entries[used] = FRESH, random.integers(-16, 17, (used.sum(), 8))
    mapping.chroma[used] = random.integers(-9, 9, (used.sum(), planes - 1, 2))
    mapping.choose_kinds()
    again = AffineMap.from_bytes(mapping.to_bytes(), (rows, columns), planes, 2)
    assert all(np.array_equal(a, b) for a, b in zip(vars(mapping).values(), vars(again).values()))


@pytest.mark.parametrize(
    ("kind", "field", "value"), [(LEFT, 0, 0), (FRESH, 0, 1 << 20), (FRESH, 2, 513), (FRESH, 6, 17)]
)
def test_an_impossible_entry_is_refused(kind, field, value):
    mapping = AffineMap.blank(np.array([[0, 1]]), 1)
    mapping.kinds[1], mapping.entries[1, field] = kind, value
    with pytest.raises(ge.InputError, match="impossible entry"):
        AffineMap.from_bytes(mapping.to_bytes(), (1, 2), 1, 2)


def test_passes_put_what_is_read_first():
    """Each block of a row can only read the one to its right."""
    boxes = np.array([[[x, 0, x, 0]] for x in (1, 2, 3, 3)], np.int32)
    assert order_passes((1, 4), boxes, np.array([[200.0]] * 3 + [[0]]), 4).tolist() == [[3, 2, 1, 0]]


def bricks(slant):
    tiled = Image.fromarray(np.tile(photo("astronaut", 37, 45, 90, 190), (8, 8, 1)))
    view = (1, 0, 0, 0, 1, 0, -slant, -slant / 2)
    return np.asarray(tiled.transform((192, 160), Image.Transform.PERSPECTIVE, view, Image.Resampling.BICUBIC))


def test_translations_pay_on_a_tiling_and_affine_maps_in_perspective():
    pytest.importorskip("av", reason="PyAV is not installed")
    for slant, method, predictor, share in ((0, "paper", "translation", 0.4), (0.0012, "auto", "affine", 0.5)):
        source = bricks(slant)
        ours, intra = ge.compress(source, codec="predictive", method=method), h264.encode(to_planes(source), 30)
        assert ours.settings["predictor"] == predictor
        assert len(ours.to_bytes()) < share * len(intra.data)
        assert ours.psnr > psnr(source, from_planes(intra.picture)) - 1


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_what_does_not_repeat_is_coded_intra(method):
    pytest.importorskip("av", reason="PyAV is not installed")
    assert ge.compress(noise(48, 48), codec="predictive", method=method).settings["predictor"] == "intra"


@pytest.mark.parametrize(("right", "down"), [(2, 0), (0, 2), (1, 0), (3, 0)])
def test_the_papers_search_reads_the_image_through_h264s_filter(cpu, right, down):
    plane = noise(32, 32)
    rows = plane.astype(int) if right else plane.T.astype(int)
    half = (sum(tap * rows[:, n : n + 27] for n, tap in enumerate((1, -5, 20, 20, -5, 1))) + 16 >> 5).clip(0, 255)
    expected = {1: half + rows[:, 2:-3] + 1 >> 1, 2: half, 3: half + rows[:, 3:-2] + 1 >> 1}[right + down]
    found = paper._phase(Reference(cpu, plane, 0), 64 * right, 64 * down)[..., 0]
    assert np.array_equal((found if right else found.T)[:, 2:-3], expected)
