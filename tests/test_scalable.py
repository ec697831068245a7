import numpy as np
import pytest
from PIL import Image
from samples import noise, photo, psnr

import gpu_epitome as ge
from gpu_epitome.codecs.scalable.restore import EMBEDDING, MAPPING, RestoreSettings, enlarge, restore


def test_enlarging_is_hevcs_quarter_filter(device):
    base, taps = noise(9, 12, 3), np.array([[1, -5, 17, 58, -10, 4, -1], [-1, 4, -10, 58, 17, -5, 1]])
    padded = np.pad(base.astype(int), ((3, 3), (3, 3), (0, 0)), "edge")
    sums = np.einsum("yxcji,aj,bi->yaxbc", np.lib.stride_tricks.sliding_window_view(padded, (7, 7), (0, 1)), taps, taps)
    assert np.array_equal(enlarge(device, base, (17, 24, 3)), (sums.reshape(18, 24, 3)[:17] + 2048 >> 12).clip(0, 255))


def textbook(large, known, settings):
    """In floats, for the left 32 columns as the epitome. E-LLM is in its primal form: a matrix from base to detail."""
    windows = np.lib.stride_tricks.sliding_window_view
    means = windows(large, (8, 8)).reshape(*np.subtract(large.shape, 7), 4, 2, 4, 2).mean(axis=(3, 5))
    terms = np.floor(means - means.mean(axis=(2, 3), keepdims=True) + 0.5).clip(-127, 127).reshape(*means.shape[:2], 16)
    details, (sums, counts) = windows(known.astype(float) - large, (8, 8)), np.zeros((2, *large.shape))
    for y in [*range(0, 24, 3), 24]:
        for x in [*range(27, 40, 3), 40]:
            distances = ((terms[:, :25] - terms[y, x]) ** 2).sum(axis=2)
            distances[settings.reach < abs(np.indices(distances.shape).T - (y, x)).max(axis=2).T] = np.inf
            near = np.unravel_index(
                np.argsort(distances, axis=None, kind="stable")[: settings.neighbours], distances.shape
            )
            bases, wanted = terms[near], details[near].reshape(-1, 64)
            ridge = settings.ridge / 16 * (distances[near].mean() // 1 + 16)
            if settings.restoration == EMBEDDING:
                misses = bases - terms[y, x]
                weights = np.linalg.solve(misses @ misses.T + ridge * np.eye(len(bases)), np.ones(len(bases)))
                detail = weights / weights.sum() @ wanted
            else:
                detail = terms[y, x] @ np.linalg.solve(bases.T @ bases + ridge * np.eye(16), bases.T @ wanted)
            sums[y : y + 8, x : x + 8] += detail.reshape(8, 8)
            counts[y : y + 8, x : x + 8] += 1
    return (large[:, 32:] + sums[:, 32:] / counts[:, 32:]).clip(0, 255)


@pytest.mark.parametrize("restoration", [EMBEDDING, MAPPING])
def test_restoration_agrees_with_the_textbook_in_floats(device, restoration):
    known, epitome = photo("camera", 32, 48, 120, 230)[..., None], np.array([[True, True, False]] * 2)
    large, settings = enlarge(device, known[::2, ::2], known.shape), RestoreSettings(restoration, 8, 3, 20, 21, 4)
    restored = restore(device, large, known, epitome, ~epitome, settings)
    assert np.array_equal(restored[:, :32], known[:, :32])
    assert abs(restored[:, 32:, 0] - textbook(large[..., 0], known[..., 0], settings)).max() < 0.7
    assert abs(restored.astype(int) - large)[:, 32:].max() > 5


def test_a_patch_with_no_epitome_in_reach_stays_as_it_is(cpu):
    large, epitome = noise(16, 64, 1), np.array([[True, False, False, False]])
    restored = restore(cpu, large, 255 - large, epitome, ~epitome, RestoreSettings(EMBEDDING, 8, 3, 20, 10, 4))
    assert np.array_equal(restored[:, 32:], large[:, 32:])


def scalable(source, **options):
    pytest.importorskip("av", reason="PyAV is not installed")
    return ge.compress(source, codec="scalable", qp=24, **options)


def wall():
    return np.tile(photo("camera", 22, 26, 130, 240), (8, 6))[:160, :128]


def test_the_base_layer_decodes_alone():
    source = photo(height=61, width=90)
    half = Image.fromarray(np.pad(source, ((0, 1), (0, 0), (0, 0)), "edge")).resize((45, 31), Image.Resampling.LANCZOS)
    assert psnr(np.asarray(half), scalable(source).reconstruct(level=0)) > 33


def test_coverage_is_kept_to_and_buys_quality():
    results = [scalable(photo(height=80, width=160), coverage=percent) for percent in (0, 30, 70, 100)]
    assert [result.settings["coverage"] for result in results] == [0, 30, 70, 100]
    assert np.all(np.diff([(result.bpp, result.psnr) for result in results], axis=0) > 0)


def test_learning_beats_interpolation_where_the_image_repeats():
    lle, llm, none = (
        scalable(wall(), method="paper", coverage=30, param={"restoration": n}) for n in ("lle", "llm", "none")
    )
    assert min(lle.psnr, llm.psnr) > none.psnr + 3 and lle.bpp == none.bpp


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_the_epitome_beats_the_whole_layer_where_the_image_repeats(method):
    ours, whole = scalable(wall(), method=method), scalable(wall(), coverage=100)
    assert ours.settings["coverage"] < 100
    assert np.log2(whole.bpp / ours.bpp) * 6 + ours.psnr - whole.psnr > 1
