"""Encoding the compact form. Its decoder has tests of its own."""

import json

import numpy as np
import pytest
from gpu_epitome.methods.compact.base import with_bases, without_entries
from gpu_epitome.methods.compact.layer import Layer
from gpu_epitome.methods.compact.search import TapSearch
from gpu_epitome.methods.compact.tables import Table
from PIL import Image, ImageDraw
from samples import factor_on, in_mode, noise, photo, psnr, sprite, tiling
from typer.testing import CliRunner

import gpu_epitome as ge
from gpu_epitome.cli import app
from gpu_epitome.device.cpu import CpuDevice
from gpu_epitome.methods.auto import tuning as auto_tuning
from gpu_epitome.methods.compact import tuning
from gpu_epitome.search.group import Group

INSTANT, FAST = {"effort": "instant"}, {"effort": "fast", "compact": True}
BOTH = pytest.mark.parametrize("effort", [INSTANT, FAST], ids=["instant", "fast"])


def wide():
    return photo(height=150, width=203)


def has_taps(factoring, image=-1):
    compact = factoring._contents.images[image].compact
    return compact is not None and compact.taps is not None


def test_the_first_tap_is_the_best_of_all(device, monkeypatch):
    """Against every window, orientation, sign and vector, for cells that are one tap and a little noise."""
    monkeypatch.setattr(tuning, "EMPHASIS", 0)
    random, blank = np.random.default_rng(0), np.zeros((32, 32, 3), np.uint8)
    products = 300 * np.ones((1, 3, 3)) + np.diag([30, 0, 9])
    tables = [Table(Group.of_image(device, device.upload(blank)), tier, products, np.array([40])) for tier in range(3)]
    tables[0].is_used[:] = tables[1].is_used[:] = False
    (words,) = tables[2].words()
    page, vectors = words[:128].view(np.int8).reshape(16, 32), words[128:].view(np.int16).reshape(8, 4)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(page, (0, 3), "wrap"), (4, 4)).reshape(-1, 4, 4)
    shapes = np.concatenate([np.rot90(side, n, (1, 2)) for side in (windows, windows.mT) for n in range(4)])
    taps = (shapes.reshape(-1, 1, 16, 1) * (vectors[:, None, :3] / 8192)).reshape(-1, 48)
    cells = taps[random.integers(len(taps), size=64)] * random.choice([-1, 1], (64, 1)) + random.normal(
        0, 0.5, (64, 48)
    )
    cells = cells.round().clip(-127, 127)
    pixels = (128 + cells).reshape(8, 8, 4, 4, 3).swapaxes(1, 2).reshape(32, 32, 3).astype(np.uint8)

    group = Group.of_image(device, device.upload(pixels))
    untapped = with_bases(without_entries([group]), [np.full((2, 2, 3), 128, np.uint8)])
    search = TapSearch(*Layer.each_of([group], untapped), None)
    search.find(tables, np.array([3.0]), tries=4)
    least = (cells**2).sum(axis=1) - (2 * abs(cells @ taps.T) - (taps**2).sum(axis=1)).max(axis=1)
    found = device.download(search._errors)[0, :, 1]
    assert (found >= 0).all()
    assert (found <= least + 12).mean() >= 0.95  # rounding 48 samples adds about 4


def test_every_back_end_meets_the_target_in_about_the_same_memory(device):
    here, there = (factor_on(one, photo(), psnr=40, **INSTANT) for one in (device, CpuDevice()))
    assert 40 <= psnr(photo(), ge.Factoring([here], ge.options.Compute("cpu")).reconstruct()) < 40.05
    assert here.memory_bytes == pytest.approx(there.memory_bytes, rel=0.03)


def test_taps_beat_the_default_form_at_high_quality_and_never_lose_at_low():
    default, compact, instant = (ge.factor(wide(), psnr=42, **own) for own in ({"effort": "fast"}, FAST, INSTANT))
    assert compact.memory_bytes < min(0.7 * default.memory_bytes, instant.memory_bytes)
    assert instant.memory_bytes < 0.9 * default.memory_bytes
    assert [one.to_bytes()[8] for one in (default, compact, instant)] == [1, 2, 2]
    assert 42 <= psnr(wide(), ge.load(compact.to_bytes()).reconstruct()) < 42.05
    for pixels, target in ((wide(), 26), (photo(height=20, width=30), 40), (tiling(13, 140, 140), 45)):
        plain, compact = (ge.factor(pixels, psnr=target, **own) for own in ({"effort": "fast"}, FAST))
        assert compact.memory_bytes <= plain.memory_bytes


def test_taps_reach_50_db_on_a_photograph_and_noise_is_verbatim():
    pixels = photo("chelsea", 128, 160)
    clean = ge.factor(pixels, psnr=50, **INSTANT)
    pixels[:8, :8] = noise(8, 8, 3)
    factoring = ge.factor(pixels, psnr=50, **INSTANT)
    assert psnr(pixels, factoring.reconstruct()) >= 50 and clean.saving > 1.7
    assert factoring.memory_bytes < 1.05 * clean.memory_bytes  # the noise does not spoil the table
    np.testing.assert_array_equal(factoring.reconstruct()[:8, :8], pixels[:8, :8])


@BOTH
@pytest.mark.parametrize(("channels", "depth"), [(1, 8), (4, 8), (3, 16), (2, 16)])
def test_every_mode_meets_its_target_and_keeps_clear_and_opaque(effort, channels, depth):
    pixels = in_mode(sprite(141) if channels % 2 == 0 else np.dstack([wide(), wide()[..., 0]]), channels, depth)
    factoring = ge.factor(pixels, psnr=46, **effort)
    decoded = factoring.reconstruct()
    assert psnr(pixels, decoded) >= 46 and factoring.saving > 1.8
    assert has_taps(factoring) or factoring.saving > 8  # where entries are enough
    if channels % 2 == 0:
        ends = np.isin(pixels[..., -1], (0, 2**depth - 1))
        np.testing.assert_array_equal(decoded[ends, -1], pixels[ends, -1])


@BOTH
def test_a_budget_is_spent_with_its_mips(effort):
    factoring = ge.factor(wide(), bpp=4, mipmaps=True, **effort)
    assert 3.93 <= 8 * factoring.memory_bytes / (150 * 203) <= 4
    assert factoring.psnr > ge.factor(wide(), bpp=4, mipmaps=True, effort="fast").psnr


@BOTH
def test_guards_hold(effort):
    pixels, mask = wide(), np.indices((150, 203))[0] < 6
    guarded = ge.factor(pixels, psnr=34, max_error=9, protect=mask, **effort)
    misses = abs(guarded.reconstruct().astype(int) - pixels)
    assert (misses.max(), misses[mask].max()) == (9, 0) and has_taps(guarded) and guarded.saving > 3
    tolerant = ge.factor(pixels, tolerance=2.5, **effort)
    squares = np.square(tolerant.reconstruct() - pixels.astype(float))[:148, :200].reshape(37, 4, 50, 4, 3)
    assert 2.4 < np.sqrt(squares.mean(axis=(1, 3, 4)).max()) <= 2.5 and has_taps(tolerant)


@pytest.mark.parametrize("shape", [(1, 1), (1, 301), (301, 1), (33, 35)])
def test_any_size_works(shape):
    pixels = photo("astronaut", *shape)
    factoring = ge.factor(pixels, psnr=38, mipmaps=True, **INSTANT)
    assert psnr(pixels, factoring.reconstruct()) >= 38
    assert factoring.reconstruct(mip=max(shape).bit_length() - 1).shape == (1, 1, 3)


@pytest.mark.parametrize("options", [{"block": 6}, {"texture": "bc1"}, {"page_size": 256}])
def test_the_entries_options_go_with_it(options):
    factoring = ge.factor(wide(), psnr=41, **FAST, **options)
    assert has_taps(factoring) and psnr(wide(), ge.load(factoring.to_bytes()).reconstruct()) >= 41


@BOTH
def test_each_image_of_a_collection_meets_the_target(effort):
    images = [wide(), photo("astronaut", 90, 70), np.full((40, 50, 3), 77, np.uint8), photo("chelsea", 130, 99)]
    factoring = ge.factor(images, psnr=40, **effort)
    reached = [psnr(image, factoring.reconstruct(image=n)) for n, image in enumerate(images)]
    assert min(reached) >= 40 and sorted(reached)[2] < 40.1


def test_levels_nest_and_images_can_be_added_to_either_version():
    nested = ge.load(ge.factor(wide(), psnr=42, progressive=[30, 38], **FAST).to_bytes())
    assert all(psnr(wide(), nested.reconstruct(level=n)) >= target for n, target in enumerate([30, 38, 42]))
    assert 38 <= psnr(wide(), nested.reconstruct(level=1)) < 38.1
    old = ge.factor(photo("astronaut"), effort="fast", mipmaps=True)
    both = ge.load(ge.factor(wide(), epitome=old, psnr=42, mipmaps=True, **FAST).to_bytes())
    assert psnr(wide(), both.reconstruct(image=1)) >= 42 and has_taps(both)
    for mip in (0, 1, 3):
        np.testing.assert_array_equal(both.reconstruct(image=0, mip=mip), old.reconstruct(mip=mip))


def test_a_materials_layers_have_their_own_targets_and_may_differ_in_size():
    layers = {"color": wide(), "height": {"file": wide()[..., 1], "psnr": 45}}
    shared = ge.factor(layer=layers, psnr=40, mipmaps=True, **FAST)
    assert [round(image.psnr) for image in shared.images] == [40, 45]
    assert shared._contents.atlases[1].shares_map and has_taps(shared, 0) and has_taps(shared, 1)
    unequal = ge.factor(layer={"color": wide(), "height": photo("brick")}, psnr=40, **INSTANT)
    assert psnr(photo("brick"), unequal.reconstruct(image="height")) >= 40


def test_a_large_input_is_done_in_parts(monkeypatch):
    for name, value in {"FLAT_PIXELS": 0, "PART_SIDE": 128, "WINDOW_SIDE": 64, "SAMPLE_PIXELS": 1 << 14}.items():
        monkeypatch.setattr(auto_tuning, name, value)
    factoring = ge.factor(wide(), psnr=42, **FAST)
    assert factoring.settings["atlases"][0]["method"] == "auto" and has_taps(factoring) and factoring.psnr >= 42


def test_the_same_bytes_whatever_the_threads_and_memory():
    made = [ge.factor([wide(), photo()], psnr=40, **INSTANT, **own) for own in ({}, {"threads": 1, "memory": "100K"})]
    assert made[0].to_bytes() == made[1].to_bytes()


def test_a_gradient_has_no_facets_and_grey_stays_grey():
    y, x = np.indices((160, 160))
    grey = (60 + 0.9 * x + 30 * np.sin(y / 40)).round().astype(np.uint8)
    decoded = ge.factor(np.dstack([grey] * 3), psnr=40, **INSTANT).reconstruct().astype(int)
    assert abs(np.diff(decoded[8:-8, 8:-8], axis=1)).max() <= 2
    decoded = ge.factor(np.dstack([wide()[..., 1]] * 3), psnr=40, **INSTANT).reconstruct()
    assert (decoded == decoded[..., :1]).all()


@pytest.mark.parametrize(("kind", "expected"), [("color", 188), ("data", 128)])
@pytest.mark.parametrize("options", [{"psnr": 40, **FAST}, {"exact": True, "compact": True}, {"psnr": 45, **INSTANT}])
def test_stripes_average_in_linear_light_whichever_method_wins(options, kind, expected):
    stripes = np.zeros((64, 64, 3), np.uint8)
    stripes[:, ::2] = 255
    factoring = ge.factor(stripes, mipmaps=True, kind=kind, **options)
    assert all(abs(factoring.reconstruct(mip=mip).mean() - expected) <= 1.5 for mip in range(1, 7))


def test_mips_keep_their_mean_at_odd_sizes():
    ramp = np.linspace(0, 255, 250).round().astype(np.uint8)[:, None].repeat(250, axis=1)
    factoring = ge.factor(ramp, psnr=50, mipmaps=True, kind="data", **INSTANT)
    assert all(abs(factoring.reconstruct(mip=mip).mean() - ramp.mean()) < 1.1 for mip in range(8))


def test_a_cut_out_keeps_its_coverage():
    grass = Image.new("RGBA", (512, 512))
    for x, y, lean in np.random.default_rng(1).integers(0, 512, (300, 3)).tolist():
        ImageDraw.Draw(grass).line([x, y, x + lean // 6 - 42, y - 80], fill=(40, 160, 50, 255), width=4)
    grass = grass.reduce(2)

    def shares(**options):
        factoring = ge.factor(grass, mipmaps=True, **INSTANT, **options)
        found = np.array([(factoring.reconstruct(mip=mip)[..., 3] >= 179).mean() for mip in range(6)])
        return found / found[0]

    assert shares()[3] < 0.5
    np.testing.assert_allclose(shares(alpha_cutoff=0.7), 1, atol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compact": True, "method": "wang"}, "method auto"),
        ({"effort": "instant", "method": "em"}, "method auto"),
        ({"alpha_cutoff": 0.5, "mipmaps": True}, "needs compact"),
        ({"alpha_cutoff": 2, "mipmaps": True, "compact": True}, "alpha_cutoff must be"),
    ],
)
def test_options_that_do_not_go_with_it_are_refused(options, message):
    with pytest.raises(ge.OptionError, match=message):
        ge.factor(photo(), **options)


def test_the_command_says_where_a_result_stands(tmp_path):
    Image.fromarray(wide()).save(source := tmp_path / "a.png")
    line = "factor", str(source), "-o", str(tmp_path / "a.epi"), "--psnr", "45", "--metrics"
    default = CliRunner().invoke(app, [*line, "--effort", "fast"])
    assert "--compact is likely" in default.stderr + default.stdout and "LESS memory" in default.stdout
    result = json.loads(CliRunner().invoke(app, [*line, "--effort", "instant", "--kind", "normal-gl", "--json"]).stdout)
    (image,) = result["images"]
    assert image["plain_bytes"] == {"astc": None, "bc7": 38 * 51 * 16}
    assert result["memory_bytes"] > result["tap_bytes"] > 0
    assert 0.1 < image["angle"] < 3 and result["version"] == 2 and not any("--compact" in n for n in result["notes"])
