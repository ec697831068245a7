import numpy as np
import pytest
from samples import noise, photo, tiling

import gpu_epitome as ge
from gpu_epitome.device.compiler import HASTY_FLAGS
from gpu_epitome.search.exhaustive import best_matches


def oracle(image, source, size, k):
    windows = np.lib.stride_tricks.sliding_window_view(source.astype(np.int64), (size, size), (0, 1))
    xy, ssd = [], []
    for y in range(0, image.shape[0] - size + 1, size):
        for x in range(0, image.shape[1] - size + 1, size):
            distances = ((windows - image[y : y + size, x : x + size].transpose(2, 0, 1)) ** 2).sum(axis=(2, 3, 4))
            best = np.argsort(distances, axis=None, kind="stable")[:k]
            xy.append(np.stack(np.unravel_index(best, distances.shape)[::-1], axis=1))
            ssd.append(distances.flat[best])
    return np.array(xy), np.array(ssd)


def assert_same(got, expected):
    np.testing.assert_array_equal(got[1], expected[1])
    np.testing.assert_array_equal(got[0], expected[0])


@pytest.mark.parametrize(
    ("image", "source", "size"),
    [
        (photo(height=60, width=75), photo("chelsea", 41, 53), 8),
        (tiling(3, 20, 21, 1), tiling(3, 33, 30, 1), 5),
        (noise(13, 9, 2, dtype=np.uint16), noise(17, 20, 2, dtype=np.uint16, seed=1), 4),
    ],
    ids=["photograph", "ties", "16 bits"],
)
@pytest.mark.parametrize("prune", [False, True])
def test_matches_equal_the_oracle(device, image, source, size, prune):
    assert_same(best_matches(device, image, source, size, 6, prune), oracle(image, source, size, 6))


@pytest.mark.parametrize(("dtype", "prune"), [(np.uint8, False), (np.uint8, True), (np.uint16, False)])
def test_only_allowed_windows_match_and_only_under_the_bounds(device, dtype, prune):
    size, channels = (8, 3) if dtype == np.uint8 else (4, 2)  # as above, so that nothing is compiled
    image, source = noise(16, 24, channels, dtype=dtype), noise(19, 45, channels, dtype=dtype, seed=1)
    allowed = noise(20 - size, 46 - size, seed=2) < 60
    allowed[3:6] = False
    xy, ssd = oracle(image, source, size, allowed.size)
    is_allowed = allowed[xy[..., 1], xy[..., 0]]
    xy, ssd = xy[is_allowed].reshape(len(xy), -1, 2)[:, :6], ssd[is_allowed].reshape(len(xy), -1)[:, :6]
    bounds = ssd[np.arange(len(ssd)), np.arange(len(ssd)) % 6]
    expected = xy * (ssd < bounds[:, None])[..., None], np.minimum(ssd, bounds[:, None])
    assert_same(best_matches(device, image, source, size, 6, prune, allowed=allowed, bounds=bounds), expected)


@pytest.mark.parametrize(("size", "channels"), [(1, 3), (2, 2), (3, 4), (7, 1), (12, 3), (17, 4)])
def test_pruning_never_drops_a_match_at_any_size(cpu, size, channels):
    """Black and white make the bounds' sums as large as they can be."""
    cpu.flags = HASTY_FLAGS  # each size is a compile of its own
    source = np.dstack([photo(height=50, width=61), noise(50, 61)])[..., :channels].copy()
    source[:20, :20], source[20:40, :20] = 0, 255
    image = source[::-1][:36, :37].copy()
    assert_same(best_matches(cpu, image, source, size, 5), oracle(image, source, size, 5))


@pytest.mark.parametrize("prune", [False, True])
def test_a_scan_that_stops_and_goes_on_finds_the_same(cpu, prune):
    image, source = photo(height=24, width=32), photo("chelsea", 60, 70)
    cpu.launch_budget = 1e4
    assert_same(best_matches(cpu, image, source, 8, 4, prune), oracle(image, source, 8, 4))
    assert cpu.counters.launches["match_pruned" if prune else "match_dense"] > 10


def test_the_largest_distance_does_not_overflow():
    _, ssd = ge.match_blocks(np.zeros((64, 64, 4), np.uint8), np.full((64, 65, 4), 255, np.uint8), block=64, k=2)
    assert ssd.tolist() == [[64 * 64 * 4 * 255**2] * 2]


def test_identical_patches_are_at_distance_zero_whatever_the_budget():
    image = photo(height=160, width=160)
    xy, ssd = ge.match_blocks(image, k=3)
    assert not ssd[:, 0].any()
    assert_same(ge.match_blocks(image, k=3, memory="64K", threads=1), (xy, ssd))


def test_an_image_smaller_than_a_block_has_no_blocks():
    xy, ssd = ge.match_blocks(noise(3, 3, 3), photo(), k=2)
    assert (xy.shape, ssd.shape) == ((0, 2, 2), (0, 2))


@pytest.mark.parametrize(
    ("source", "message"), [(noise(8, 9, 3), "only 2 positions"), (noise(20, 20), "same channels")]
)
def test_impossible_requests_are_refused(source, message):
    with pytest.raises(ge.EpitomeError, match=message):
        ge.match_blocks(photo(), source)
