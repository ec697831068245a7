"""What the predictive and the scalable codec have in common."""

import sys
from functools import cache
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import noise, photo, psnr

import gpu_epitome as ge
from gpu_epitome.codecs import h264, h264_tiles
from gpu_epitome.codecs.base import codec_named
from gpu_epitome.codecs.h264_tiles import from_planes, join_parts, split_parts, tile_areas, to_planes
from gpu_epitome.device.cpu import CpuDevice

pytest.importorskip("av", reason="PyAV is not installed")

WAYS = {
    "affine": {"codec": "predictive", "param": {"fallback": 0}},
    "shifts": {"codec": "predictive", "method": "paper", "param": {"fallback": 0, "block": 8, "tolerance": 12}},
    "bands": {"codec": "scalable", "param": {"reach": 64}},
    "charts": {"codec": "scalable", "method": "paper", "coverage": 50, "param": {"reach": 64}},
}
SHAPE = 110, 93, 3


def wall():
    return np.tile(photo("astronaut", 23, 26, 90, 190), (5, 4, 1))[: SHAPE[0], : SHAPE[1]]


@cache
def coded(way):
    result = ge.compress(wall(), qp=28, backend="cpu", **WAYS[way])
    return result._package.coded.streams[0], result.reconstruct()


@pytest.mark.parametrize("planes", [1, 3])
def test_a_reference_reaches_the_decoder_exactly(planes):
    """Runs of zeros would be start codes, if they were not escaped."""
    reference = noise(48, 64, planes) // 64 * (noise(48, 64, planes, seed=1) > 99).astype(np.uint8)
    frame = h264.encode(reference, 40, reference)
    assert len(frame.data) < 12 and np.array_equal(frame.picture, reference)


@pytest.mark.parametrize("qp", [1, 15, 16, 51])
def test_frames_have_the_qp_that_was_asked_for(qp):
    source = photo()
    for reference in (None, source[::-1]):
        frame = h264.encode(source, qp, reference)
        assert h264.qp_of(frame.data) == qp and psnr(source, frame.picture) > 58 - 0.8 * qp


def test_blank_macroblocks_draw_no_lines():
    source, blank = np.full((32, 48, 1), 140, np.uint8), np.array([[False, True, False], [True, False, False]])
    reference = np.full_like(source, 128)
    frame, coded = h264.encode_blocks(source, 36, reference, ~blank), ~h264.spread(blank, 16)
    clean = h264.decode_beside_blanks(frame.data, reference, blank)
    assert np.ptp(clean[coded]) <= 2 < np.ptp(frame.picture[coded])


def test_colour_comes_back_within_rounding():
    source = np.concatenate([noise(64, 8, 3), (noise(64, 8, 3) > 127) * np.uint8(255)])
    assert abs(from_planes(to_planes(source)).astype(int) - source).max() <= 1


@given(st.lists(st.integers(0, 40_000), min_size=1, max_size=4))
def test_parts_come_back(sizes):
    parts = [bytes([200 + n]) * size for n, size in enumerate(sizes)]
    assert split_parts(join_parts(parts), len(parts)) == parts


@given(st.integers(1, 40_000), st.integers(1, 3000))
def test_tiles_cover_the_image_once(height, width):
    sides = np.array(
        [(rows.stop - rows.start, columns.stop - columns.start) for rows, columns in tile_areas((height, width, 1))]
    )
    assert sides.prod(axis=1).sum() == height * width and 0 < sides.min() <= sides.max() <= 1024


@pytest.mark.parametrize("way", WAYS)
def test_every_back_end_decodes_the_same_pixels(device, way):
    streams, expected = coded(way)
    assert psnr(wall(), expected) > 28
    assert np.array_equal(codec_named(WAYS[way]["codec"]).decode(device, b"", streams, SHAPE, 1), expected)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("shape", [(1, 1, 3), (2, 37), (35, 3, 3), (17, 33)])
def test_any_size(way, shape):
    source = photo("coffee" if shape[2:] else "camera", *shape[:2])
    assert psnr(source, ge.load(ge.compress(source, qp=20, **WAYS[way]).to_bytes()).reconstruct()) > 27


@pytest.mark.parametrize("codec", ["predictive", "scalable"])
def test_tiles_join_up(codec):
    source = photo(height=75, width=131)
    with mock.patch.object(h264_tiles, "TILE", 64):
        result = ge.compress(source, codec=codec, qp=18)
        assert psnr(source, result.reconstruct()) > 37 and result.settings["qp"] == 18
        assert result.reconstruct(level=0).shape == ((38, 66, 3) if codec == "scalable" else source.shape)


@pytest.mark.parametrize("way", WAYS)
def test_damaged_streams_give_pixels_or_an_input_error(way, capfd):
    codec, device, random, refused = codec_named(WAYS[way]["codec"]), CpuDevice(1), np.random.default_rng(0), 0
    for trial in range(80):
        *earlier, last = coded(way)[0]
        tile = bytearray(h264_tiles.first_tile(last))
        tile[random.integers((12, 60, len(tile))[trial % 3])] = random.integers(256)
        streams = [*earlier, h264_tiles.join_tiles([bytes(tile[: random.integers(40) if trial % 8 == 0 else None])])]
        try:
            codec.settings(b"", streams)
            assert codec.decode(device, b"", streams, SHAPE, 1).shape == SHAPE
        except ge.InputError:
            refused += 1
    assert refused > 20 and not capfd.readouterr().err


@pytest.mark.parametrize("codec", ["predictive", "scalable"])
def test_without_pyav_the_error_says_what_to_install(codec):
    with mock.patch.dict(sys.modules, av=None), pytest.raises(ge.EpitomeError, match=r"gpu-epitome\[h264\]"):
        ge.compress(photo(), codec=codec)


@pytest.mark.parametrize(
    ("codec", "method", "param"),
    [
        ("predictive", "auto", {"waves": 1}),
        ("predictive", "auto", {"tolerance": 5}),
        ("predictive", "paper", {"block": 12}),
        ("scalable", "auto", {"step": 9}),
        ("scalable", "paper", {"restoration": "cubic"}),
    ],
)
def test_a_wrong_param_is_named(codec, method, param):
    with pytest.raises(ge.OptionError, match=next(iter(param))):
        ge.compress(photo(), codec=codec, method=method, param=param)
