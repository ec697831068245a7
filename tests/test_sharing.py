"""Encoding with a shared page. Its decoder has tests of its own."""

import json
from functools import cache

import numpy as np
import pytest
from PIL import Image
from samples import called, factor_on, in_mode, photo, psnr

import gpu_epitome as ge
from gpu_epitome.methods.compact.coder import Coder
from gpu_epitome.methods.compact.residuals import coder_for, style_of, with_residuals, without_entries
from gpu_epitome.methods.sharing.align import Aligner, coarsest_octave
from gpu_epitome.methods.sharing.charts import grow_charts, served_by
from gpu_epitome.methods.sharing.features import TERMS, Features, octaves_for, seeds_of
from gpu_epitome.methods.sharing.keys import all_features, centres
from gpu_epitome.methods.sharing.neighbours import neighbours_of
from gpu_epitome.methods.sharing.repeats import RepeatSearch, SelfMatches
from gpu_epitome.methods.sharing.views import Views
from gpu_epitome.options import Options
from gpu_epitome.search.group import Group, Member

FAST = {"effort": "fast", "compact": True}
SIZE = 128, 96


def view(name="astronaut", shift=(0, 0), degrees=0, exposure=1.0, seed=0):
    """As a shaking hand would take it, with a little sensor noise."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    terms = cos, -sin, 150 + shift[0], sin, cos, 70 + shift[1]
    scene = Image.fromarray(photo(name, 300, 400, 0, 0))
    pixels = np.asarray(scene.transform(SIZE, Image.Transform.AFFINE, terms, Image.Resampling.BICUBIC)) * exposure
    return (pixels + np.random.default_rng(seed).normal(0, 1, pixels.shape)).round().clip(0, 255).astype(np.uint8)


def views(count=4):
    return [view(shift=(1.7 * n, -2.3 * n), degrees=n, exposure=1 - n / 20, seed=n) for n in range(count)]


@cache
def alone():
    return ge.factor(views()[0], psnr=36, **FAST)


@cache
def together():
    return ge.factor(views(), psnr=36, **FAST)


def readers(factoring):
    contents = factoring._contents
    return [contents.settings["atlases"][image.atlas]["method"] == "shared" for image in contents.images]


def decoded(factoring):
    """By way of its file, so that all the reader's checks are passed."""
    loaded = ge.load(factoring.to_bytes())
    return [loaded.reconstruct(image=n) for n in range(len(loaded.images))]


def worst(sources, factoring):
    return min(map(psnr, sources, decoded(factoring)))


def group_of(device, images):
    return Group(device, tuple(Member(device.upload(pixels)) for pixels in images), 3, False)


def test_an_octave_is_the_one_before_filtered_and_halved(cpu):
    grey = photo("camera", 32, 48)
    pyramid = Views(Group.of_image(cpu, pixels := cpu.upload(grey[..., None])), [pixels], 2)
    first, second = np.split(cpu.download(pyramid.quads) & 255, [grey.size])
    assert np.array_equal(first, grey.ravel())
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(grey, 1, "edge"), (4, 4))[::2, ::2]
    assert np.array_equal(second, (windows @ [1, 3, 3, 1] @ [1, 3, 3, 1] + 32).ravel() >> 6)


def test_a_feature_is_matched_with_its_nearest(cpu):
    random = np.random.default_rng(0)
    descriptors, order = (128 + 32 * random.choice([-1, 1], (40, TERMS))).astype(np.uint8), random.permutation(40)
    places, axes = random.uniform(0, 99, (40, 2)).astype(np.float32), np.ones(40, np.complex64)
    ours = Features(places[order] + [5, -7], axes, descriptors[order] + random.integers(0, 3, (40, TERMS), np.uint8))
    seeds = seeds_of(cpu, [ours], Features(places, axes, descriptors))
    assert pytest.approx(np.tile([1, 0, 0, 1, -5, 7], (40, 1)), abs=1e-3) == seeds.affines.T


@pytest.mark.parametrize(("shift", "degrees"), [((3.4, -1.2), 0), ((30, -35), 25)])
def test_alignment_finds_the_true_motion(cpu, shift, degrees):
    group = group_of(cpu, [view(), view(shift=shift, degrees=degrees, exposure=0.8, seed=1)])
    theirs, ours = all_features(group)
    aligner, coarsest = Aligner(Views.of(group, [0], octaves_for(SIZE)), 800, 0), coarsest_octave(SIZE)
    blocks, affines = aligner.align(Views.of(group, [1], coarsest + 1), seeds_of(cpu, [ours], theirs), coarsest)
    u, v = centres(blocks.by_image(affines)[0])
    y, x = np.indices(u.shape) * 16 + 8
    true = (x + 1j * y) * np.exp(1j * np.radians(degrees)) + complex(*shift) - (0.5 + 0.5j)
    is_seen = (abs(true.real - 64) < 54) & (abs(true.imag - 48) < 38)
    assert np.quantile(abs(u + 1j * v - true)[is_seen], 0.8) < 0.25


def test_among_many_images_each_finds_those_of_its_own_scene(cpu):
    names = ["astronaut", "coffee", "chelsea"] * 6
    images = [view(name, (n, n / 2), seed=n) for n, name in enumerate(names)]
    for own, found in zip(names, neighbours_of(cpu, all_features(group_of(cpu, images)))):
        assert names[max(found, key=found.get)] == own


def test_views_take_far_less_together():
    assert all(readers(together())) and 36 <= worst(views(), together()) < 36.5
    assert together().memory_bytes < 0.5 * 4 * alone().memory_bytes


def test_the_order_of_the_files_hardly_matters():
    shuffled = ge.factor([views()[n] for n in (2, 0, 3, 1)], psnr=36, **FAST)
    assert shuffled.memory_bytes == pytest.approx(together().memory_bytes, rel=0.03)


def test_a_stranger_does_without():
    sources = [views()[0], view("coffee"), views()[1]]
    result = ge.factor(sources, psnr=36, **FAST)
    assert readers(result) == [True, False, True] and worst(sources, result) >= 36


def test_strangers_lose_nothing_by_sharing_a_file():
    other = view("coffee")
    result = ge.factor([views()[0], other], psnr=36, **FAST)
    assert result.memory_bytes <= alone().memory_bytes + ge.factor(other, psnr=36, **FAST).memory_bytes


@pytest.mark.parametrize("copy", [np.fliplr, lambda a: a[13:, 29:], lambda a: a * [0.9, 0.7, 0.5]])
def test_a_copy_adds_little(copy):
    sources = [views()[0], copy(views()[0]).round().astype(np.uint8)]
    result = ge.factor(sources, psnr=36, **FAST)
    assert worst(sources, result) >= 36 and result.memory_bytes < 1.3 * alone().memory_bytes


def test_a_copy_that_the_page_all_but_serves_is_not_coded_exactly():
    image = photo("astronaut", 192, 192)
    together, alone = (ge.factor(one, psnr=36, **FAST) for one in ([image, np.roll(image, 5, axis=1)], image))
    assert together.memory_bytes < 1.3 * alone.memory_bytes


def test_a_twin_adds_nothing_even_at_an_instant():
    one, two = (ge.factor([views()[0]] * n, psnr=36, effort="instant", mipmaps=True) for n in (1, 2))
    assert two.memory_bytes == one.memory_bytes


@pytest.mark.parametrize(("channels", "depth"), [(1, 8), (4, 8), (3, 16)])
def test_every_kind_of_image_shares(channels, depth):
    alpha = np.clip((44 - np.hypot(*(np.indices(SIZE[::-1]) - 48))) * 70, 0, 255).astype(np.uint8)
    sources = [in_mode(np.dstack([pixels, alpha]), channels, depth) for pixels in views(3)]
    result = ge.factor(sources, psnr=38, mipmaps=True, **FAST)
    assert all(readers(result)) and worst(sources, result) >= 38
    if channels == 4:
        for drawn in decoded(result):
            assert (drawn[alpha == 0, 3] == 0).all() and (drawn[alpha == 255, 3] == 255).all()


def test_guards_hold_through_a_shared_page():
    mask = np.zeros(SIZE[::-1], bool)
    mask[30:37, 50:61] = True
    result = ge.factor(views(), psnr=34, max_error=14, protect=mask, **FAST)
    errors = abs(np.array(decoded(result), int) - views())
    assert all(readers(result)) and errors.max() <= 14 and not errors[:, mask].any()


def test_a_tolerance_holds_through_a_shared_page():
    result = ge.factor(views(), tolerance=5, **FAST)
    errors = (np.array(decoded(result), float) - views()).reshape(4, 24, 4, 32, 4, 3)
    assert all(readers(result)) and np.sqrt((errors**2).mean((2, 4, 5))).max() <= 5


def test_a_budget_buys_what_the_same_bytes_did():
    bpp = 8 * together().memory_bytes / (4 * SIZE[0] * SIZE[1])
    result = ge.factor(views(), bpp=bpp, **FAST)
    assert (
        result.memory_bytes <= together().memory_bytes and psnr(np.vstack(views()), np.vstack(decoded(result))) > 35.5
    )


def test_with_a_texture_format_the_page_is_a_texture():
    result = ge.factor(views(), psnr=34, texture="astc6x6", **FAST)
    (atlas,) = result._contents.atlases
    assert all(readers(result)) and atlas.blocks is not None and not atlas.shared and worst(views(), result) >= 34


def test_tiny_and_flat_images_come_to_no_harm():
    sources = [photo(height=1, width=1), photo(height=3, width=70), np.zeros((40, 40, 3), np.uint8), *views(2)]
    assert worst(sources, ge.factor(sources, psnr=36, **FAST)) >= 36


@pytest.mark.parametrize("old", [alone, together])
def test_added_views_read_what_is_there(old):
    before = old()
    for n in (5, 6):
        new = view(shift=(n / 2, -n / 3), degrees=1.5, seed=n)
        after = ge.factor(new, epitome=before.to_bytes() if n == 5 else before, psnr=36, mipmaps=n == 6, **FAST)
        *kept, added = decoded(after)
        assert np.array_equal(kept, decoded(before)) and psnr(new, added) >= 36 and not after.notes
        assert after.memory_bytes - before.memory_bytes < 0.5 * alone().memory_bytes
        before = after
    assert len(after.pages) == 2  # the one texel that an atlas must have, and the shared page


def test_a_view_and_a_stranger_are_added():
    sources = [view("coffee"), views()[1]]
    after = ge.factor(sources, epitome=alone(), psnr=36, **FAST)
    kept, *added = decoded(after)
    assert readers(after) == [False, False, True]
    assert np.array_equal(kept, alone().reconstruct()) and min(map(psnr, sources, added)) >= 36


def test_what_no_key_shows_is_left_to_the_residual():
    sources = views(3)
    sources[2][:, 64:] = view("coffee")[:, 64:]
    result = ge.factor(sources, psnr=36, **FAST)
    blocks = result.transforms(image=2)
    seen, unseen = ((blocks.side[side] ** 2).sum() / (64 * 96) for side in (blocks.x < 64, blocks.x >= 64))
    assert worst(sources, result) >= 36 and seen >= 1 and unseen < 0.9


def wall():
    return np.vstack([np.hstack(views(3)), np.hstack(views(6)[3:])])


@cache
def within():
    return ge.factor(wall(), psnr=36)


def test_what_repeats_within_an_image_is_stored_once():
    (atlas,), (image,) = within()._contents.atlases, within()._contents.images
    assert atlas.layout.holes and atlas.shared.compact == image.compact
    assert 36 <= worst([wall()], within()) < 36.3
    assert within().memory_bytes < ge.factor(wall(), psnr=36, method="residual").memory_bytes / 1.6


def test_charts_that_move_towards_their_readers_take_less(monkeypatch):
    noisy = (
        (wall() + np.random.default_rng(0).normal(0, 3, wall().shape)).round().clip(0, 255).astype(np.uint8)[:-3, :-2]
    )
    refitted = ge.factor(noisy, psnr=36, **FAST)
    monkeypatch.setattr(Coder, "aim_at", lambda *_: None)
    assert worst([noisy], refitted) >= 36
    assert refitted.memory_bytes < 0.98 * ge.factor(noisy, psnr=36, **FAST).memory_bytes


def test_charts_stay_where_the_target_asks_for_their_noise(monkeypatch):
    tiles = np.tile(photo("astronaut", 48, 56, 60, 180), (4, 4, 1))
    noisy = (tiles + np.random.default_rng(0).normal(0, 3.5, tiles.shape)).round().clip(0, 255).astype(np.uint8)
    usual = ge.factor(noisy, psnr=40, **FAST)
    monkeypatch.setattr(Coder, "aim_at", lambda *_: None)
    assert readers(usual) == [True] and usual.memory_bytes <= ge.factor(noisy, psnr=40, **FAST).memory_bytes


def test_a_residual_follows_its_aim_as_far_as_the_bound_on_the_sources_error(device):
    pixels = photo(height=20, width=35).clip(0, 200)
    group = Group.of_image(device, device.upload(pixels))
    coder, _ = coder_for(group, style_of(group, Options(psnr=40)), group.allowed_errors(40))
    aim = pixels.copy()
    aim[:, :16] += 4
    aim[5, 20] += 55
    coder.aim_at(device.upload(aim))
    (error,) = coder.errors_at(np.array([18.0]))
    (drawn,) = with_residuals(without_entries([group]), coder.coded()).decoded([group])
    off = device.download(drawn) - pixels.astype(int)
    assert off[:, :16].mean() == pytest.approx(4, abs=1) and abs(off).max() <= 30
    assert error == pytest.approx(np.square(off).sum())


@pytest.mark.parametrize(("block", "side"), [(4, 8), (16, 16), (32, 32)])
def test_one_block_size_can_be_asked_for(block, side):
    for sources in (views(), [wall()]):
        result = ge.factor(sources, psnr=36, block=block, **FAST)
        sides = {int(one) for n in range(len(sources)) for one in result.transforms(image=n).side}
        assert sides == {side} and worst(sources, result) >= 36


def test_a_mirror_image_within_an_image_is_found():
    pixels = np.hstack([views()[0], views()[0][:, ::-1]])[:, 3:]
    result = ge.factor(pixels, psnr=38)
    assert worst([pixels], result) >= 38 and result.settings["atlases"][0]["sharing"]["gain"] > 1.3


@pytest.mark.parametrize(("channels", "depth", "options"), [(1, 16, {}), (4, 8, {}), (3, 8, {"max_error": 12})])
def test_every_kind_of_image_reads_itself(channels, depth, options):
    pixels = in_mode(np.dstack([wall(), np.minimum(wall()[..., :1], 85) * 3]), channels, depth)[:-5, :-7]
    result = ge.factor(pixels, psnr=36, kind="color", **FAST, **options)
    assert readers(result) == [True] and worst([pixels], result) >= 36
    assert not options or abs(decoded(result)[0] - pixels.astype(int)).max() <= 12


def test_a_view_can_be_added_to_an_image_that_reads_itself():
    new = view(shift=(1, -1), degrees=0.5, seed=9)
    after = ge.factor(new, epitome=within(), psnr=36, **FAST)
    kept, added = decoded(after)
    assert np.array_equal(kept, within().reconstruct()) and psnr(new, added) >= 36


def test_where_nothing_repeats_a_first_look_ends_the_search(cpu):
    contents = factor_on(cpu, photo("chelsea", 256, 256, 0, 100), psnr=40)
    assert not contents.atlases[0].shared and cpu.counters.launches["match_in_regions"] == 1


def test_charts_grow_where_they_serve_most():
    """Block 0 could serve three others, and blocks 1 and 4 only each other."""
    owners, sources, savings = np.array([[1, 0, 100], [2, 0, 100], [3, 0, 100], [1, 4, 120], [4, 1, 50], [0, 2, 90]]).T
    boxes = np.stack([sources, 0 * sources, sources + 1, 0 * sources + 1])
    matches = SelfMatches(owners, np.zeros((6, 6)), savings.astype(np.float32), boxes)
    charts = grow_charts(matches, (1, 5))
    assert charts[0, 0] and not charts[0, 1:4].any() and served_by(charts, matches).owners.tolist() == [1, 2, 3]


def test_exhaustive_matching_finds_a_shifted_copy_on_every_back_end(device):
    pixels = np.random.default_rng(0).integers(0, 256, (16, 32, 1), np.uint8).repeat(3, axis=0).repeat(3, axis=1)
    pixels[:16, :16] = pixels[22:38, 50:66]
    view = Views.of(Group.of_image(device, device.upload(pixels)), [0], octaves=2)
    found = RepeatSearch(view, np.full((3, 6), 2000.0), 100).exhaustively(np.arange(18) == 0, 1, mirrors=False)
    assert found.affines[:, 0] == pytest.approx([1, 0, 0, 1, 50, 22], abs=0.05)


def test_the_output_says_what_sharing_gained(tmp_path):
    together().save(tmp_path / "views.epi")
    assert "4 images read a shared page of" in called("info", tmp_path / "views.epi").stdout
    (page,) = json.loads(called("info", tmp_path / "views.epi", "--json").stdout)["sharing"]["pages"]
    assert page["gain"] > 1.5
    ge.factor(views(5)[4], epitome=together(), psnr=36, **FAST).save(tmp_path / "more.epi")
    assert "5 images read a shared page of" in called("info", tmp_path / "more.epi").stdout
    within().save(tmp_path / "wall.epi")
    gain = ge.factor(wall(), psnr=36, method="residual").memory_bytes / within().memory_bytes
    assert f"of the pixels, in {gain:.2f}x less memory than without it" in called("info", tmp_path / "wall.epi").stdout
    alone().save(tmp_path / "alone.epi")
    assert "none: too little repeats" in called("info", tmp_path / "alone.epi").stdout


def test_paint_on_a_shared_page_is_refused():
    *stored, shared = together().pages
    with pytest.raises(ge.OptionError, match="is a shared page"):
        ge.edit.paint_epitome(together(), shared // 2, page=len(stored))
