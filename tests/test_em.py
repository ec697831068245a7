import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from samples import in_mode, noise, photo, psnr, sprite

import gpu_epitome as ge
from gpu_epitome.learned import learn_epitome
from gpu_epitome.methods.em.mixture import Mixture
from gpu_epitome.search.group import Group, Member


def windows(array, patch):
    return sliding_window_view(array, (patch, patch), (0, 1))


def oracle_step(image, means, variances, patch, least_variance):
    """With the whole table of patches by positions, in 64 bits."""
    image = np.pad(image, [(0, -image.shape[0] % patch), (0, -image.shape[1] % patch), (0, 0)], "edge").astype(float)
    x = windows(image, patch)[:: patch // 2, :: patch // 2]
    mean, variance = windows(means, patch), windows(variances, patch)
    table = -0.5 * ((x[:, :, None, None] - mean) ** 2 / variance + np.log(2 * np.pi * variance)).sum(axis=(4, 5, 6))
    total = np.logaddexp.reduce(table, axis=(2, 3))
    posterior, reach, sums = np.exp(table - total[..., None, None]), len(mean), np.zeros((3, *means.shape))
    for power, j, i in np.ndindex(3, patch, patch):
        sums[power, j : j + reach, i : i + reach] += np.einsum("abyx,abc->yxc", posterior, x[..., j, i] ** power)
    means = sums[1] / sums[0]
    return table, total - 2 * np.log(reach), means, np.maximum(sums[2] / sums[0] - means**2, least_variance)


def check_against_the_oracle(device, image, patch, side):
    random, shape = np.random.default_rng(0), (side, side, image.shape[2])
    means, variances = random.normal(120, 12, shape), random.uniform(2500, 4000, shape)
    group = Group(device, (Member(device.upload(image)),), 3 if shape[2] > 2 else 1, shape[2] % 2 == 0)
    mixture = Mixture(group, patch, means, variances)
    (likelihoods,), (positions,) = mixture.step(mixture.windows, 4.0, lambda _: None)
    table, totals, *expected = oracle_step(image, means, variances, patch, 4.0)
    assert np.allclose(likelihoods, totals, rtol=1e-5)
    chosen = table[*np.indices(totals.shape), positions[..., 1], positions[..., 0]]
    assert np.allclose(chosen, table.max(axis=(2, 3)), atol=1e-3)
    for got, wanted in zip(mixture.parameters(), expected):
        assert np.allclose(got, wanted, rtol=2e-3, atol=0.05)


def test_a_step_agrees_with_the_oracle_across_windows(device):
    check_against_the_oracle(device, photo("coffee", 70, 75), 8, 17)


@pytest.mark.parametrize(("channels", "patch", "side"), [(1, 2, 8), (2, 6, 11), (4, 4, 9), (1, 16, 16)])
def test_other_patches_and_channels_agree_with_the_oracle(cpu, channels, patch, side):
    check_against_the_oracle(cpu, noise(37, 41, channels), patch, side)


@pytest.mark.parametrize("options", [{}, {"start": "patches"}, {"share": 0.5, "least_variance": 0.1}])
def test_the_likelihood_never_falls(options):
    learned = learn_epitome([photo(), photo("astronaut", 50, 61)], size=24, iterations=25, **options)
    assert len(learned.log_likelihoods) == 26
    assert np.diff(learned.log_likelihoods).min() > -1e-3
    assert learned.log_likelihoods[-1] > learned.log_likelihoods[0] + 50
    assert learned.means.shape == learned.variances.shape == (24, 24, 3)
    assert [own.shape for own in learned.positions] == [(23, 31, 2), (13, 15, 2)]


def test_the_seed_alone_decides_the_result():
    first, same, other = (
        learn_epitome(photo(), size=16, iterations=3, **options).means
        for options in ({"threads": 1}, {"threads": 2, "memory": "64k"}, {"seed": 1})
    )
    assert np.array_equal(first, same)
    assert not np.array_equal(first, other)


def test_sixteen_bits_are_eight_on_a_finer_scale():
    coarse, fine = (learn_epitome(x, size=16, iterations=2) for x in (photo(), photo().astype(np.uint16) * 257))
    assert np.allclose(fine.means, 257 * coarse.means, rtol=1e-3)
    assert np.allclose(fine.variances, 257**2 * coarse.variances, rtol=0.01)
    assert np.allclose(np.subtract(coarse.log_likelihoods, fine.log_likelihoods), 192 * np.log(257))


def test_the_factoring_is_the_most_probable_patches_and_exports(tmp_path):
    image, learned = photo(), learn_epitome(photo(), size=32)
    large, small = (ge.factor(image, method="em", epitome_size=size) for size in (32, 16))
    x, y = learned.positions[0][::2, ::2].transpose(2, 0, 1)
    expected = windows(np.rint(learned.means), 8)[y, x].transpose(0, 3, 1, 4, 2).reshape(image.shape)
    large.export(tmp_path / "out")
    assert np.array_equal(ge.load(tmp_path / "out").reconstruct(), expected)
    assert large.memory_bytes == 32 * 32 * 3 + 4 * 12 * 16
    assert large.psnr > small.psnr + 0.5


@pytest.mark.parametrize(("channels", "depth", "side"), [(3, 8, 1), (1, 16, 13), (4, 8, 13)])
def test_an_image_smaller_than_the_epitome_is_learned(channels, depth, side):
    image = in_mode(sprite()[40 : 40 + side, 5 : 5 + side], channels, depth)
    factoring = ge.factor(image, method="em", epitome_size=48, alpha="data", param={"iterations": 20})
    assert psnr(image, factoring.reconstruct(), coverage=False) > 30


def test_what_cannot_be_honoured_is_refused():
    for image, options, words in [
        (photo(), {"protect": np.ones((96, 128), np.uint8)}, "cannot protect"),
        (sprite(), {}, "--alpha data"),
        (photo(), {"block": 7}, "even block"),
        (photo(), {"block": 12, "epitome_size": 8}, "at most 8"),
        (photo(), {"epitome_size": 512, "page_size": 256}, "does not fit"),
    ]:
        with pytest.raises(ge.OptionError, match=words):
            ge.factor(image, method="em", **options)
    with pytest.raises(ge.InputError, match="channels or depth differ"):
        learn_epitome([photo(), photo("brick")])
