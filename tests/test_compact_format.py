"""Version 3: the kernels against the second decoder, and what a reader keeps and refuses."""

import json
import pickle
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import spec_compact
import spec_decoder
from conftest import kinds
from random_maps import joined, random_compact, random_contents, random_normals, random_shared

import gpu_epitome as ge
from gpu_epitome.factoring.decode import Decoder
from gpu_epitome.factoring.epi import to_bytes
from gpu_epitome.factoring.mips import last_mip
from gpu_epitome.options import Compute


def weighed(values, image):
    values = values / ((1 << image.info.depth) - 1)
    if image.coverage and image.info.channels % 2 == 0:
        values[..., :-1] *= values[..., -1:]
    return values


@cache
def case(make, kind, seed):
    """A file's contents, and its mips by the second decoder."""
    contents = make(seed, *kind, **{"wild": True} if seed % 5 == 4 else {})
    data, info = to_bytes(contents), contents.images[0].info
    count = min(last_mip(info.width, info.height), 5) + 1
    return contents, [spec_decoder.decode(data, mip=mip)["a"] for mip in range(count)]


def check(device, kind, seeds, make=random_compact):
    for seed in seeds:
        contents, mips = case(make, kind, seed)
        (image,), decoder = contents.images, Decoder(device, contents.atlases[0])
        size = image.info.width, image.info.height
        for mip, truth in enumerate(mips):
            height, width, _ = truth.shape
            for x, y, w, h in (0, 0, width, height), (width // 3, height // 5, -(-width // 2), -(-height // 3)):
                drawn = decoder.pixels(device, image, (x, y, w, h), mip)
                np.testing.assert_array_equal(drawn, truth[y : y + h, x : x + w], f"seed {seed}, mip {mip}")
        random = np.random.default_rng(seed)
        xy, lod = random.uniform(-0.2, 1.2, (60, 2)) * size, random.uniform(-1, 5, 60).clip(0, len(mips) - 1)
        values = weighed(decoder.samples(device, image, xy, lod), image)
        truth = spec_compact.trilinear([weighed(mip, image) for mip in mips], image, xy, lod)
        np.testing.assert_allclose(values, truth, atol=0.02 / 255, err_msg=f"seed {seed}")


def test_every_back_end_decodes_the_same_bits(device):
    check(device, (3, 1, 8), range(8))
    check(device, (3, 1, 8), [0, 1], random_normals)


# Each shape is a slow compile. These have every driver, one lane, and the lanes of AVX2 and of this machine.
@pytest.mark.parametrize("device", kinds("cpu-4"), indirect=True)
def test_every_back_end_reads_a_shared_page_alike(device):
    check(device, (3, 1, 8), range(6), random_shared)


def test_a_deep_premultiplied_shared_page(cpu):
    check(cpu, (4, 4, 16, True), range(3, 9), random_shared)


@pytest.mark.parametrize("device", ["cpu", "opencl-1", "cuda-standin"], indirect=True)  # each shape is a slow compile
def test_every_driver_decodes_deep_premultiplied_images(device):
    check(device, (4, 4, 16, True), range(5))


@pytest.mark.parametrize("kind", [(2, 2, 8), (4, 4, 8, True), (4, 3, 16)], ids=str)
def test_the_other_kinds(cpu, kind):
    check(cpu, kind, range(5, 13))
    if kind[2] == 16:
        check(cpu, kind, [0, 1], random_normals)


def test_it_keeps_its_version_and_its_pixels_however_it_travels(tmp_path):
    data = to_bytes(joined(random_normals(0), random_contents(1), random_shared(2)))
    first = ge.load(data)
    first.export(tmp_path / "export")
    assert json.loads((tmp_path / "export" / "manifest.json").read_text())["version"] == data[8] == 3
    for factoring in (first, pickle.loads(pickle.dumps(first)), ge.load(tmp_path / "export")):
        factoring.save(tmp_path / "again.epi")
        assert (tmp_path / "again.epi").read_bytes() == data
    for name, pixels in spec_decoder.decode(data).items():
        np.testing.assert_array_equal(first.reconstruct(image=name), pixels)


@pytest.mark.parametrize("seed", [0, 4], ids=["holes", "no holes"])
def test_a_later_level_takes_what_it_can_from_the_one_before(seed):
    coarse = random_compact(seed)
    (image,), (atlas,) = coarse.images, coarse.atlases
    levels = [replace(coarse, images=(replace(image, compact=replace(image.compact, base=None)),)), coarse]
    data = to_bytes(*levels)
    for level, mip in ((0, 0), (1, 0), (1, 4)):
        truth = spec_decoder.decode(to_bytes(levels[level]), mip=mip)["a"]
        np.testing.assert_array_equal(spec_decoder.decode(data, level, mip)["a"], truth)
    np.testing.assert_array_equal(ge.load(data)._contents.atlases[0].map, atlas.map)


GOOD = random_compact(0, 4, 4, 8, True)
WORDS, COMPACT = GOOD.atlases[0].map, GOOD.images[0].compact
INDEX = COMPACT.residual + 3
RECORD = COMPACT.residual + int(WORDS[INDEX])


def with_compact(**changes):
    return replace(GOOD, images=(replace(GOOD.images[0], compact=replace(COMPACT, **changes)),))


def with_words(changes):
    words = WORDS.copy()
    words[list(changes)] = list(changes.values())
    return replace(GOOD, atlases=(replace(GOOD.atlases[0], map=words),))


def with_layout(**changes):
    return replace(GOOD, atlases=(replace(GOOD.atlases[0], layout=replace(GOOD.atlases[0].layout, **changes)),))


SHARED = random_shared(1)
PAGE, LAYOUT = SHARED.atlases[0].shared, SHARED.atlases[0].layout


def with_atlas(**changes):
    return replace(SHARED, atlases=(replace(SHARED.atlases[0], **changes),))


def with_page_word(at, word):
    words = SHARED.atlases[0].map.copy()
    words[at] = word
    return with_atlas(map=words)


STEEP = tuple((*tier[:3], tier[3]._replace(base=-8193), *tier[4:]) for tier in LAYOUT.tiers)
LAST = len(WORDS) - 1
DAMAGED = {
    "a shared page's base that leaves the map": (with_atlas(shared=replace(PAGE, base=1 << 20)), "does not fit"),
    "a shared page's record beyond the map": (with_page_word(PAGE.residual + 3, 0xFFFFFFFF), "damaged"),
    "a steep matrix on a shared page": (with_atlas(layout=replace(LAYOUT, tiers=STEEP)), "impossible atlas"),
    "parts of cells on a shared page": (with_atlas(layout=replace(LAYOUT, tile=2 << LAYOUT.splits)), "impossible"),
    "a direct image on a shared page": (
        replace(SHARED, images=(replace(SHARED.images[0], compact=None, mips=None),)),
        "does not fit",
    ),
    "holes with one level": (with_layout(tiers=GOOD.atlases[0].layout.tiers[:1]), "impossible"),
    "holes with copies": (with_layout(copies=True), "impossible"),
    "a mask whose entries leave the map": (with_words({1: LAST - 1, LAST - 1: 0xFFFFFFFF}), "damaged"),
    "a rebuilt blue under alpha": (with_compact(rebuilds_z=True), "does not fit"),
    "a base that leaves the map": (with_compact(base=LAST), "does not fit"),
    "a base before the map": (with_compact(base=-2), r"compact\.base"),
    "an index that leaves the map": (with_compact(residual=LAST - 2), "does not fit"),
    "a residual before the map": (with_compact(residual=-2), r"compact\.residual"),
    "a pivot of 0": (with_compact(alpha_curve=(128, 100, 0, 100)), "'alpha_curve'"),
    "a cutoff over the peak": (with_compact(alpha_curve=(256, 100, 100, 100)), "'alpha_curve'"),
    "a record beyond the map": (with_words({INDEX: 0xFFFFFFFF}), "damaged"),
    "a record just beyond the map": (with_words({INDEX: len(WORDS) - COMPACT.residual}), "damaged"),
}


@pytest.mark.parametrize("case", DAMAGED)
def test_damage_is_refused_in_a_file_and_in_an_export(case, tmp_path):
    contents, message = DAMAGED[case]
    ge.Factoring([contents], Compute()).export(tmp_path)
    for source in (to_bytes(contents), tmp_path):
        with pytest.raises(ge.InputError, match=message):
            ge.load(source)


def test_a_curve_of_the_wrong_length_is_refused():
    with pytest.raises(ge.InputError, match="'alpha_curve'"):
        ge.load(to_bytes(with_compact(alpha_curve=(9,))))


def test_a_damaged_stream_decodes_as_the_format_says_while_it_stays_in_the_map():
    random, truth, changed = np.random.default_rng(0), spec_decoder.decode(to_bytes(GOOD))["a"], 0
    for _ in range(45):
        at = int(random.choice([COMPACT.residual + random.integers(3), RECORD, RECORD + random.integers(1, 40)]))
        data = to_bytes(with_words({at: int(WORDS[at]) ^ 1 << int(random.integers(31))}))
        pixels = ge.load(data).reconstruct()
        with suppress(EOFError):
            np.testing.assert_array_equal(pixels, spec_decoder.decode(data)["a"])
            changed += (pixels != truth).any()
    assert changed > 10
