"""Encoding the compact form. Its decoder has tests of its own."""

import io
import json

import numpy as np
import pytest
from PIL import Image, ImageDraw
from samples import factor_on, in_mode, noise, photo, psnr, sprite, tiling
from typer.testing import CliRunner

import gpu_epitome as ge
from gpu_epitome.cli.commands import app
from gpu_epitome.device.cpu import CpuDevice
from gpu_epitome.factoring import tables
from gpu_epitome.factoring.costs import Costs
from gpu_epitome.methods.compact.rate_control import highest_within
from gpu_epitome.methods.compact.tuning import TRIES

INSTANT, FAST = {"effort": "instant"}, {"effort": "fast"}
BOTH = pytest.mark.parametrize("effort", [INSTANT, FAST], ids=["instant", "fast"])


def wide():
    return photo(height=150, width=203)


def has_residual(factoring, image=-1):
    compact = factoring._contents.images[image].compact
    return compact is not None and compact.residual is not None


def encoded(pixels, kind, **options):
    Image.fromarray(pixels).save(file := io.BytesIO(), kind, optimize=True, **options)
    return file.getvalue()


def test_the_codes_are_complete_and_bound_their_tokens():
    for code in tables.codes():
        assert sum(2.0**-length for _, length in code.values()) == 1
        assert {tables.END_OF_LIST, tables.ESCAPE} <= code.keys()
        assert max(length + tables.bits_after(symbol) for symbol, (_, length) in code.items()) <= 24


def test_every_back_end_meets_the_target_in_about_the_same_memory(device):
    here, there = (factor_on(one, photo(), psnr=40, **INSTANT) for one in (device, CpuDevice()))
    assert 40 <= psnr(photo(), ge.Factoring([here], ge.options.Compute("cpu")).reconstruct()) < 40.05
    assert here.memory_bytes == pytest.approx(there.memory_bytes, rel=0.03)


def test_samples_and_corrections_are_right_on_every_back_end(device):
    pixels = sprite(40)
    pixels[..., :3] = photo(height=40, width=40)
    for options, bound in (({"exact": True}, 0), ({"psnr": 30, "max_error": 5}, 5)):
        contents = factor_on(device, pixels, method="residual", **options)
        assert (
            abs(ge.Factoring([contents], ge.options.Compute("cpu")).reconstruct() - pixels.astype(int)).max() == bound
        )


def test_it_is_the_default_and_far_smaller_than_jpeg_and_the_direct_form():
    pixels = photo("astronaut", 150, 203)
    jpeg = encoded(pixels, "JPEG", quality=92, subsampling=0)
    target = psnr(pixels, np.asarray(Image.open(io.BytesIO(jpeg))))
    default, instant = ge.factor(pixels, psnr=target), ge.factor(pixels, psnr=target, **INSTANT)
    direct = ge.factor(pixels, psnr=target, compact=False, **FAST)
    assert default.memory_bytes < instant.memory_bytes < min(len(jpeg) / 1.2, direct.memory_bytes / 2)
    assert [one.to_bytes()[8] for one in (direct, default, instant)] == [1, 3, 3]
    assert target <= psnr(pixels, ge.load(default.to_bytes()).reconstruct()) < target + 0.05
    assert 40 <= ge.factor(pixels).psnr < 40.05


def test_what_repeats_exactly_takes_no_more_than_in_the_direct_form():
    default, direct = (ge.factor(tiling(13, 140, 140), psnr=45, compact=own, **FAST) for own in (None, False))
    assert default.memory_bytes <= direct.memory_bytes


@pytest.mark.parametrize("target", [50, 60, 75])
def test_any_target_is_met_and_a_higher_one_costs_more(target):
    pixels = photo("chelsea", 64, 80)
    pixels[:8, :8] = noise(8, 8, 3)
    lower, higher = (ge.factor(pixels, psnr=own, **INSTANT) for own in (target - 8, target))
    assert psnr(pixels, higher.reconstruct()) >= target and lower.memory_bytes < higher.memory_bytes < pixels.nbytes


def test_exact_photographs_and_depth_are_smaller_than_png_or_near_it():
    y, x = np.indices((96, 128))
    depth = (1500 + 6 * x + 900 * (x > y) + np.random.default_rng(0).normal(0, 3, x.shape)).astype(np.uint16)
    depth[20:26, 30:41] = 0
    for pixels, share in ((photo("astronaut", 96, 128), 0.95), (depth, 1.1)):
        factoring = ge.factor(pixels, exact=True)
        assert np.array_equal(factoring.reconstruct(), pixels)
        assert factoring.memory_bytes < share * len(encoded(pixels, "PNG"))


@pytest.mark.parametrize("depth", [8, 16])
def test_the_worst_samples_fit_their_streams(depth):
    """Noise at full scale beside a flat half, so that the residual still beats storing it."""
    pixels = np.zeros((32, 96, 4), f"u{depth // 8}")
    pixels[:, :32] = np.random.default_rng(0).choice([0, 1, 2**depth - 2, 2**depth - 1], (32, 32, 4))
    for options, bound in (({"exact": True}, 0), ({"psnr": 6 * depth - 6, "max_error": 1}, 1)):
        factoring = ge.factor(pixels, method="residual", alpha="data", kind="data", **options)
        assert has_residual(factoring) and abs(factoring.reconstruct() - pixels.astype(int)).max() <= bound


@BOTH
@pytest.mark.parametrize("target", [30, 40])
def test_no_sample_is_off_by_more_than_twelve_times_the_targets_error(effort, target):
    random = np.random.default_rng(0)
    sky = random.normal(20, 2, (128, 128, 3)).round().astype(np.uint8)
    bound = int(12 * 255 * 10 ** (-target / 20))
    sky[tuple(random.integers(0, 128, (2, 12)))] = 20 + bound + 12
    bounded, free = (ge.factor(sky, psnr=target, max_error=own, **effort) for own in (None, 255))
    assert abs(bounded.reconstruct() - sky.astype(int)).max() <= bound < abs(free.reconstruct() - sky.astype(int)).max()
    assert bounded.memory_bytes < free.memory_bytes + 12 * 40


def test_a_lower_target_never_makes_a_cut_out_larger():
    leaves = sprite(96)
    leaves[..., :3] = photo(height=96, width=96)
    sizes = [ge.factor(leaves, psnr=target, **INSTANT).memory_bytes for target in (30, 35, 40, 45)]
    assert sizes == sorted(sizes) and sizes[0] < sizes[-1] / 2


def test_a_calm_area_gets_a_finer_step_in_colour_but_not_in_data():
    pixels = (
        np.random.default_rng(0)
        .normal(128, np.repeat([3, 40], 64)[:, None], (64, 128, 1))
        .clip(0, 255)
        .astype(np.uint8)
    )

    def calm_over_busy(kind):
        errors = (ge.factor(pixels, psnr=43, kind=kind, **INSTANT).reconstruct() - pixels[..., 0].astype(float)) ** 2
        return errors[:, :64].mean() / errors[:, 64:].mean()

    assert calm_over_busy("color") < 0.7 * calm_over_busy("data")


def test_the_costs_of_the_blocks_add_up():
    factoring = ge.factor([wide(), photo()], mipmaps=True, **INSTANT)
    costs, images = Costs(factoring._contents), factoring._contents.images
    assert 0.93 * factoring.memory_bytes < costs.residual_bytes < factoring.memory_bytes
    for image in images:
        assert 0.93 * costs.bytes_of(image) < costs.block_bits(image).sum() / 8 < costs.bytes_of(image)


@BOTH
@pytest.mark.parametrize(("channels", "depth"), [(1, 8), (4, 8), (3, 16), (2, 16)])
def test_every_mode_meets_its_target_and_keeps_clear_and_opaque(effort, channels, depth):
    pixels = in_mode(sprite(141) if channels % 2 == 0 else np.dstack([wide(), wide()[..., 0]]), channels, depth)
    factoring = ge.factor(pixels, psnr=46, **effort)
    decoded = factoring.reconstruct()
    assert psnr(pixels, decoded) >= 46 and factoring.saving > 1.8
    assert has_residual(factoring) or factoring.psnr == np.inf
    if channels % 2 == 0:
        ends = np.isin(pixels[..., -1], (0, 2**depth - 1))
        np.testing.assert_array_equal(decoded[ends, -1], pixels[ends, -1])


@BOTH
def test_a_budget_is_spent_with_its_mips(effort):
    factoring = ge.factor(wide(), bpp=4, mipmaps=True, **effort)
    assert 3.93 <= 8 * factoring.memory_bytes / (150 * 203) <= 4
    assert factoring.psnr > ge.factor(wide(), bpp=4, mipmaps=True, compact=False, **FAST).psnr


@BOTH
def test_guards_hold(effort):
    pixels, mask = wide(), np.indices((150, 203))[0] < 6
    guarded = ge.factor(pixels, psnr=34, max_error=9, protect=mask, **effort)
    misses = abs(guarded.reconstruct().astype(int) - pixels)
    assert (misses.max(), misses[mask].max()) == (9, 0) and has_residual(guarded) and guarded.saving > 3
    tolerant = ge.factor(pixels, tolerance=2.5, **effort)
    squares = np.square(tolerant.reconstruct() - pixels.astype(float))[:148, :200].reshape(37, 4, 50, 4, 3)
    assert 2 < np.sqrt(squares.mean(axis=(1, 3, 4)).max()) <= 2.5 and has_residual(tolerant)


@pytest.mark.parametrize("shape", [(1, 1), (1, 301), (301, 1), (33, 35)])
def test_any_size_works(shape):
    pixels = photo("astronaut", *shape)
    factoring = ge.factor(pixels, psnr=38, mipmaps=True, **INSTANT)
    assert psnr(pixels, factoring.reconstruct()) >= 38
    assert factoring.reconstruct(mip=max(shape).bit_length() - 1).shape == (1, 1, 3)


@pytest.mark.parametrize("options", [{"block": 6}, {"texture": "bc1"}, {"page_size": 256}])
def test_the_direct_forms_options_do_no_harm(options):
    factoring = ge.factor(wide(), psnr=41, compact=True, **FAST, **options)
    assert has_residual(factoring) and psnr(wide(), ge.load(factoring.to_bytes()).reconstruct()) >= 41


@BOTH
def test_each_image_of_a_collection_meets_the_target(effort):
    images = [wide(), photo("astronaut", 90, 70), np.full((40, 50, 3), 77, np.uint8), photo("chelsea", 130, 99)]
    factoring = ge.factor(images, psnr=40, **effort)
    reached = [psnr(image, factoring.reconstruct(image=n)) for n, image in enumerate(images)]
    assert min(reached) >= 40 and sorted(reached)[2] < 40.1


def test_levels_meet_their_targets_and_images_can_be_added_to_either_form():
    nested = ge.load(ge.factor(wide(), psnr=42, progressive=[30, 38], **FAST).to_bytes())
    assert all(psnr(wide(), nested.reconstruct(level=n)) >= target for n, target in enumerate([30, 38, 42]))
    assert 38 <= psnr(wide(), nested.reconstruct(level=1)) < 38.1
    old = ge.factor(photo("astronaut"), psnr=32, compact=False, mipmaps=True, **FAST)
    both = ge.load(ge.factor(wide(), epitome=old, psnr=42, mipmaps=True, **FAST).to_bytes())
    assert psnr(wide(), both.reconstruct(image=1)) >= 42 and has_residual(both)
    for mip in (0, 1, 3):
        np.testing.assert_array_equal(both.reconstruct(image=0, mip=mip), old.reconstruct(mip=mip))


def test_a_materials_layers_have_their_own_targets_and_may_differ_in_size():
    layers = {"color": wide(), "height": {"file": wide()[..., 1], "psnr": 45}}
    shared = ge.factor(layer=layers, psnr=40, mipmaps=True, **FAST)
    assert [round(image.psnr) for image in shared.images] == [40, 45]
    assert shared._contents.atlases[1].shares_map and has_residual(shared, 0) and has_residual(shared, 1)
    unequal = ge.factor(layer={"color": wide(), "height": photo("brick")}, psnr=40, **INSTANT)
    assert psnr(photo("brick"), unequal.reconstruct(image="height")) >= 40


def test_the_same_bytes_whatever_the_threads_and_memory():
    made = [ge.factor([wide(), photo()], psnr=40, **INSTANT, **own) for own in ({}, {"threads": 1, "memory": "100K"})]
    assert made[0].to_bytes() == made[1].to_bytes()


def test_the_search_for_a_scale_leaves_a_plateau_just_above_its_goal():
    def errors(scales):
        return np.minimum(np.exp(0.26 * (scales - 30)), 1.001)

    found, _ = highest_within(errors, np.ones(1), np.array([45.0]), (np.zeros(1), np.full(1, 79.0)), 0.26, TRIES)
    assert 29 < found[0] <= 30


def test_a_gradient_has_no_facets_and_grey_stays_grey():
    y, x = np.indices((160, 160))
    grey = (60 + 0.9 * x + 30 * np.sin(y / 40)).round().astype(np.uint8)
    decoded = ge.factor(np.dstack([grey] * 3), psnr=40, **INSTANT).reconstruct().astype(int)
    steps = abs(np.diff(decoded, axis=1))  # 0 or 1 in the source; the edge of a facet is a line of larger ones
    assert (steps > 2).any(axis=2).sum(axis=0).max() < 8 and steps.max() <= 3
    decoded = ge.factor(np.dstack([wide()[..., 1]] * 3), psnr=40, **INSTANT).reconstruct()
    assert (decoded == decoded[..., :1]).all()


@pytest.mark.parametrize(("kind", "expected"), [("color", 188), ("data", 128)])
@pytest.mark.parametrize("options", [{"psnr": 40, **FAST}, {"exact": True, "compact": False}, {"psnr": 45, **INSTANT}])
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
        ({"compact": True, "method": "wang"}, "wang makes the direct form"),
        ({"effort": "instant", "method": "em"}, "em makes the direct form"),
        ({"method": "residual", "compact": False}, "make the compact form"),
        ({"alpha_cutoff": 0.5}, "needs mipmaps"),
        ({"alpha_cutoff": 2, "mipmaps": True, "compact": True}, "alpha_cutoff must be"),
    ],
)
def test_options_that_do_not_go_with_it_are_refused(options, message):
    with pytest.raises(ge.OptionError, match=message):
        ge.factor(photo(), **options)


def test_the_command_says_where_a_result_stands(tmp_path):
    Image.fromarray(wide()).save(source := tmp_path / "a.png")
    line = "factor", str(source), "-o", str(tmp_path / "a.epi"), "--psnr", "45", "--metrics"
    direct = CliRunner().invoke(app, [*line, "--direct", "--effort", "fast", "--overwrite"])
    assert "LESS memory" in direct.stdout and "epitome  " not in direct.stdout
    result = json.loads(CliRunner().invoke(app, [*line, "--effort", "instant", "--kind", "normal-gl", "--json"]).stdout)
    (image,) = result["images"]
    assert image["plain_bytes"] == {"astc": None, "bc7": 38 * 51 * 16}
    assert result["memory_bytes"] > result["residual_bytes"] > 0
    assert 0.1 < image["angle"] < 3 and result["version"] == 3


def test_a_texture_format_that_cannot_reach_the_default_target_gives_its_best():
    pixels = photo("astronaut", 48, 48)
    factoring = ge.factor(pixels, texture="bc1", **FAST)
    assert 28 < psnr(pixels, factoring.reconstruct()) < 40 and "40 dB cannot be met in bc1" in " ".join(factoring.notes)
    with pytest.raises(ge.TargetError):
        ge.factor(pixels, texture="bc1", psnr=40, **FAST)


@pytest.mark.parametrize("device", ["cuda-standin"], indirect=True)
@pytest.mark.parametrize(
    "options",
    [{"psnr": 38, "effort": "best"}, {"tolerance": 4, **FAST}, {"psnr": 46, **INSTANT}],
    ids=["best", "tolerance", "instant"],
)
def test_threads_that_share_a_block_code_it_as_lanes_do(device, options):
    pixels = sprite(40)  # ragged blocks, and pixels that nobody sees
    pixels[..., :3] = photo(height=40, width=40)
    shared, alone = (factor_on(one, pixels, method="residual", **options) for one in (device, CpuDevice()))
    drawn, expected = (ge.Factoring([one], ge.options.Compute("cpu")).reconstruct() for one in (shared, alone))
    # They are usually the same to the bit, but sums in another order can tip a block's close choice.
    assert np.mean(drawn == expected) > 0.8 and shared.memory_bytes == pytest.approx(alone.memory_bytes, rel=0.02)
