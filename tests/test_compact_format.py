"""Version 2: the kernels against the second decoder, and what a reader keeps and refuses."""

import json
import pickle
from dataclasses import replace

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


def check(device, kind, seeds, make=random_compact):
    for seed in seeds:
        contents = make(seed, *kind, **{"wild": True} if seed % 5 == 4 else {})
        data, (image,), decoder = to_bytes(contents), contents.images, Decoder(device, contents.atlases[0])
        size = image.info.width, image.info.height
        mips = [spec_decoder.decode(data, mip=mip)["a"] for mip in range(min(last_mip(*size), 5) + 1)]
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
    check(device, (3, 1, 8), range(5))
    check(device, (3, 1, 8), [0, 1], random_normals)


# Each shape is a slow compile. These have every driver, one lane, and the lanes of AVX2 and of this machine.
@pytest.mark.parametrize("device", kinds("cpu-4", "opencl-16"), indirect=True)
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
    assert json.loads((tmp_path / "export" / "manifest.json").read_text())["version"] == data[8] == 2
    for factoring in (first, pickle.loads(pickle.dumps(first)), ge.load(tmp_path / "export")):
        factoring.save(tmp_path / "again.epi")
        assert (tmp_path / "again.epi").read_bytes() == data
    for name, pixels in spec_decoder.decode(data).items():
        np.testing.assert_array_equal(first.reconstruct(image=name), pixels)


def test_a_later_level_takes_its_entries_and_stored_mips_from_the_one_before():
    coarse = random_compact(0)
    (image,), (atlas,) = coarse.images, coarse.atlases
    levels = [replace(coarse, images=(replace(image, compact=replace(image.compact, base=None)),)), coarse]
    data = to_bytes(*levels)
    for level, mip in ((0, 0), (1, 0), (1, 4)):
        truth = spec_decoder.decode(to_bytes(levels[level]), mip=mip)["a"]
        np.testing.assert_array_equal(spec_decoder.decode(data, level, mip)["a"], truth)
    np.testing.assert_array_equal(ge.load(data)._contents.atlases[0].map, atlas.map)


GOOD = random_compact(0, 4, 4, 8, True)
WORDS, COMPACT = GOOD.atlases[0].map, GOOD.images[0].compact
RECORD = COMPACT.taps + int(WORDS[COMPACT.taps])


def with_compact(**changes):
    return replace(GOOD, images=(replace(GOOD.images[0], compact=replace(COMPACT, **changes)),))


def with_words(changes):
    words = WORDS.copy()
    words[list(changes)] = list(changes.values())
    return replace(GOOD, atlases=(replace(GOOD.atlases[0], map=words),))


SHARED = random_shared(0)
PAGE, LAYOUT = SHARED.atlases[0].shared, SHARED.atlases[0].layout


def with_atlas(**changes):
    return replace(SHARED, atlases=(replace(SHARED.atlases[0], **changes),))


def with_page_word(at, word):
    words = SHARED.atlases[0].map.copy()
    words[at] = word
    return with_atlas(map=words)


STEEP = tuple((*tier[:3], tier[3]._replace(base=-8193), *tier[4:]) for tier in LAYOUT.tiers)
DAMAGED = {
    "a shared page that leaves the map": (with_atlas(shared=replace(PAGE, start=1 << 20)), "does not fit"),
    "a shared page's record beyond the map": (with_page_word(PAGE.compact.taps, 0xFFFFFFFF), "record of taps"),
    "a steep matrix on a shared page": (with_atlas(layout=replace(LAYOUT, tiers=STEEP)), "impossible atlas"),
    "parts of cells on a shared page": (with_atlas(layout=replace(LAYOUT, tile=2 << LAYOUT.splits)), "impossible"),
    "a default image on a shared page": (
        replace(SHARED, images=(replace(SHARED.images[0], compact=None, mips=None),)),
        "does not fit",
    ),
    "a rebuilt blue under alpha": (with_compact(rebuilds_z=True), "does not fit"),
    "a base that leaves the map": (with_compact(base=len(WORDS) - 1), "does not fit"),
    "a base before the map": (with_compact(base=-2), "'base'"),
    "tiles that leave the map": (with_compact(taps=len(WORDS) - 1), "does not fit"),
    "a table that leaves the map": (with_compact(tables=(0, len(WORDS) - 143, 0)), "does not fit"),
    "a table before the map": (with_compact(tables=(0, 0, -1)), "'tables'"),
    "a pivot of 0": (with_compact(alpha_curve=(128, 100, 0, 100)), "'alpha_curve'"),
    "a cutoff over the peak": (with_compact(alpha_curve=(256, 100, 100, 100)), "'alpha_curve'"),
    "a record beyond the map": (with_words({COMPACT.taps: 0xFFFFFFFF}), "record of taps"),
    "units that leave the map": (
        with_words({COMPACT.taps: len(WORDS) - 1 - COMPACT.taps, len(WORDS) - 1: 1}),
        "record of taps",
    ),
    "an m of 3": (with_words({RECORD: 3 << 16}), "record of taps"),
    "a top bit": (with_words({RECORD: 1 << 28}), "record of taps"),
}


@pytest.mark.parametrize("case", DAMAGED)
def test_damage_is_refused_in_a_file_and_in_an_export(case, tmp_path):
    contents, message = DAMAGED[case]
    ge.Factoring([contents], Compute()).export(tmp_path)
    for source in (to_bytes(contents), tmp_path):
        with pytest.raises(ge.InputError, match=message):
            ge.load(source)


@pytest.mark.parametrize(
    "changes", [{"tables": (0, 0)}, {"tables": ()}, {"taps": None}, {"alpha_curve": (9,)}], ids=str
)
def test_lists_of_the_wrong_length_are_refused(changes):
    with pytest.raises(ge.InputError, match=r"'tables'|'alpha_curve'"):
        ge.load(to_bytes(with_compact(**changes)))


def test_any_damaged_record_is_refused_or_decodes_as_the_format_says():
    random, refused = np.random.default_rng(0), 0
    for _ in range(40):
        at = int(random.choice([COMPACT.taps + random.integers(4), RECORD, RECORD + random.integers(1, 9)]))
        data = to_bytes(with_words({at: int(WORDS[at]) ^ 1 << int(random.integers(32))}))
        try:
            factoring = ge.load(data)
        except ge.InputError:
            refused += 1
        else:
            np.testing.assert_array_equal(factoring.reconstruct(), spec_decoder.decode(data)["a"])
    assert 0 < refused < 40
