"""Each edit against a known answer."""

import json

import numpy as np
import pytest
from freeze import FROZEN
from PIL import Image
from samples import called, in_mode, noise, photo, psnr
from scipy import ndimage

import gpu_epitome as ge
from gpu_epitome.editing.similar_blocks import ERROR, MATCH_GAIN, MATCH_MEAN, BlockSearch, Similarity

PERIOD = 37


def wall(side=148, slant=0.0):
    """Repeats of a photograph; with `slant` they shrink to the right, so that none is a plain copy."""
    y, x = np.indices((side, side))
    at = y * (1 + slant * x / side), x * (1 + slant * x / side / 2)
    stamp = photo("astronaut", 2 * PERIOD, 2 * PERIOD, 80, 190)[::2, ::2]
    return np.dstack([ndimage.map_coordinates(stamp[..., c], at, order=1, mode="grid-wrap") for c in range(3)])


def square(top, left, side, size=148):
    mask = np.zeros((size, size), bool)
    mask[top : top + side, left : left + side] = True
    return mask


def test_the_search_finds_the_least_masked_error(device):
    source = ndimage.gaussian_filter(noise(40, 56, 1), (1, 1, 0))
    target, trust = np.roll(source, (-10, -22), (0, 1)) // 2 + 40, np.full((40, 56), 255, np.uint8)
    target[8:12, 8:11] = trust[8:12, 8:11] = 0
    search = BlockSearch(device, 8, Similarity(largest_gain=3, mean_weight=0), target, trust, source, barred=0 * trust)
    found = search.find(np.array([[8, 8]]), warp=False)
    np.testing.assert_allclose(found.candidates[0, :, 0], [33.5, 21.5, 1, 0, 0, 1])
    known = trust[8:16, 8:16] > 0
    for (x, y), fit in zip(found.candidates[0, :2, :4].T, found.fits[0]):
        own, other = target[8:16, 8:16, 0][known], source[int(y) - 3 :, int(x) - 3 :, 0][:8, :8][known]
        gain = np.clip(np.sqrt((own.var() + 1) / (other.var() + 1)), 1 / 3, 3)
        np.testing.assert_allclose(
            fit[[MATCH_GAIN, MATCH_MEAN, ERROR]], [gain, other.mean(), (own - gain * other).var() + 4], rtol=1e-3
        )


@pytest.mark.parametrize("hole", [square(50, 50, 44), square(0, 0, 20), noise(148, 148) < 3])
def test_inpainting_restores_the_repeat_and_never_looks_in_the_hole(hole):
    truth = wall(slant=0.05)
    filled = ge.edit.inpaint(np.where(hole[..., None], noise(148, 148, 3), truth), hole)
    np.testing.assert_array_equal(filled, ge.edit.inpaint(truth, hole))
    np.testing.assert_array_equal(filled[~hole], truth[~hole])
    assert psnr(truth[hole][None], filled[hole][None]) > 20 * np.log10(255 / truth.std()) + 6


def test_transfer_beats_the_blurred_input_and_leaves_what_is_sharp():
    truth, sharp = wall(slant=0.05), square(0, 0, 80)
    blurred = np.where(square(84, 40, 64)[..., None], ndimage.gaussian_filter(truth, (2, 2, 0)), truth)
    restored = ge.edit.transfer(blurred, sharp)
    assert psnr(truth, restored) > psnr(truth, blurred) + 4
    np.testing.assert_array_equal(restored[sharp], truth[sharp])
    assert psnr(truth[:70, 100:], restored[:70, 100:]) > 40


def test_generify_drops_single_blemishes_and_keeps_what_does_not_repeat():
    truth = np.hstack([wall(), np.dstack([photo("gravel", 148, 64)] * 3)])
    stained, spots = truth.copy(), np.s_[[20, 70, 110], [30, 90, 55]]
    for y, x in zip(*spots):
        stained[y - 2 : y + 3, x - 2 : x + 3] = 0, 255, 0
    clean = ge.edit.generify(stained)
    assert abs(clean[spots].astype(int) - truth[spots]).max() < 20
    assert psnr(truth[:, :148], clean[:, :148]) > psnr(truth[:, :148], stained[:, :148]) + 6
    assert psnr(truth[:, 160:], clean[:, 160:]) > 35


def test_delight_finds_the_light_and_keeps_the_textures_own_shades():
    truth, (y, x) = wall(222), np.indices((222, 222)) / 222
    light = 0.35 + 0.65 * np.exp(-((x - 0.3) ** 2 + (y - 0.4) ** 2) / 0.15)
    lit = np.rint(truth * light[..., None] / 2).astype(np.uint8)
    texture, lighting = ge.edit.delight(lit)
    assert abs(texture * lighting - lit).max() <= 0.5 * lighting.max() + 1e-3
    assert np.log(lighting[..., 1] / light).std() < 0.2 * np.log(light).std()


def test_paint_on_one_instance_reaches_all_and_nothing_else():
    image = np.hstack([wall(), photo("coffee", 148, 64)])
    painted, expected = image.copy(), image.copy()
    painted[50:58, 52:60] = 0, 90, 255
    for y, x in np.ndindex(4, 4):
        expected[13 + PERIOD * y :, 15 + PERIOD * x :][:8, :8] = 0, 90, 255
    result = ge.edit.paint(image, painted, block=32)
    assert (abs(result.astype(int) - expected).max(axis=2) > 20).mean() < 0.002
    np.testing.assert_array_equal(result[:, 148:], image[:, 148:])


@pytest.mark.parametrize("options", [{"exact": True}, {"texture": "bc7", "method": "wang", "psnr": 28}])
def test_paint_on_the_epitome_reaches_every_block_that_draws_on_it(options):
    before = ge.factor(wall(), **options)
    assert ge.edit.paint_epitome(before, before.pages[0]).reconstruct().tobytes() == before.reconstruct().tobytes()
    after = ge.load(ge.edit.paint_epitome(before, before.pages[0] * np.uint8([1, 0, 1])).to_bytes())
    assert psnr(before.reconstruct() * np.uint8([1, 0, 1]), after.reconstruct()) > (99 if "exact" in options else 30)
    assert after.psnr == pytest.approx(psnr(wall(), after.reconstruct()), abs=1e-6 if "exact" in options else 0.2)
    assert after.images[0].worst.error == abs(after.reconstruct() - before.reconstruct().astype(int)).max()


def test_paint_on_a_page_that_nothing_reads_names_the_other_ways():
    alone, shared = ge.factor(photo(), method="residual"), ge.factor([photo(), photo(left=153)], effort="fast")
    for factoring, page, cause in [
        (alone, 0, "no image is drawn"),
        (shared, 0, "no image"),
        (shared, 1, "is a shared"),
    ]:
        with pytest.raises(ge.OptionError, match=f"{cause}.*--direct"):
            ge.edit.paint_epitome(factoring, factoring.pages[page], page=page)


@pytest.mark.parametrize("name", ["compact-guarded.epi", "compact-cascade.epi"])
def test_a_file_of_version_2_is_painted_as_the_pixels_that_it_is_held_as(name):
    before = ge.load(FROZEN / name)
    after = ge.load(ge.edit.paint_epitome(before, before.pages[0] // 2).to_bytes())
    np.testing.assert_array_equal(after.reconstruct(image=0), before.reconstruct(image=0) // 2)
    assert after.images[0].psnr < 20 and after.images[1:] == before.images[1:]


@pytest.mark.parametrize("version", [2, 3])
def test_every_edit_takes_a_compact_file_as_its_pixels(version, tmp_path):
    made = ge.factor(wall(96), effort="instant").to_bytes() if version == 3 else (FROZEN / "compact.epi").read_bytes()
    (tmp_path / "a.epi").write_bytes(made)
    pixels = ge.load(made).reconstruct()
    left, hole = np.zeros((2, *pixels.shape[:2]), bool)
    left[:, :48] = hole[40:48, 40:48] = True
    painted = np.where(hole[..., None], np.uint8([0, 90, 255]), pixels)
    for name, other in {"left": left, "hole": hole, "painted": painted}.items():
        Image.fromarray(other).save(tmp_path / f"{name}.png")
    for line, expected in {
        "inpaint --mask hole.png": ge.edit.inpaint(pixels, hole, block=16),
        "transfer --mask left.png": ge.edit.transfer(pixels, left, block=16),
        "generify": ge.edit.generify(ge.load(made), block=16),
        "delight": ge.edit.delight(pixels, block=16)[0],
        "paint --painted painted.png --tolerance 1": ge.edit.paint(pixels, painted, tolerance=1, block=16),
    }.items():
        done = called("edit", *line.split(), "a.epi", "--block", 16, "-o", "b.png", "--overwrite", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        np.testing.assert_array_equal(Image.open(tmp_path / "b.png"), expected)


@pytest.mark.parametrize(("channels", "depth"), [(1, 8), (2, 16), (4, 8)])
def test_every_mode_comes_back_in_its_own(channels, depth):
    truth, hole = in_mode(np.dstack([wall(), wall()[..., 0]]), channels, depth), square(60, 60, 12)
    assert psnr(truth[hole][None], ge.edit.inpaint(truth, hole)[hole][None], coverage=False) > 35
    for result in (ge.edit.generify(truth), ge.edit.delight(truth)[0]):
        assert psnr(truth, result) > 30


def test_tiny_images_and_hopeless_requests():
    dot = np.uint8([[7]])
    assert ge.edit.generify(dot) == ge.edit.delight(dot)[0] == dot
    for edit, other, cause in [
        (ge.edit.inpaint, square(0, 0, 148), "no clear area"),
        (ge.edit.inpaint, square(0, 0, 0), "marks nothing"),
        (ge.edit.inpaint, square(0, 0, 9, 99), "the mask is 99x99"),
        (ge.edit.transfer, square(5, 5, 9), "no whole block"),
        (ge.edit.paint, wall(), "the same as"),
        (ge.edit.paint, wall()[1:], "size, channels or depth"),
    ]:
        with pytest.raises(ge.EpitomeError, match=cause):
            edit(wall(), other)


def test_the_commands_take_images_and_factorings(tmp_path):
    Image.fromarray(wall()).save(tmp_path / "a.png", icc_profile=b"profile")
    Image.fromarray(square(60, 60, 12)).save(tmp_path / "hole.png")
    ge.factor(tmp_path / "a.png", exact=True).save(tmp_path / "a.epi")
    assert called("edit", "inpaint", "a.epi", "--mask", "hole.png", "-o", "b.png", cwd=tmp_path).returncode == 0
    with Image.open(tmp_path / "b.png") as result:
        assert (result.info["icc_profile"], psnr(wall(), np.asarray(result)) > 45) == (b"profile", True)
    done = called("edit", "delight", "a.png", "-o", "t.png", "--lighting", "l.png", "--json", cwd=tmp_path)
    texture, light = (np.asarray(Image.open(tmp_path / name), float) for name in ("t.png", "l.png"))
    assert abs(texture * light / 255 * json.loads(done.stdout)["lighting_white"] - wall()).mean() < 1
    assert called("edit", "inpaint", "a.png", "--mask", "hole.png", "-o", "hole.png", cwd=tmp_path).returncode == 2


def test_12_bits_that_are_held_in_16_are_edited_as_8_are():
    image, painted = wall() // 4 * 4, wall() // 4 * 4
    painted[50:58, 52:60] = 0, 90, 255
    deep, deep_painted = image * np.uint16(16), painted * np.uint16(16)
    assert abs(ge.edit.paint(deep, deep_painted, block=32) / 16 - ge.edit.paint(image, painted, block=32)).mean() < 0.1
    assert abs(ge.edit.generify(deep_painted) / 16 - ge.edit.generify(painted))[50:58, 52:60].mean() < 5


def test_a_dim_deep_image_keeps_its_highlights_and_its_hole_is_never_looked_at():
    dim = (wall() * np.linspace(4, 16, 148)[:, None]).astype(np.uint16)
    texture, light = ge.edit.delight(dim)
    assert abs(texture * light - dim).max() < 3
    hole = square(60, 60, 12)
    dark, bright = (ge.edit.inpaint(np.where(hole[..., None], np.uint16(value), dim), hole) for value in (0, 65535))
    assert np.array_equal(dark, bright)


def test_the_functions_take_a_factorings_file(tmp_path):
    (stored := ge.factor(wall(), exact=True)).save(tmp_path / "a.epi")
    assert np.array_equal(ge.edit.generify(tmp_path / "a.epi"), ge.edit.generify(wall()))
    assert np.array_equal(ge.edit.paint_epitome(tmp_path / "a.epi", stored.pages[0]).reconstruct(), wall())
