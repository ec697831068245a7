"""DDS and KTX2 files as inputs."""

import contextlib
import io
import sys

import numpy as np
import pytest
import texture2ddecoder
from hypothesis import given, settings
from hypothesis import strategies as st
from input_files import dds, ktx2, saved
from PIL import Image
from samples import noise, photo, sprite

import gpu_epitome as ge
from gpu_epitome.basics.limits import check_size
from gpu_epitome.cli.originals import add_perceptual
from gpu_epitome.cli.summary import figures
from gpu_epitome.images.read import read_still
from gpu_epitome.textures.codecs import decode, encode
from gpu_epitome.textures.files import ktx2_header
from gpu_epitome.textures.formats import FORMATS

SIZE = 7, 5
RGBA, DEEP = noise(5, 7, 4), noise(5, 7, 4, dtype=np.uint16)
RGBA_MASKS = 0x41, 32, 0xFF, 0xFF00, 0xFF0000, 0xFF000000


def packed(channels, *widths):
    """Texels of these channels from the lowest bit up, and the RGBA that they stand for."""
    fields = [DEEP[..., n].astype(np.int64) >> 16 - bits for n, bits in enumerate(widths)]
    words = sum(field << shift for field, shift in zip(fields, np.cumsum([0, *widths])))
    dtype = np.uint16 if max(widths) > 8 else np.uint8
    scaled = [np.rint(field / (2**bits - 1) * np.iinfo(dtype).max) for field, bits in zip(fields, widths)]
    truth = np.dstack([scaled[channels.index(channel)] for channel in "RGBA" if channel in channels])
    return words.astype(f"<u{sum(widths) // 8}").tobytes(), truth.astype(dtype)


def plain(pixels, order=slice(None)):
    return pixels[..., order].tobytes(), pixels


# The bytes and what they mean; then the format as DXGI's, as the old header's, and as Vulkan's.
PLAIN = {
    "R8": (*plain(RGBA[..., :1]), 61, (0x20000, 8, 0xFF, 0, 0, 0), 9),
    "A8": (*plain(RGBA[..., :1]), 65, (0x2, 8, 0, 0, 0, 0xFF), 1000470001),
    "RG8": (*plain(RGBA[..., :2]), 49, (0x40, 16, 0xFF, 0xFF00, 0, 0), 16),
    "RGB8": (*plain(RGBA[..., :3]), None, (0x40, 24, 0xFF, 0xFF00, 0xFF0000, 0), 23),
    "BGR8": (*plain(RGBA[..., :3], [2, 1, 0]), None, (0x40, 24, 0xFF0000, 0xFF00, 0xFF, 0), 30),
    "RGBA8": (*plain(RGBA), 28, RGBA_MASKS, 37),
    "RGBA8, sRGB": (*plain(RGBA), 29, None, 43),
    "BGRA8": (*plain(RGBA, [2, 1, 0, 3]), 87, (0x41, 32, 0xFF0000, 0xFF00, 0xFF, 0xFF000000), 44),
    "BGRX8": (*packed("BGRX", 8, 8, 8, 8), 88, (0x40, 32, 0xFF0000, 0xFF00, 0xFF, 0), None),
    "565": (*packed("BGR", 5, 6, 5), 85, (0x40, 16, 0xF800, 0x7E0, 0x1F, 0), 4),
    "5551": (*packed("BGRA", 5, 5, 5, 1), 86, (0x41, 16, 0x7C00, 0x3E0, 0x1F, 0x8000), 8),
    "4444": (*packed("BGRA", 4, 4, 4, 4), 115, (0x41, 16, 0xF00, 0xF0, 0xF, 0xF000), 1000340000),
    "A4L4": (*packed("RA", 4, 4), None, (0x20001, 8, 0xF, 0, 0, 0xF0), None),
    "10 bits": (*packed("RGBA", 10, 10, 10, 2), 24, (0x41, 32, 0x3FF, 0xFFC00, 0x3FF00000, 0xC0000000), 64),
    "R16": (*plain(DEEP[..., :1]), 56, (0x20000, 16, 0xFFFF, 0, 0, 0), 70),
    "RG16": (*plain(DEEP[..., :2]), 35, (0x40, 32, 0xFFFF, 0xFFFF0000, 0, 0), 77),
    "RGBA16": (*plain(DEEP), 11, b"\x24\0\0\0", 91),
    "R16, signed": (*plain(DEEP[..., :1] >> 1), 59, None, 75),
    "R32": (DEEP[..., :1].astype("<u4").tobytes(), DEEP[..., :1], 42, None, 98),
    "RG8, -1 to 1": ((RGBA[..., :2] ^ 128).tobytes(), RGBA[..., :2], 51, (0x80000, 16, 0xFF, 0xFF00, 0, 0), 17),
}


@pytest.mark.parametrize("case", PLAIN)
def test_plain_formats_keep_every_bit(read, case):
    body, truth, *forms = PLAIN[case]
    for write, form in zip((dds, dds, ktx2), forms):
        if form:
            (picture,) = read(write(SIZE, body, form))
            np.testing.assert_array_equal(picture.pixels, truth, strict=True)
            assert picture.has_bands == case.startswith(("RG8", "RG16"))


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA"])
def test_pillows_own_files_are_read(read, mode):
    image = Image.fromarray(RGBA).convert(mode)
    np.testing.assert_array_equal(read(saved(image, "DDS"))[0].pixels, np.atleast_3d(image))


def test_palettes_and_padded_rows(read):
    palette, indices = noise(256, 4), RGBA[..., 0]
    (picture,) = read(dds(SIZE, palette.tobytes() + indices.tobytes(), (0x20, 8, 0, 0, 0, 0)))
    np.testing.assert_array_equal(picture.pixels, palette[indices])
    for body in (np.pad(indices, ((0, 0), (0, 1))), indices):  # the second only claims to be padded
        (picture,) = read(dds(SIZE, body.tobytes(), (0x20000, 8, 0xFF, 0, 0, 0), pitch=8))
        np.testing.assert_array_equal(picture.pixels[..., 0], indices)


@pytest.mark.parametrize(
    ("block_bytes", "dxgi", "vulkan"),
    [
        (8, [b"DXT1", 70, 71, 72], [133, 134]),
        (16, [b"DXT3", 73, 74, 75], [135, 136]),
        (16, [b"DXT5", 76, 77, 78], [137, 138]),
        (8, [b"ATI1", b"BC4U", 79, 80], [139]),
        (16, [b"ATI2", b"BC5U", 82, 83], [141]),
        (16, [b"BC5S", 84], [142]),
        (16, [98, 97, 99], [145, 146]),
    ],
)
def test_every_name_of_a_block_format_gives_the_same_pixels(read, block_bytes, dxgi, vulkan):
    body = noise(4 * block_bytes).tobytes()
    truth = np.atleast_3d(Image.open(io.BytesIO(dds(SIZE, body, dxgi[0]))))
    for data in [dds(SIZE, body, form) for form in dxgi] + [ktx2(SIZE, body, form) for form in vulkan]:
        np.testing.assert_array_equal(read(data)[0].pixels, truth, strict=True)


def test_signed_blocks_have_zero_in_the_middle(read):
    for form, block in ((81, bytes([64, 64, 0, 0, 0, 0, 0, 0])), (b"BC4S", bytes([192, 192, 0, 0, 0, 0, 0, 0]))):
        (picture,) = read(dds((4, 4), block, form))
        assert (picture.pixels == block[0] ^ 128).all()
        assert "shifted" in picture.notes[0]


@pytest.mark.parametrize(("form", "channels"), [(153, 1), (154, 1), (155, 2), (156, 2)])
def test_eac_has_eleven_bits(read, form, channels):
    blocks = noise(16, 16, channels, 8)
    blocks[..., 0] = np.where(blocks[..., 0] == 128, 0, blocks[..., 0])  # no encoder writes -128
    blocks[..., 1] |= 16  # the other decoder has no multiplier of 0
    (picture,) = read(ktx2((64, 64), blocks.tobytes(), form))
    other = getattr(texture2ddecoder, "decode_eacr" + "g" * (channels - 1) + "_signed" * (form % 2 == 0))
    coarse = np.frombuffer(other(blocks.tobytes(), 64, 64), np.uint8).reshape(64, 64, 4)[..., [2, 1][:channels]]
    assert np.abs((picture.pixels >> 8) - coarse.astype(int)).max() <= 1
    # Base 100, multiplier 0 and table 0: the steps of -3 and +14 are single levels of 2047.
    (fine,) = read(ktx2((4, 4), bytes([100, 0, 0b00011100, 0, 0, 0, 0, 0]), 153))
    np.testing.assert_array_equal(np.rint(fine.pixels[:2, 0, 0] / 65535 * 2047), [801, 818])


@pytest.mark.parametrize("name", ["bc1", "bc3", "bc4", "bc5", "bc7", "etc2", "etc2a", "astc4x4", "astc10x6"])
def test_the_pages_of_an_export_are_read_as_they_are_drawn(read, name):
    form = FORMATS[name]
    blocks = encode(form, sprite(60)[..., : form.channels])
    (picture,) = read(ktx2_header(form, 60, 60) + blocks.tobytes())
    np.testing.assert_array_equal(picture.pixels[..., : form.channels], decode(form, blocks, form.channels))
    assert picture.blocks[0] == name
    assert "gamma" not in picture.metadata


def test_punch_through_alpha(read):
    # In a block that is not marked opaque, an index of 2 is clear.
    (picture,) = read(ktx2((4, 4), bytes([0x80, 0x80, 0x80, 0, 0, 1, 0, 0]), 149))
    assert (picture.pixels[0, 0, 3], tuple(picture.pixels[3, 3])) == (0, (132, 132, 132, 255))


def test_a_format_of_an_extra_names_it(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "astc_encoder", None)
    with pytest.raises(ge.InputError, match=r"a\.ktx2: astc.*gpu-epitome\[textures\]"):
        read(ktx2((4, 4), bytes(16), 157), "a.ktx2")


SURFACES = noise(12, 4, 4, 4)
WITH_MIPS = b"".join(surface.tobytes() + bytes(4 * 5) for surface in SURFACES)
COLLECTIONS = {
    "dds cube": (dds((4, 4), SURFACES.tobytes(), RGBA_MASKS, caps=0xFE00), 6),
    "dds, some faces": (dds((4, 4), WITH_MIPS, RGBA_MASKS, caps=0x1600, levels=3), 2),
    "dds volume": (dds((4, 4), SURFACES.tobytes(), RGBA_MASKS, caps=0x200000, depth=5, levels=3), 5),
    "dx10 array": (dds((4, 4), WITH_MIPS, 28, layers=3, levels=3), 3),
    "dx10 cubes": (dds((4, 4), WITH_MIPS, 28, layers=2, cube=True, levels=3), 12),
    "dx10, faces for cubes": (dds((4, 4), SURFACES[:6].tobytes(), 28, layers=6, cube=True), 6),
    "dx10 volume": (dds((4, 4), SURFACES.tobytes(), 28, depth=4), 4),
    "ktx2 cubes": (ktx2((4, 4), SURFACES.tobytes(), 37, layers=2, faces=6, levels=3), 12),
    "ktx2 array, zstd": (ktx2((4, 4), SURFACES[:3].tobytes(), 37, layers=3, scheme=2), 3),
    "ktx2 volume, zlib": (ktx2((4, 4), SURFACES[:7].tobytes(), 37, depth=7, scheme=3), 7),
}


@pytest.mark.parametrize("case", COLLECTIONS)
def test_every_surface_is_an_image(read, case):
    data, count = COLLECTIONS[case]
    pictures = read(data, "sky.x")
    np.testing.assert_array_equal([picture.pixels for picture in pictures], SURFACES[:count])
    assert pictures[-1].name == f"sky-{count - 1:04}"
    assert "in that order" in pictures[0].notes[-1]


def test_alpha_is_what_the_header_says(read):
    texel = bytes([64, 32, 0, 128])
    for data in (dds((1, 1), texel, 28, alpha_mode=2), ktx2((1, 1), texel, 37, colour=(1, 0, 0, 1))):
        assert read(data)[0].pixels.tolist() == [[[128, 64, 0, 128]]]
    assert read(dds((1, 1), texel, 28, alpha_mode=3))[0].pixels.tolist() == [[[64, 32, 0]]]
    assert read(dds((1, 1), texel, 28, alpha_mode=4))[0].has_bands
    half_white = bytes([128, 128, 0, 0, 0, 0, 0, 0, 0xEF, 0x7B, 0xEF, 0x7B, 0, 0, 0, 0])
    assert read(dds((4, 4), half_white, b"DXT4"))[0].pixels[..., :3].min() > 240


def test_ktx2_is_turned_and_swizzled(read):
    (picture,) = read(ktx2(SIZE, RGBA[..., :2].tobytes(), 16, keys={"KTXorientation": "ru", "KTXswizzle": "rrrg"}))
    np.testing.assert_array_equal(picture.pixels, RGBA[::-1, :, :2])
    assert not picture.has_bands
    (picture,) = read(ktx2(SIZE, RGBA.tobytes(), 37, keys={"KTXswizzle": "bgr1"}))
    np.testing.assert_array_equal(picture.pixels, RGBA[..., 2::-1])
    assert "left out" in picture.notes[0]


REFUSED = {
    "half floats": (dds(SIZE, bytes(280), 10), "DDS texture of R16G16B16A16; floating-point"),
    "old floats": (dds(SIZE, bytes(140), b"r\0\0\0"), "floating-point"),
    "bc6h": (ktx2(SIZE, bytes(64), 143), "KTX2 texture of BC6H; floating-point"),
    "basis": (ktx2(SIZE, bytes(64), 0, colour=(166, 1, 2, 0)), r"Basis Universal \(UASTC\); transcode"),
    "video": (dds(SIZE, bytes(99), b"UYVY"), "not supported .*UYVY"),
    "negative": (ktx2((1, 1), b"\xff", 14), "from -1 to -1"),
    "a face is missing": (dds((4, 4), bytes(5 * 64), RGBA_MASKS, caps=0xFE00), "cut short"),
    "a short level": (ktx2((4, 4), bytes(64), 37, layers=2, scheme=2), "cut short"),
    "a long level": (ktx2((4, 4), bytes(1 << 20), 37, scheme=3), "over its limit"),
    "huge": (dds((1 << 19, 1 << 19), b"", 28), "--max-pixels"),
    "endless": (ktx2((1, 1), b"", 37, layers=1 << 31, depth=1 << 31), "images and frames"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_other_forms_are_refused_by_name(read, case):
    with pytest.raises(ge.InputError, match=f"a.tex: .*{REFUSED[case][1]}"):
        read(REFUSED[case][0], "a.tex")


@settings(max_examples=200)
@given(st.sampled_from(list(COLLECTIONS)), st.dictionaries(st.integers(4, 147), st.integers(0, 255), max_size=3))
def test_a_damaged_header_gives_pictures_or_a_refusal(case, changes):
    def admit(width, height):
        check_size(width, height, 1000, sum(areas))
        areas.append(width * height)

    data, areas = bytearray(COLLECTIONS[case][0]), []
    for at, byte in changes.items():
        data[at % len(data)] = byte
    with contextlib.suppress(ge.InputError):
        pictures = read_still(io.BytesIO(data), admit, 1000) or []
        assert [picture.pixels[..., 0].size for picture in pictures] == areas


def normals():
    slopes = (photo(height=32, width=32)[..., :2] / 255 - 0.5) * 1.2
    return np.rint(127.5 + 127.5 * np.dstack([slopes, np.sqrt(1 - (slopes**2).sum(axis=2))])).astype(np.uint8)


def two_channel_files():
    xy, nothing = normals()[..., :2], np.zeros((32, 32), np.uint8)
    return {
        "bc5": dds((32, 32), encode(FORMATS["bc5"], xy).tobytes(), b"ATI2"),
        "rg8": ktx2((32, 32), xy.tobytes(), 16),
        "signed rg8": dds((32, 32), (xy ^ 128).tobytes(), 51),
        "png without blue": saved(np.dstack([xy, nothing]), "PNG"),
        "dxt5nm": saved(np.dstack([~nothing, xy[..., 1], nothing, xy[..., 0]]), "PNG"),
    }


@pytest.mark.parametrize("case", two_channel_files())
def test_a_normal_map_of_two_channels_gets_its_z(on_disk, case):
    path = on_disk(two_channel_files()[case])
    for factoring in (ge.factor(path, kind="normal-dx", exact=True), ge.factor(layer={"normal": path}, exact=True)):
        assert np.abs(factoring.reconstruct() - normals().astype(int)).mean() < 1
        assert any("Z is rebuilt" in note for note in factoring.notes)


def test_an_original_gets_the_same_z_before_it_is_compared(on_disk):
    path = on_disk(two_channel_files()["rg8"], "n.ktx2")
    factoring = ge.factor(path, kind="normal-gl", exact=True)
    add_perceptual(result := figures(factoring), factoring, [path], None)
    assert result["images"][0]["ssim"] == pytest.approx(1)


def test_z_is_not_made_up_for_other_kinds_for_arrays_or_where_there_is_one(on_disk):
    factoring = ge.factor(on_disk(two_channel_files()["bc5"]), exact=True)
    assert not factoring.reconstruct()[..., 2].any()
    assert "--kind normal-gl" in factoring.notes[0]
    short = normals() // 2 + 64
    for given_as, truth in ((on_disk(saved(short, "PNG")), short), (short[..., :2], short[..., :2])):
        np.testing.assert_array_equal(ge.factor(given_as, kind="normal-gl", exact=True).reconstruct(), truth)
