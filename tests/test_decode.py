"""kernels/decode/reconstruct.c against the format's second decoder."""

from dataclasses import replace

import numpy as np
import pytest
import spec_decoder
from random_maps import random_contents
from samples import DIRECT, noise, photo

import gpu_epitome as ge
from gpu_epitome.factoring.decode import Decoder
from gpu_epitome.factoring.epi import to_bytes

KINDS = {
    "grey pages": {"channels": 3, "planes": 1},
    "rgb": {"channels": 3, "planes": 3},
    "premultiplied": {"channels": 4, "planes": 4, "premultiplied": True},
    "deep, grey pages with alpha": {"channels": 4, "planes": 2, "depth": 16},
}


def check_pixels(device, kind, seeds):
    for seed in seeds:
        contents = random_contents(seed, **kind, wild=seed % 5 == 4)
        truth, image = spec_decoder.decode(to_bytes(contents))["a"], contents.images[0]
        decoder, (height, width, _) = Decoder(device, contents.atlases[0]), truth.shape
        np.testing.assert_array_equal(decoder.pixels(device, image, (0, 0, width, height)), truth)
        x, y, w, h = width // 3, height // 5, -(-width // 2), -(-height // 3)
        np.testing.assert_array_equal(decoder.pixels(device, image, (x, y, w, h)), truth[y : y + h, x : x + w])


@pytest.mark.parametrize("kind", KINDS)
def test_every_back_end_decodes_the_same_bits(device, kind):
    check_pixels(device, KINDS[kind], range(15))


@pytest.mark.parametrize(
    ("channels", "planes", "depth"), [(1, 1, 8), (2, 2, 8), (4, 3, 8), (2, 1, 16), (3, 3, 16), (4, 4, 16)]
)
def test_the_rarer_kinds(cpu, channels, planes, depth):
    check_pixels(
        cpu, {"channels": channels, "planes": planes, "depth": depth, "premultiplied": planes % 2 == 0}, range(10)
    )


def bilinear(pixels, xy):
    height, width = pixels.shape[:2]
    x, y = np.clip(xy - 0.5, 0, (width - 1, height - 1)).T
    left, top, fx, fy = x.astype(int), y.astype(int), (x % 1)[:, None], (y % 1)[:, None]
    right, bottom = np.minimum(left + 1, width - 1), np.minimum(top + 1, height - 1)
    upper = pixels[top, left] * (1 - fx) + pixels[top, right] * fx
    return upper * (1 - fy) + (pixels[bottom, left] * (1 - fx) + pixels[bottom, right] * fx) * fy


@pytest.mark.parametrize("kind", ["grey pages", "premultiplied"])
def test_samples_blend_four_decoded_pixels_and_hidden_colour_has_no_say(device, kind):
    contents = random_contents(1, **KINDS[kind])
    truth = spec_decoder.decode(to_bytes(contents))["a"].astype(float)
    xy = np.random.default_rng(0).uniform(-3, 73, (500, 2))
    got = Decoder(device, contents.atlases[0]).samples(device, contents.images[0], xy)
    for pixels in (truth, got) if kind == "premultiplied" else ():
        pixels[..., :3] *= pixels[..., 3:] / 255
    np.testing.assert_allclose(got, bilinear(truth, xy), atol=0.02)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_far_positions_are_wrapped_or_clamped_with_all_their_digits(device, dtype):
    contents = random_contents(1)
    decoder, image = Decoder(device, contents.atlases[0]), contents.images[0]
    size = np.array([image.info.width, image.info.height])
    xy = np.array([[1e30, -1e30], [-1e-30, 2.0**22 + 0.5], [-7.25, 1e9 + 0.125], [0, -0.0], 3 * size], dtype)
    for wrap, near in (("repeat", xy.astype(float) % size), ("clamp", xy.clip(-2, size + 2))):
        placed = replace(image, wrap=wrap)
        np.testing.assert_allclose(
            decoder.samples(device, placed, xy), decoder.samples(device, placed, near), atol=0.02
        )
    for bad in (np.nan, np.inf, -np.inf):
        with pytest.raises(ge.OptionError, match="xy must"):
            decoder.samples(device, image, np.array([[1, 1], [2, bad]], dtype))
        with pytest.raises(ge.OptionError, match="lod must"):
            decoder.samples(device, image, xy, np.array(bad, dtype))


def test_an_image_stored_whole_is_sampled_too():
    pixels, xy = noise(70, 131, 3), np.random.default_rng(0).uniform(-1, 135, (300, 2))
    np.testing.assert_allclose(ge.factor(pixels, exact=True).sample(xy), bilinear(pixels, xy), atol=0.02)


def test_bands_within_a_small_budget_give_the_same_pixels(cpu):
    contents = random_contents(2)
    decoder, image = Decoder(cpu, contents.atlases[0]), contents.images[0]
    region = 0, 0, image.info.width, image.info.height
    whole = decoder.pixels(cpu, image, region)
    cpu.memory = 9 * image.info.width
    np.testing.assert_array_equal(decoder.pixels(cpu, image, region), whole)
    assert cpu.counters.launches["reconstruct"] == 1 + -(-image.info.height // 3)


@pytest.mark.parametrize("options", [{}, {"method": "wang"}, {"block": 6, "psnr": 24}])
def test_transforms_are_enough_to_draw_the_image(options):
    factoring = ge.factor(photo(height=70, width=90), **DIRECT, **{"psnr": 30} | options)
    drawn = np.full((70, 90, 3), np.nan)
    for block in factoring.transforms():
        y, x = np.mgrid[block.y : min(block.y + block.side, 70), block.x : min(block.x + block.side, 90)]
        at = np.stack([x + 0.5, y + 0.5, np.ones_like(x)], axis=2).reshape(-1, 3) @ block.affine.T
        drawn[y, x] = (bilinear(factoring.pages[block.page], at) * block.gain + block.offset).reshape(*x.shape, 3)
        assert block.verbatim == -1
    np.testing.assert_allclose(drawn.clip(0, 255), factoring.reconstruct(), atol=1.5)
