"""Targets, guards and savings, through the public functions."""

import pickle
from itertools import product

import numpy as np
import pytest
import spec_decoder
from hypothesis import given
from hypothesis import strategies as st
from samples import DIRECT, WAYS, in_both_forms, in_every_way, in_mode, noise, photo, psnr, sprite, tiling
from scipy import ndimage

import gpu_epitome as ge
from gpu_epitome.methods.auto import tuning


@st.composite
def images(draw, modes=((1, 8), (3, 8), (4, 8), (3, 16))):
    height, width, seed = draw(st.integers(1, 70)), draw(st.integers(1, 70)), draw(st.integers(0, 99))
    kind = draw(st.sampled_from(["sprite", "photo", "tiling", "flat", "few", "noise"]))
    rgba = {
        "sprite": lambda: sprite(70, seed),
        "photo": lambda: np.dstack([photo("chelsea", 70, 70, seed), np.full((70, 70), 255, np.uint8)]),
        "tiling": lambda: tiling(1 + seed % 23, 70, 70, 4),
        "flat": lambda: np.tile(noise(1, 1, 4, seed=seed), (70, 70, 1)),
        "few": lambda: (noise(14, 14, 4, seed=seed) > 200).repeat(5, 0).repeat(5, 1) * np.uint8(255),
        "noise": lambda: noise(70, 70, 4, seed=seed),
    }[kind]()
    return in_mode(rgba[:height, :width], *draw(st.sampled_from(modes)))


blocks = st.sampled_from([None, None, None, 2, 3, 7, 8, 16, 25, 64])


@pytest.mark.parametrize("ways", [["compact"], ["direct", "wang"]], ids="-".join)
@given(images(), st.floats(10, 70), blocks, st.data())
def test_any_image_meets_its_psnr_and_never_grows(ways, pixels, target, block, data):
    factoring = ge.factor(pixels, psnr=target, block=block, **WAYS[data.draw(st.sampled_from(ways))])
    measured = psnr(pixels, factoring.reconstruct())
    assert measured >= target
    assert factoring.psnr == pytest.approx(measured, abs=0.05)
    assert factoring.saving >= 1


@given(st.lists(images([(c, d) for c in (1, 2, 3, 4) for d in (8, 16)]), min_size=1, max_size=4), blocks, st.booleans())
def test_exact_means_exact_and_saving_then_loading_changes_nothing(tmp_path, collection, block, compact):
    factoring = ge.factor(collection, exact=True, block=block, compact=compact)
    factoring.save(tmp_path / "a.epi")
    data = (tmp_path / "a.epi").read_bytes()
    loaded, by_the_spec = ge.load(data), spec_decoder.decode(data)
    for pixels, info in zip(collection, loaded.images, strict=True):
        np.testing.assert_array_equal(loaded.reconstruct(image=info.name), pixels, strict=True)
        np.testing.assert_array_equal(by_the_spec[info.name], np.atleast_3d(pixels))
    loaded.save(tmp_path / "b.epi")
    assert (tmp_path / "b.epi").read_bytes() == data


@pytest.mark.parametrize("ways", [["compact"], ["direct", "wang"]], ids="-".join)
@given(images(), st.integers(0, 60), st.integers(0, 99), st.data())
def test_guards_hold_in_the_decoded_image(ways, pixels, bound, seed, data):
    way = WAYS[data.draw(st.sampled_from(ways))]
    bound *= 1 + 256 * (pixels.itemsize - 1)
    mask = noise(*pixels.shape[:2], seed=seed) < 3
    decoded = ge.factor(pixels, psnr=15, max_error=bound, protect=mask, **way).reconstruct()
    assert abs(decoded.astype(int) - pixels).max() <= bound
    np.testing.assert_array_equal(decoded[mask], pixels[mask])


@in_both_forms
@pytest.mark.parametrize("target", [28, 33, 40])
@pytest.mark.parametrize("name", ["coffee", "camera"])
def test_psnr_lands_just_above_the_request(name, target, way):
    pixels = photo(name, 192, 192)
    assert target <= psnr(pixels, ge.factor(pixels, psnr=target, **way).reconstruct()) <= target + 0.3


@pytest.mark.parametrize(
    ("way", "bits"), [*product(["compact", "direct"], [0.4, 1.5, 7]), ("compact", 10), ("direct", 16), ("wang", 6)]
)
def test_bpp_uses_its_budget(way, bits):
    factoring = ge.factor(photo(height=192, width=192), bpp=bits, **WAYS[way])
    assert 0.95 * bits <= 8 * factoring.memory_bytes / 192**2 <= bits


@in_both_forms
def test_a_budget_out_of_reach_names_the_nearest_that_works(way):
    with pytest.raises(ge.TargetError, match="the nearest that can is") as refusal:
        ge.factor(photo(), bpp=0.01, **way)
    nearest = float(str(refusal.value).split()[-1])
    assert 8 * ge.factor(photo(), bpp=nearest, **way).memory_bytes / (96 * 128) <= nearest < 1


@in_both_forms
def test_a_budget_that_allows_it_gives_the_exact_image(way):
    assert ge.factor(tiling(13, 128, 128), bpp=3, **way).psnr == ge.factor(photo(), bpp=24, **way).psnr == np.inf


@in_every_way
def test_tolerance_bounds_every_block(way):
    pixels = photo("brick", 192, 192)
    factoring = ge.factor(pixels, tolerance=6, **way)
    error = (factoring.reconstruct() - pixels.astype(float)) ** 2
    if way is WAYS["compact"]:
        worst = error.reshape(12, 16, 12, 16).mean(axis=(1, 3)).max()
    else:
        worst = max(error[b.y : b.y + b.side, b.x : b.x + b.side].mean() for b in factoring.transforms())
    assert 3**2 < worst <= 6**2
    assert factoring.saving > 1.5


@in_both_forms
def test_a_collection_meets_the_target_in_each_image(way):
    collection = [photo("coffee"), photo("astronaut", 70, 50), photo("camera"), sprite(), photo("rocket", 64, 64, 0, 0)]
    factoring = ge.factor(collection, psnr=33, **way)
    measured = [psnr(pixels, factoring.reconstruct(image=n)) for n, pixels in enumerate(collection)]
    assert min(measured) >= 33
    assert max(measured[:2]) < 33.3
    assert sum(not atlas.shared for atlas in factoring._contents.atlases) == 3  # an image that reads itself has its own


@pytest.mark.parametrize(
    ("name", "options", "least"),
    [
        ("brick", {"psnr": 36, "compact": False}, 16),
        ("coffee", {"psnr": 32, "compact": False}, 26.5),
        ("coffee", {"psnr": 32, **DIRECT}, 22),
        ("coffee", {"psnr": 32}, 26.5),
        ("brick", {"psnr": 32, "method": "wang"}, 6.4),
    ],
)
def test_the_saving_does_not_slip(name, options, least):
    assert ge.factor(photo(name, 256, 256), **options).saving >= least


@pytest.mark.parametrize("compact", [True, False])
def test_a_long_noisy_period_is_stored_about_once(compact):
    period = ndimage.gaussian_filter(noise(53, 53, 3).astype(float), (0.7, 0.7, 0), mode="wrap")
    pixels = np.tile(2 * period - 128, (10, 10, 1)) + np.random.default_rng(0).normal(0, 2, (530, 530, 3))
    assert ge.factor(pixels.clip(0, 255).astype(np.uint8), psnr=34, compact=compact).saving > 20


def test_smooth_areas_get_cleaner_borders_than_plain_error_would_give(monkeypatch):
    pixels = photo("rocket", 256, 384, 0, 0)

    def steps_in_the_sky():
        error = ge.factor(pixels, psnr=33, **DIRECT).reconstruct() - pixels.astype(float)
        calm = ndimage.uniform_filter(abs(ndimage.laplace(pixels[..., 1].astype(float))), 9) < 6
        return abs(error[:, 32::32] - error[:, 31:-1:32])[calm[:, 32::32]].mean()

    weighted = steps_in_the_sky()
    monkeypatch.setattr(tuning, "SMOOTH_EMPHASIS", 0)
    assert weighted < 0.9 * steps_in_the_sky()


@in_both_forms
def test_where_nothing_is_gained_the_image_is_stored_and_a_note_says_so(way):
    factoring = ge.factor(noise(37, 41, 3), psnr=60, **way)
    assert (factoring.saving, factoring.pages[0].shape, len(factoring.transforms())) == (1, (37, 41, 3), 0)
    assert "stored as it is" in factoring.notes[0]


@pytest.mark.parametrize("shape", [(1, 1), (1, 301), (301, 1), (3, 5)])
@pytest.mark.parametrize("options", [{}, DIRECT, {"exact": True}, {"exact": True, **DIRECT}, {"method": "wang"}])
def test_any_size_works(shape, options):
    pixels = photo("astronaut", *shape)
    assert psnr(pixels, ge.factor(pixels, **options).reconstruct()) >= (np.inf if "exact" in options else 40)


def test_a_tiling_that_fits_no_block_shrinks_to_about_one_period():
    factoring = ge.factor(tiling(97, 1001, 1203), exact=True)
    assert sum(page.size for page in factoring.pages) < 2 * 97**2 * 3
    assert factoring.saving > 30


def test_exact_finds_shifted_copies_in_all_eight_orientations():
    stamp, pixels = noise(40, 40, 3), np.zeros((200, 400, 3), np.uint8)
    for n in range(8):
        y, x = 8 + n // 4 * 91 + 3 * n, 8 + n % 4 * 93 + n
        pixels[y : y + 40, x : x + 40] = np.rot90(stamp if n < 4 else stamp[::-1], n)
    factoring = ge.factor(pixels, exact=True)
    np.testing.assert_array_equal(factoring.reconstruct(), pixels)
    assert factoring.pages[0].size < 3 * stamp.size


@in_every_way
@pytest.mark.parametrize("depth", [8, 16])
def test_coverage_keeps_clear_and_opaque(way, depth):
    pixels = in_mode(sprite(seed=1), 4, depth)
    factoring, ends = ge.factor(pixels, psnr=32, **way), np.isin(pixels[..., 3], (0, 2**depth - 1))
    assert factoring.saving > 1.3
    np.testing.assert_array_equal(factoring.reconstruct()[ends, 3], pixels[ends, 3])


@in_every_way
@pytest.mark.parametrize("depth", [8, 16])
def test_hidden_colour_has_no_say_in_the_result(way, depth):
    a, b = in_mode(sprite(seed=1), 4, depth), in_mode(sprite(seed=2), 4, depth)
    b[a[..., 3] > 0] = a[a[..., 3] > 0]
    first, second = (ge.factor(pixels, psnr=32, **way) for pixels in (a, b))
    assert first.saving == second.saving
    np.testing.assert_array_equal(first.reconstruct(), second.reconstruct())


@in_both_forms
def test_alpha_as_data_keeps_the_colour_under_zero(way):
    pixels = np.dstack([photo(height=96, width=96), sprite()[..., 3]])
    assert 32 <= psnr(pixels, ge.factor(pixels, alpha="data", psnr=32, **way).reconstruct(), coverage=False) < 32.3


@in_both_forms
def test_drop_hidden_frees_only_what_cannot_be_seen(way):
    pixels = sprite()
    kept, dropped = ge.factor(pixels, exact=True, **way), ge.factor(pixels, exact=True, drop_hidden=True, **way)
    decoded, shows = dropped.reconstruct(), pixels[..., 3] > 0
    np.testing.assert_array_equal(decoded[shows], pixels[shows])
    assert not decoded[~shows, 0 if way is DIRECT else 3 :].any()  # a residual leaves there whatever is cheapest
    assert dropped.saving > 1.5 * kept.saving


@in_both_forms
def test_a_dim_sixteen_bit_image_keeps_its_low_bits(way):
    pixels = photo("camera", 128, 128).astype(np.uint16) * 4 + 3000
    factoring = ge.factor(pixels, psnr=72, **way)
    assert psnr(pixels, factoring.reconstruct()) >= 72
    assert factoring.saving > 4


def test_a_guard_or_the_defaults_stop_a_six_becoming_an_eight():
    eight = np.full((12, 8), 255, np.uint8)
    eight[1:10, 1:7] = 0
    eight[2:5, 2:6] = eight[6:9, 2:6] = 255
    page = np.tile(eight, (16, 24))
    page[62:65, 86] = 255
    page ^= noise(192, 192) // 64  # as from a scanner
    loose = {"tolerance": 60, "method": "wang", "param": {"alpha": 0, "transform": "translation"}, "block": 24}
    assert (ge.factor(page, **loose).reconstruct()[62:65, 86] < 128).all()
    assert (ge.factor(page, **loose, max_error=40).reconstruct()[62:65, 86] >= 215).all()
    assert (ge.factor(page).reconstruct()[62:65, 86] >= 215).all()


def wang(pixels, **param):
    return ge.factor(pixels, psnr=36, method="wang", effort="fast", param=param)


def test_the_papers_ablations_each_lose_something():
    y, x = np.indices((192, 192))
    u, v = 9 * x / (192 + 0.6 * x) + y / 400, 12 * y / (192 + 0.6 * x)  # bricks in perspective
    brick = np.minimum(4 * abs(np.sin(np.pi * (u + np.floor(v) / 2)) * np.sin(np.pi * v)), 1)
    pixels = ((200 - 110 * brick) * (0.5 + (x + y) / 600)).astype(np.uint8)
    whole = wang(pixels)
    translated, ungained = wang(pixels, transform="translation"), wang(pixels, gain="off")
    assert (translated.transforms().affine[..., :2] == np.eye(2)).all()
    assert (ungained.transforms().gain == 1).all()
    for other in (translated, ungained, wang(pixels, optimise_map=False)):
        assert other.saving < whole.saving
    assert wang(pixels, alpha=2, beta=1e-4).memory_bytes != whole.memory_bytes
    assert whole.transforms().gain.max() <= 1.25
    assert wang(pixels, alpha="1.5").settings["params"]["alpha"] == 1.5


@pytest.mark.parametrize("target", [{"psnr": 33}, {"tolerance": 8}, {"bpp": 3}])
def test_the_hierarchy_sheds_what_the_parts_have_twice(target):
    views = [photo("camera", 72, 144, 150 + 2 * n, 200 + 3 * n) for n in range(3)]
    param = {"hierarchy": True, "part": 72, "equivalence": 0}
    factoring = ge.factor(views, method="wang", effort="fast", param=param, **target)
    facts, page = factoring.settings["atlases"][0], factoring.pages[0]
    assert facts["fill"] * page.size < 0.7 * facts["union_texels"]
    assert min(psnr(view, factoring.reconstruct(image=n)) for n, view in enumerate(views)) >= target.get("psnr", 15)
    assert 8 * factoring.memory_bytes <= target.get("bpp", 8) * 3 * views[0].size


def test_orientation_histograms_find_a_turned_copy():
    stamp = ndimage.gaussian_filter(noise(96, 96).astype(float), 2.5)
    stamp = np.interp(stamp, (stamp.min(), stamp.max()), (30, 230))
    pixels = np.hstack([stamp, ndimage.rotate(stamp, 50, reshape=False, mode="reflect")]).astype(np.uint8)
    factoring = ge.factor(pixels, tolerance=2, method="wang", param={"seeds": "histograms"}, effort="fast")
    matrices = factoring.transforms().affine
    angles = np.degrees(np.arctan2(abs(matrices[:, 0, 1]), abs(matrices[:, 0, 0])))
    assert (abs(abs(angles - 45) - 5) < 2).sum() >= 20


def test_a_blank_sky_is_searched_once():
    pixels = photo("brick", 384, 384, 0, 0)
    pixels[:192] = 200
    facts = ge.factor(pixels, psnr=42, method="wang", effort="fast").settings["atlases"][0]
    assert facts["searched_blocks"] <= 32 * 16 + 1


def test_charts_pack_tightly():
    factorings = [wang(photo(name, 192, 192)) for name in ("coffee", "astronaut", "camera")]
    assert np.mean([factoring.settings["atlases"][0]["fill"] for factoring in factorings]) >= 0.85


@in_both_forms
def test_a_factoring_is_immutable_picklable_and_reports_progress(way):
    calls, pixels = [], noise(9, 9, 3)
    factoring = ge.factor([photo(), pixels[..., 0]], **way, progress=lambda *call: calls.append(call))
    shares = [share for stage, share in calls if stage == "factoring"]
    assert shares == sorted(shares)
    assert shares[-1] == 1 < len(shares)
    before = factoring.reconstruct(image=1)
    pixels[:], factoring.reconstruct(image=1)[:] = 0, 0
    with pytest.raises(ValueError, match="read-only"):
        factoring.pages[0][0] = 0
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(factoring)).reconstruct(image=1), before)


@pytest.mark.parametrize(
    "options",
    [
        {"psnr": 30, "bpp": 1},
        {"psnr": float("nan")},
        {"psnr": "30"},
        {"block": 1},
        {"method": "magic"},
        {"drop_hidden": True},
        {"exact": True, "method": "wang"},
        {"compact": True, "method": "wang"},
        {"compact": False, "method": "residual"},
        {"param": {"alpha": 1}},
        {"method": "wang", "param": {"alpha": "much"}},
        {"memory": "lots"},
        {"threads": 0},
        {"backend": "metal"},
    ],
)
def test_wrong_options_are_refused_before_any_file_is_read(options):
    with pytest.raises(ge.OptionError):
        ge.factor("absent.png", **options)
