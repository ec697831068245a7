"""Damaged and hostile `.epi` files and exports."""

import io
import json
import struct
import zlib
from contextlib import suppress

import numpy as np
import pytest
import spec_decoder
from freeze import FROZEN
from hypothesis import given, settings
from hypothesis import strategies as st
from random_maps import random_compact, random_contents
from samples import DIRECT, in_both_forms, noise, photo, sprite

import gpu_epitome as ge
from gpu_epitome.container.chunks import Header, Reader, write_chunks
from gpu_epitome.factoring.epi import to_bytes

GOOD = to_bytes(random_contents(0))
COMPACT = to_bytes(random_compact(8))
VERSION_2 = (FROZEN / "compact.epi").read_bytes()
CHUNKS = list(Reader(io.BytesIO(GOOD)))


def description_of(data):
    return json.loads(zlib.decompress(next(iter(Reader(io.BytesIO(data))))[1]))


def described(path, value, good=GOOD):
    """A good file with one member of its description changed, and right checksums."""
    record = description = description_of(good)
    for key in path[:-1]:
        record = record[key]
    record[path[-1]], reader = value, Reader(io.BytesIO(good))
    chunks = [(b"DESC", zlib.compress(json.dumps(description).encode())), *list(reader)[1:]]
    return write_chunks(reader.header, chunks)


def paths(value, path=()):
    members = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return [path] * bool(path) + [found for key, member in members for found in paths(member, (*path, key))]


@pytest.mark.parametrize(
    "options",
    [{}, {"max_error": 12}, DIRECT, {"max_error": 12, **DIRECT}, {"block": 5, **DIRECT}, {"method": "wang"}],
    ids=str,
)
def test_the_second_decoder_reads_what_each_method_writes(options):
    images = [photo(height=50, width=70), sprite(64), noise(5, 5)]
    factoring = ge.factor(images, **{"psnr": 32, "effort": "fast"} | options)
    for name, pixels in spec_decoder.decode(factoring.to_bytes()).items():
        np.testing.assert_array_equal(np.atleast_3d(factoring.reconstruct(image=name)), pixels)


def test_the_containers_own_overhead_is_small():
    assert len(write_chunks(Header(1), [(tag, b"") for tag in (b"DESC", b"PAGE", b"MAPS")])) < 100


@pytest.mark.parametrize(("good", "step"), [(GOOD, 37), (VERSION_2, 211), (COMPACT, 211)], ids="123")
def test_every_cut_and_every_flipped_byte_is_refused(good, step):
    for at in [*range(64), *range(64, len(good), step), *range(len(good) - 20, len(good))]:
        for data in (good[:at], good[:at] + bytes([good[at] ^ 1 << at % 8]) + good[at + 1 :]):
            with pytest.raises(ge.InputError):
                ge.load(data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (GOOD[:8] + b"\x09" + GOOD[9:], "version 9 .* upgrade"),
        (GOOD + b"x", "after its end"),
        (GOOD[:20] + struct.pack("<I", 0xFFFFFFFF) + GOOD[24:], "cut short"),
        (write_chunks(Header(1), [*CHUNKS, (b"NEWS", b"")]), "NEWS.*upgrade"),
        (write_chunks(Header(2), CHUNKS), "disagree"),
        (write_chunks(Header(1), CHUNKS[:-1]), "MAPS chunk is missing"),
        (write_chunks(Header(1), [*CHUNKS[:-1], (b"MAPS", zlib.compress(bytes(1 << 24)))]), "over its limit"),
        (write_chunks(Header(1), [(b"DESC", zlib.compress(b"[" * 99999))]), "not valid JSON"),
        (write_chunks(Header(1), [*CHUNKS, (b"exif", struct.pack("<II", 1, 5) + b"x")]), "exif chunk"),
        (described(("images", 0, "width"), 1 << 30), "--max-pixels"),
        (described(("atlases", 0, "height"), 900_000), "far larger"),
        (described(("images", 0, "start"), 1 << 28), "does not fit"),
        *((described(("images", 0, "name"), name), "'name'") for name in ("../x", "/etc/x", "a/../../x", "", "a\0")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_impossible_files_say_why(data, message):
    with pytest.raises(ge.InputError, match=message):
        ge.load(data)


def test_an_unknown_skippable_chunk_is_skipped():
    data = write_chunks(Header(1), [*CHUNKS, (b"news", b"later")])
    np.testing.assert_array_equal(ge.load(data).reconstruct(), ge.load(GOOD).reconstruct())


HOSTILE = st.one_of(
    st.integers(-2, 40),
    st.integers(),
    st.floats(),
    st.none(),
    st.booleans(),
    st.text(max_size=2),
    st.just([]),
    st.just({}),
)


def check_refused_or_right(data):
    with suppress(ge.InputError):
        factoring = ge.load(data)
        pixels = np.atleast_3d(factoring.reconstruct())
        assert pixels.shape[:2] == (factoring.images[0].height, factoring.images[0].width)
        with suppress(EOFError):  # the format lets a stream that leaves the map give any samples
            (truth,) = spec_decoder.decode(data).values()
            np.testing.assert_array_equal(pixels, truth)
        assert len(factoring.transforms()) or factoring._contents.version > 1  # its blocks may have no entries


@settings(max_examples=600)
@given(st.sampled_from(paths(description_of(GOOD))), HOSTILE)
def test_any_hostile_value_is_refused_or_decodes_as_the_format_says(path, value):
    check_refused_or_right(described(path, value))


@settings(max_examples=200)
@given(
    st.sampled_from([path for path in paths(description_of(COMPACT)) if {"compact", "width", "height"} & set(path)]),
    HOSTILE | st.integers(0, 5000),
)
def test_so_is_any_that_bears_on_the_base_and_residual(path, value):
    check_refused_or_right(described(path, value, COMPACT))


@pytest.mark.parametrize("name", ["compact.epi", "compact-shared.epi"])
@settings(max_examples=100)
@given(st.data(), HOSTILE | st.integers(0, 5000))
def test_version_2_with_any_hostile_value_is_refused_or_decodes_to_its_size(name, data, value):
    good = (FROZEN / name).read_bytes()
    path = data.draw(st.sampled_from([path for path in paths(description_of(good)) if path[0] != "settings"]))
    with suppress(ge.InputError):
        factoring = ge.load(described(path, value, good), max_pixels=1 << 20)
        assert factoring.reconstruct(image=0).shape[:2] == (factoring.images[0].height, factoring.images[0].width)


def test_an_atlas_of_version_2_that_is_not_decoded_keeps_its_settings():
    good = (FROZEN / "compact-cutout.epi").read_bytes()
    assert ge.load(good).settings == description_of(good)["settings"]
    assert ge.load(described(("settings", "atlases"), 7, good)).settings["atlases"] == [{}]
    assert ge.load(VERSION_2).settings["atlases"] == [{"method": "stored"}]


def test_version_1_ignores_compact():
    data = described(("images", 0, "compact"), {"base": 0, "residual": None, "alpha_curve": []})
    np.testing.assert_array_equal(ge.load(data).reconstruct(), ge.load(GOOD).reconstruct())


CODE = (".glsl", ".hlsl", ".wgsl", ".js")


@in_both_forms
def test_an_export_holds_exactly_the_memory_and_reads_back(tmp_path, way):
    factoring = ge.factor([photo(), sprite()], psnr=32, **way)
    files = [path for path in factoring.export(tmp_path) if path.suffix not in CODE and path.name != "tables.bin"]
    assert sorted(path.name for path in files) == [
        "epitome-0.png",
        "epitome-1.png",
        "manifest.json",
        "map-0.bin",
        "map-1.bin",
    ]
    held = sum(
        spec_decoder.imagecodecs.imread(p).nbytes if p.suffix == ".png" else p.stat().st_size for p in files[:-1]
    )
    assert held == factoring.memory_bytes
    np.testing.assert_array_equal(ge.load(tmp_path).reconstruct(image=1), factoring.reconstruct(image=1))


def test_an_export_removes_its_own_stale_files_and_no_others(tmp_path):
    ge.factor([photo(), sprite()], effort="fast").export(tmp_path)
    (tmp_path / "mine.png").write_bytes(b"mine")
    written = ge.factor(noise(9, 9), exact=True).export(tmp_path)
    left = {path.name for path in tmp_path.iterdir()}
    assert left == {"mine.png", *(path.name for path in written)} and not left & {"map-0.bin", "baked-1.glsl"}
    (tmp_path / "manifest.json").write_text('{"name": "a web app"}')
    with pytest.raises(ge.OutputError, match="not from an export"):
        ge.load(GOOD).export(tmp_path)


@pytest.mark.parametrize("name", ["manifest.json", "epitome-0.png", "map-0.bin"])
def test_a_damaged_export_is_refused(tmp_path, name):
    ge.load(GOOD).export(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:50])
    with pytest.raises(ge.InputError, match=f"{tmp_path.name}: {name}"):
        ge.load(tmp_path)


def test_a_manifest_saved_by_an_editor_still_reads(tmp_path):
    ge.load(GOOD).export(tmp_path)
    text = json.dumps(json.loads((tmp_path / "manifest.json").read_text()), indent=2).replace("\n", "\r\n")
    (tmp_path / "manifest.json").write_bytes(text.encode("utf-8-sig"))
    np.testing.assert_array_equal(ge.load(tmp_path).reconstruct(), ge.load(GOOD).reconstruct())
