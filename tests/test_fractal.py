import re
import zlib

import numpy as np
import pytest
from epz_files import frozen, survives, variants
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from samples import noise, photo, psnr
from scipy import ndimage

import gpu_epitome as ge
from gpu_epitome.codecs.collage import Collage
from gpu_epitome.codecs.fractal.attractor import STILL, Attractor, Maps, converge
from gpu_epitome.codecs.fractal.orientation import Histograms
from gpu_epitome.codecs.pipeline import decode


def face(side=96, name="camera"):
    return photo(name, side, side, 90, 180)


def stream_of(compressed):
    return compressed._package.coded.streams[0][0]


def test_a_collage_is_bicubic_pieces_under_squared_cosines(device):
    random, source, side = np.random.default_rng(0), noise(20, 24, 1) // 2 + 64, 12
    squares = np.array([(x, y, side, 4) for y in (0, 8) for x in (0, 8, 16)])
    geometry = np.column_stack([random.integers(2200, 2800, (6, 2)), random.integers(-1000, 1000, (6, 4))])
    terms = random.integers([-200, 28_000, -300, -300], [200, 36_000, 300, 300], (6, 3, 4))
    sums, weights, d = np.zeros((20, 28, 3)), np.zeros((20, 28, 1)), np.arange(side) - (side - 1) / 2
    ramp, (dy, dx) = np.sin(np.pi / 2 * np.minimum((side / 2 - abs(d)) / 4, 1)) ** 2, np.meshgrid(d, d, indexing="ij")

    def keys(at, length):
        t = abs(at[..., None] - np.arange(length))
        return np.where(t < 1, 1.5 * t**3 - 2.5 * t**2 + 1, (-0.5 * t**3 + 2.5 * t**2 - 4 * t + 2) * (t < 2))

    for (left, top, _, _), (x, y, xx, xy, yx, yy), (gain, offset, sx, sy) in zip(squares, geometry, terms.mT / 256):
        u, v = x / 256 + (xx * dx + xy * dy) / 2048, y / 256 + (yx * dx + yy * dy) / 2048
        patch = np.einsum("jiy,yx,jix->ji", keys(v, 20), source[..., 0], keys(u, 24))[..., None]
        piece = gain * (patch - patch[2:-2, 2:-2].mean()) + offset + sx * dx[..., None] + sy * dy[..., None]
        sums[top : top + side, left : left + side] += np.outer(ramp, ramp)[..., None] * piece
        weights[top : top + side, left : left + side] += np.outer(ramp, ramp)[..., None]
    collage = Collage(device, squares, (28, 20))
    drawn = collage.pixels(device.upload(source.astype(np.uint16) * 256), collage.pieces(geometry, terms), centred=True)
    assert abs(device.download(drawn) - sums / weights)[2:-2, 2:-2].max() < 1


@pytest.mark.parametrize(("degrees", "mirror"), [(20, 0), (108, 0), (65, 1)])
def test_histograms_find_a_larger_copy_and_its_turn(cpu, degrees, mirror):
    """The source is on the left. The block, on the right, is it at half the size, turned and perhaps mirrored."""
    scene = ndimage.gaussian_filter(noise(160, 160).astype(float), (7, 3))
    scene = np.clip((scene - scene.mean()) * 12 + 128, 0, 255)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    dy, dx = np.indices((160, 96)) - np.array([80, 48])[:, None, None]
    dy = dy * (1 - 2 * mirror)
    small = ndimage.map_coordinates(
        scene, [80 + 2 * (sin * dx + cos * dy), 80 + 2 * (cos * dx - sin * dy)], mode="mirror"
    )
    image = np.hstack([scene, small]).clip(0, 255).astype(np.uint8)[..., None]
    (found,) = Histograms(cpu, cpu.upload(image), (0, 0, 256, 160), 32).candidates(np.array([[208, 80]]), 8)
    found = found[(abs(found[:, :2] - 80).max(axis=1) <= 2) & (found[:, 2] == 1)][:4]
    assert sorted(found[:, 3] % 2) == [0, 0, 1, 1]
    assert abs(found[found[:, 3] % 2 == mirror, 3] // 2 * 360 / 256 - degrees).min() < 3


@pytest.mark.parametrize(
    ("params", "bits"),
    [({"grey": 2}, 43), ({}, 59), ({"search": "isometries", "grey": 2}, 35), ({"search": "isometries"}, 51)],
)
def test_the_report_s_coders_spend_their_bits_and_beat_the_blocks_means(params, bits):
    image = face()
    compressed = ge.compress(image, codec="fractal", method="paper", param=params)
    assert len(stream_of(compressed)) == 5 + -(-11 * 11 * bits // 8)
    means = ndimage.uniform_filter(image, 16)
    assert psnr(image, compressed.reconstruct()) > psnr(image, means) + 0.5


def test_a_rate_is_kept_and_more_bits_look_better():
    image = face()
    low, high = (ge.compress(image, codec="fractal", bpp=bpp) for bpp in (0.4, 0.87))
    report = ge.compress(image, codec="fractal", method="paper")
    assert 0.39 < low.bpp <= 0.4 and 0.85 < high.bpp <= 0.87
    assert high.psnr > low.psnr + 3 > report.psnr + 5


@pytest.mark.parametrize("options", [{"bpp": 1}, {"method": "paper", "param": {"block": 8, "search": "isometries"}}])
def test_colour_wider_than_a_window_decodes_at_any_scale(options):
    image = photo("coffee", 33, 301)
    compressed = ge.compress(image, codec="fractal", **options)
    plain, large = compressed.reconstruct(), compressed.reconstruct(scale=2.5)
    assert min(psnr(image[:, part], plain[:, part]) for part in (np.s_[:256], np.s_[256:])) > 27
    assert large.shape == (82, 752, 3)
    assert psnr(plain, np.asarray(Image.fromarray(large).resize((301, 33), Image.LANCZOS))) > 33


@settings(max_examples=16)
@given(
    st.integers(1, 40), st.integers(1, 40), st.sampled_from([1, 3]), st.sampled_from([None, "histograms", "isometries"])
)
def test_any_size_is_coded_and_a_flat_colour_is_kept(height, width, channels, search):
    options = {"method": "paper", "param": {"search": search, "block": 4 + width % 5}} if search else {}
    flat = np.full((height, width, channels), [200, 40, 90][:channels], np.uint8)
    compressed = ge.compress([flat, noise(height, width, channels)], codec="fractal", **options)
    assert abs(np.atleast_3d(compressed.reconstruct(image=0, scale=3)).astype(int) - flat[0, 0]).max() <= 2


def test_gains_that_would_not_converge_are_lowered(cpu):
    """Each of two ramps is drawn from itself: one inverted and amplified, so that it would flip for ever."""
    geometry = np.array([(x, 384, 1024, 0, 0, 1024) for x in (384, 1408)])
    terms = np.array([[(gain, 128 * 256, 512, 0)] for gain in (-400, 64)])
    maps = Maps((16, 8), np.array([(0, 0, 8, 0), (8, 0, 8, 0)]), geometry, terms)
    wild = Attractor(cpu, maps)
    assert [cpu.download(wild.iterate()).max() for _ in range(60)][-1] == 255
    attractor, _ = converge(cpu, maps, 4)
    assert max(cpu.download(attractor.iterate()).max() for _ in range(40)) < STILL
    assert terms[1, 0, 0] == 64 and -256 < terms[0, 0, 0] < -128


def test_what_cannot_be_done_is_refused():
    with pytest.raises(ge.TargetError) as refusal:
        ge.compress(face(32), codec="fractal", bpp=0.01)
    nearest = float(re.search(r"can is ([\d.]+)", str(refusal.value))[1])
    assert ge.compress(face(32), codec="fractal", bpp=nearest).bpp <= nearest
    for options, words in [
        ({"bpp": 1}, "no bpp"),
        ({"param": {"step": 7}}, "8 to 16"),
        ({"param": {"grey": 3}}, "2 or 4"),
    ]:
        with pytest.raises(ge.OptionError, match=words):
            ge.compress(face(32), codec="fractal", method="paper", **options)


@pytest.mark.parametrize(
    ("name", "checksum"),
    [("fractal", 4146194061), ("fractal-histograms", 818704772), ("fractal-isometries", 2119665884)],
)
def test_frozen_files_decode_to_the_same_bits_everywhere(device, name, checksum):
    assert zlib.crc32(b"".join(decode(device, frozen(name), 0, 0, scale).tobytes() for scale in (1, 1.7))) == checksum


@pytest.mark.parametrize("name", ["fractal", "fractal-histograms"])
def test_damage_gives_an_image_or_an_input_error(cpu, name):
    package = frozen(name)
    shape, (stream,) = (package.images[0].height, package.images[0].width, 3), package.coded.streams[0]
    outcomes = [survives(cpu, "fractal", b"", damaged, shape) for damaged in variants(stream, 120)]
    assert any(outcomes) and not all(outcomes)
