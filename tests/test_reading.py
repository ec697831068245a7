"""Files as users bring them."""

import io
import struct
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
from input_files import png, saved, tiff
from PIL import Image, ImageCms, ImageOps
from samples import noise, photo

import gpu_epitome as ge
from gpu_epitome.basics.limits import MAX_PIXELS
from gpu_epitome.container.payloads import png_chunk
from gpu_epitome.images.collect import collect

RGB, DEEP = photo(height=21, width=30), noise(21, 30, 4, dtype=np.uint16)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize(
    "form", ["PNG", "JPEG", "TIFF", "WEBP", "AVIF", "BMP", "TGA", "GIF", "PPM", "JPEG2000", "DDS", "PCX", "QOI"]
)
def test_formats_are_told_by_content(read, form):
    data = saved(RGB, form)
    (picture,) = read(data)
    np.testing.assert_array_equal(picture.pixels, Image.open(io.BytesIO(data)).convert("RGB"), strict=True)


WHOLE = {
    "png": (imagecodecs.png_encode(DEEP), DEEP),
    "png, grey and alpha": (imagecodecs.png_encode(DEEP[..., :2].copy()), DEEP[..., :2]),
    "tiff": (tiff(DEEP, photometric="rgb", extrasamples=["unassalpha"], compression="lzw"), DEEP),
    "tiff, planar and big-endian": (
        tiff(DEEP[..., :3].transpose(2, 0, 1), photometric="rgb", byteorder=">"),
        DEEP[..., :3],
    ),
    "tiff, white is zero": (tiff(DEEP[..., 0], photometric="miniswhite"), ~DEEP[..., :1]),
    "tiff, 1 bit": (saved(RGB[..., 0] > 150, "TIFF", compression="group4"), (RGB[..., :1] > 150) * np.uint8(255)),
    "tiff, palette": (
        saved(Image.fromarray(RGB).quantize(9), "TIFF"),
        np.asarray(Image.fromarray(RGB).quantize(9).convert("RGB")),
    ),
    "ppm": (b"P6 30 21 65535\n" + DEEP[..., :3].astype(">u2").tobytes(), DEEP[..., :3]),
    "pgm": (b"P5 30 21 65535\n" + DEEP[..., 0].astype(">u2").tobytes(), DEEP[..., :1]),
    "ppm, as text, 10 bits": (b"P3\r\n# note\r\n1 1\r\n1023\r\n0 1 # more\r\n1023", np.uint16([[[0, 64, 65535]]])),
    "jpeg 2000": (imagecodecs.jpeg2k_encode(DEEP[..., :3].copy(), reversible=True), DEEP[..., :3]),
    "png, 2 bits": (png(4, 1, 2, 0, b"\0\x1b"), np.uint8([[[0], [85], [170], [255]]])),
    "png, a clear grey": (png(2, 1, 4, 0, b"\0\x3f", png_chunk(b"tRNS", b"\0\x0f")), np.uint8([[[51, 255], [255, 0]]])),
    "tiff, premultiplied": (
        tiff(np.uint8([[[64, 32, 0, 128], [0, 0, 0, 0]]]), photometric="rgb", extrasamples=["assocalpha"]),
        np.uint8([[[128, 64, 0, 128], [0, 0, 0, 0]]]),
    ),
}


@pytest.mark.parametrize("case", WHOLE)
def test_no_bit_is_lost(read, case):
    data, truth = WHOLE[case]
    np.testing.assert_array_equal(read(data)[0].pixels, truth, strict=True)


def test_twelve_bit_avif_fills_sixteen_bits(read):
    samples = DEEP[..., :3] >> 4
    pixels = read(imagecodecs.avif_encode(samples, level=100, bitspersample=12))[0].pixels
    np.testing.assert_array_equal(np.rint(pixels * (4095 / 65535)), samples)


def test_heic_works_through_its_extra_and_names_it_otherwise(read, monkeypatch):
    file = io.BytesIO()
    pytest.importorskip("pillow_heif").from_pillow(Image.fromarray(photo())).save(file, quality=95)
    assert abs(read(file.getvalue())[0].pixels - photo().astype(int)).mean() < 4
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(ge.InputError, match=r"gpu-epitome\[heic\]"):
        read(file.getvalue())


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    ("form", "mode"), [("JPEG", "RGB"), ("PNG", "RGB"), ("WEBP", "RGB"), ("TIFF", "RGB"), ("TIFF", "P")]
)
def test_orientation_is_applied_once(read, form, mode, orientation):
    exif = Image.Exif()
    exif.update({274: orientation, 271: "Maker"})
    data = saved(Image.fromarray(RGB).convert(mode), form, exif=exif, compression="tiff_lzw")
    (picture,) = read(data)
    np.testing.assert_array_equal(picture.pixels, ImageOps.exif_transpose(Image.open(io.BytesIO(data))).convert("RGB"))
    exif.load(picture.metadata["exif"])
    assert (exif.get(274, 1), exif[271]) == (1, "Maker")


def test_cmyk_is_converted_with_a_note_and_a_wrong_profile_is_not_trusted(read):
    cmyk = Image.fromarray(RGB).convert("CMYK")
    for options in ({}, {"icc_profile": PROFILE[:16] + b"CMYK" + PROFILE[20:]}):
        (picture,) = read(saved(cmyk, "TIFF", **options))
        np.testing.assert_array_equal(picture.pixels, RGB)
        assert "plain formula" in picture.notes[0]
        assert "icc" not in picture.metadata


def test_cmyk_goes_through_its_profile(read):
    """In this profile black ink alone decides the lightness."""
    grid = b"".join(bytes([255 - 255 * (corner & 1), 128, 128]) for corner in range(16))
    identity = struct.pack(">9i", *(np.eye(3, dtype=int).ravel() << 16))
    table = b"mft1\0\0\0\0\4\3\2\0" + identity + bytes(range(256)) * 4 + grid + bytes(range(256)) * 3
    header = struct.pack(
        ">I4xI4s4s4s12x4s28x3i48x",
        144 + len(table),
        0x02100000,
        b"prtr",
        b"CMYK",
        b"Lab ",
        b"acsp",
        63190,
        65536,
        54061,
    )
    profile = header + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table
    (picture,) = read(saved(Image.new("CMYK", (4, 4), (255, 0, 0, 0)), "TIFF", icc_profile=profile))
    assert picture.pixels.min() > 250
    assert "through its profile" in picture.notes[0]


@pytest.mark.parametrize("form", ["GIF", "PNG", "TIFF", "WEBP"])
def test_frames_become_a_collection(read, form):
    frames = [Image.new("RGB", (8, 6), (60 * n, 0, 255)) for n in range(3)]
    pictures = read(saved(frames[0], form, save_all=True, append_images=frames[1:], lossless=True), "walk.x")
    assert [(p.name, p.pixels[0, 0, 0]) for p in pictures] == [("walk-0000", 0), ("walk-0001", 60), ("walk-0002", 120)]


def test_previews_are_not_frames(read):
    assert len(read(saved(RGB, "MPO", save_all=True, append_images=[Image.new("RGB", (4, 4))]))) == 1
    file = io.BytesIO()
    with tifffile.TiffWriter(file) as writer:
        writer.write(RGB)
        writer.write(RGB[::4, ::4], subfiletype=1)
    assert len(read(file.getvalue())) == 1


@pytest.mark.parametrize(
    "array",
    [
        RGB[::-1, ::2],
        RGB.transpose(1, 0, 2),
        np.asfortranarray(RGB),
        DEEP.astype(">u2"),
        np.broadcast_to(RGB[:1], RGB.shape),
    ],
)
def test_arrays_of_any_stride(array):
    np.testing.assert_array_equal(ge.factor(array, exact=True).reconstruct(), array)


def test_pillow_images_keep_their_transparency():
    image = Image.fromarray(RGB).quantize(4)
    image.info["transparency"] = 1
    np.testing.assert_array_equal(ge.factor(image, exact=True).reconstruct(), image.convert("RGBA"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (RGB / 255, "scale them to uint8 or uint16"),
        (RGB.astype(int), "int64 samples"),
        (np.zeros((4, 4, 5), np.uint8), "shape"),
        (np.zeros((0, 4), np.uint8), "empty"),
        (np.broadcast_to(np.uint8(0), (10**5, 10**5)), "--max-pixels"),
        ([], "no input"),
        (7, "not a path"),
        ("absent.png", "absent.png: No such file"),
    ],
)
def test_what_is_no_image_is_refused(given, message):
    with pytest.raises(ge.InputError, match=message):
        ge.factor(given)


BAD = {
    "empty": (b"", "empty"),
    "text": (b"hello", "not an image"),
    "postscript": (b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 4 4\n", "not an image"),
    "huge": (png(500_000, 500_000, 8, 2, bytes(9)), "--max-pixels"),
    "long": (png(2_000_000, 1, 8, 0, bytes(9)), "a side"),
    "float": (tiff(RGB.astype(np.float32), photometric="rgb"), "floating-point"),
    "negative": (tiff(np.int16([[-9999, 40]])), "from -9,999 to 40, so they need a sign"),
    "deep sgi": (saved(RGB, "SGI", bpc=2), "16-bit SGI"),
    "cut pages": (saved(RGB, "TIFF", save_all=True, append_images=[Image.fromarray(RGB)])[:2100], "cut short"),
    "cut deep ppm": (WHOLE["ppm"][0][:999], "cut short"),
    **{
        f"cut {form}": ((data := saved(photo(), form))[: len(data) // 2], "cut short|damaged")
        for form in ("PNG", "JPEG", "TIFF", "WEBP", "GIF", "BMP", "JPEG2000", "AVIF")
    },
}


@pytest.mark.parametrize("case", BAD)
def test_bad_files_are_refused_by_name_and_in_silence(read, capfd, case):
    with pytest.raises(ge.InputError, match=f"bad.png: .*({BAD[case][1]})"):
        read(BAD[case][0], "bad.png")
    assert capfd.readouterr() == ("", "")


def test_max_pixels_counts_all_the_inputs():
    assert len(collect([RGB, RGB], 2 * 21 * 30)) == 2
    with pytest.raises(ge.InputError, match=r"image-0001: .* after 630 others"):
        collect([RGB, RGB], 2 * 21 * 30 - 1)


def test_a_folders_names_and_what_it_skips(tmp_path):
    files = dict.fromkeys(
        ["a.png", "a.jpg", "A.bmp", "sub/b.png", "no extension", ".hidden.png", ".git/c.png"], saved(RGB, "PNG")
    )
    files |= {"notes.txt": b"BM is how this begins", "empty": b"", "out.epi": b"\x89EPI\r\n\x1a\n"}
    for name, data in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(data)
    assert [p.name for p in collect(tmp_path, MAX_PIXELS)] == ["A.bmp", "a.jpg", "a.png", "no extension", "sub/b"]
    again = [tmp_path / "sub/b.png", tmp_path / "a.png", tmp_path / "a.png"]
    assert [p.name for p in collect(again, MAX_PIXELS)] == ["sub/b", "a.png", "a.png~2"]
    (tmp_path / "sub/broken.jpg").write_bytes(b"junk")
    with pytest.raises(ge.InputError, match=r"broken\.jpg"):
        collect(tmp_path, MAX_PIXELS)


def test_masks_mean_their_paint_and_must_fit():
    mask = np.zeros((96, 128, 4), np.uint8)
    mask[10:30, 20:50, 3] = 255  # black paint on a clear layer
    decoded = ge.factor(photo(), psnr=20, protect=Image.fromarray(mask), effort="fast").reconstruct()
    np.testing.assert_array_equal(decoded[10:30, 20:50], photo()[10:30, 20:50])
    assert (decoded != photo()).any()
    with pytest.raises(ge.InputError, match=r"the mask is 30x21, but .* is 128x96"):
        ge.factor(photo(), protect=RGB)


@pytest.mark.parametrize("stray", [b"", b"\0\1\2"])
@pytest.mark.parametrize(
    ("mode", "options"), [("RGB", {}), ("L", {"progressive": True}), ("CMYK", {}), ("RGB", {"restart_marker_rows": 1})]
)
def test_a_jpeg_whose_data_ends_early_is_refused_and_stray_bytes_are_not(read, stray, mode, options):
    Image.fromarray(noise(64, 48, 3)).convert(mode).save(file := io.BytesIO(), "JPEG", **options)
    data = file.getvalue().replace(b"\xff\xdb", stray + b"\xff\xdb", 1)
    expected = Image.open(file).convert("L" if mode == "L" else "RGB")
    np.testing.assert_array_equal(read(data)[0].pixels, np.atleast_3d(expected))
    with pytest.raises(ge.InputError, match="cut short or damaged"):
        read(data[: len(data) * 2 // 3].rstrip(b"\xff") + b"\xff\xd9")
