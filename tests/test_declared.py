"""A file is read as it declares itself, and what is left out is said."""

import io
import json
import multiprocessing
import struct
import tarfile
import threading
import zipfile

import imagecodecs
import numpy as np
import pytest
from input_files import bmp, dds, ktx2, png, png_chunks, psd, saved, tga, tiff, tiff_pages
from PIL import Image, ImageCms, TiffImagePlugin
from samples import called, noise, photo, psnr

import gpu_epitome as ge
from gpu_epitome.container.metadata import losses_in
from gpu_epitome.container.payloads import png_chunk
from gpu_epitome.images.boxes import Heif
from gpu_epitome.images.collect import collect
from gpu_epitome.images.decoding import decoding
from gpu_epitome.images.write import encode
from gpu_epitome.options import DEFAULT_PSNR

RGB, RGBA, DEEP = photo(height=16, width=24), noise(16, 24, 4), noise(16, 24, 4, dtype=np.uint16)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PREVIEW = RGB[::4, ::4]
P3 = (31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000)


def fits(samples, **cards):
    axes = {f"NAXIS{n}": side for n, side in enumerate(samples.shape[::-1], 1)}
    cards = {"SIMPLE": "T", "BITPIX": 16, "NAXIS": samples.ndim} | axes | cards
    header = "".join(f"{key:8}= {value:>20}".ljust(80) for key, value in cards.items()) + "END"
    return header.ljust(2880).encode() + samples[..., ::-1, :].astype(">i2").tobytes()


BANDS = {
    "rgb and infrared": (tiff(RGBA, photometric="rgb", extrasamples=["unspecified"]), RGBA),
    "two greys": (tiff(DEEP[..., :2], photometric="minisblack", extrasamples=["unspecified"]), DEEP[..., :2]),
    "three greys": (tiff(RGB, photometric="minisblack", planarconfig="contig"), RGB),
    "four planes": (tiff(DEEP.transpose(2, 0, 1), photometric="minisblack", planarconfig="separate"), DEEP),
    "tga, to be retained": (tga(RGBA, 8, role=2), RGBA),
    "psd with a selection": (psd(RGBA), RGBA),
    "a bare jpeg 2000": (imagecodecs.jpeg2k_encode(RGBA, codecformat="j2k", reversible=True), RGBA),
}


@pytest.mark.parametrize("case", BANDS)
def test_a_channel_that_is_not_declared_alpha_is_a_band(read, tmp_path, case):
    data, truth = BANDS[case]
    (picture,) = read(data)
    (again,) = read(encode(tmp_path / "out.tif", picture.pixels, picture.metadata)[0])
    for one in (picture, again):
        np.testing.assert_array_equal(one.pixels, truth, strict=True)
        assert one.has_bands


def test_a_band_punches_no_holes_beside_an_image_with_alpha(on_disk):
    pixels = np.dstack([photo(height=48, width=48), np.tri(48, dtype=np.uint8) * 200])
    files = [on_disk(tiff(pixels, photometric="rgb", extrasamples=[role]), f"{role}.tif") for role in (0, 2)]
    lossy, exact = ge.factor(files, effort="fast", strip=True), ge.factor(files, exact=True, drop_hidden=True)
    assert psnr(pixels, lossy.reconstruct(image="0"), coverage=False) >= 32
    assert psnr(pixels, lossy.reconstruct(image="2"), coverage=False) < 20
    np.testing.assert_array_equal(exact.reconstruct(image="0"), pixels)


@pytest.mark.parametrize(
    ("data", "channels"),
    [
        (tga(RGBA, 8), 4),
        (tga(RGBA, 0, role=3), 4),
        (saved(RGBA, "JPEG2000"), 4),
        (tga(RGBA * np.uint8([1, 1, 1, 0])), 3),
    ],
    ids=["tga's header", "tga's extension", "jp2", "a blank fourth byte"],
)
def test_alpha_is_read_where_it_is_declared(read, data, channels):
    (picture,) = read(data)
    np.testing.assert_array_equal(picture.pixels, RGBA[..., :channels])
    assert not picture.notes


@pytest.mark.parametrize(
    "data",
    [
        tga(RGBA),
        tga(RGBA, 8, role=0),
        bmp(RGBA),
        dds((24, 16), RGBA.tobytes(), (0x40, 32, *(255 << n for n in (0, 8, 16, 24)))),
    ],
    ids=["tga", "tga 2", "bmp", "dds"],
)
def test_values_in_an_unused_channel_are_named_and_can_be_kept(on_disk, data):
    plain, kept = (ge.factor(on_disk(data), exact=True, alpha=alpha) for alpha in ("coverage", "data"))
    np.testing.assert_array_equal(plain.reconstruct(), RGBA[..., :3])
    assert "--alpha data keeps them" in plain.notes[0]
    np.testing.assert_array_equal(kept.reconstruct(), RGBA)
    assert not losses_in(kept._metadata(0))


PALETTE = noise(3, 256, dtype=np.uint16)
HEIGHTS = DEEP[..., :1] >> 1
WHOLE = {
    **{f"tiff of {kind}": (tiff(HEIGHTS[..., 0].astype(kind)), [HEIGHTS]) for kind in ("int16", "int32", "uint32")},
    "tiff of int8": (tiff((RGB >> 1).astype(np.int8), photometric="rgb"), [RGB >> 1]),
    "signed jpeg 2000": (imagecodecs.jpeg2k_encode(HEIGHTS[..., 0].astype(np.int16), reversible=True), [HEIGHTS]),
    "fits": (fits(DEEP[..., 0].astype(int) - 32768, BZERO=32768), [DEEP[..., :1]]),
    "a palette of 16 bits": (tiff(RGB[..., 0], photometric="palette", colormap=PALETTE), [PALETTE.T[RGB[..., 0]]]),
    "a preview first": (tiff_pages((PREVIEW, {"subfiletype": 1}), (RGB, {})), [RGB]),
    "a preview above": (tiff_pages((PREVIEW, {"subfiletype": 1, "subifds": 1}), (RGB, {})), [RGB]),
    "a pyramid": (tiff_pages((RGB, {"subifds": 1}), (PREVIEW, {"subfiletype": 1})), [RGB]),
    "a smaller page below": (tiff_pages((RGB, {"subifds": 1}), (PREVIEW, {})), [RGB]),
    "a stale pointer": (tiff(RGB, extratags=[(999, "I", 1, 99, True)]).replace(b"\xe7\3\4\0", b"\x4a\1\4\0"), [RGB]),
    "a page cut from a stack": (tiff(RGB, description="ImageJ=1.54\nimages=9\n", metadata=None), [RGB]),
    "a stack of tifffile's": (tiff(np.stack([RGB, ~RGB]), truncate=True), [RGB, ~RGB]),
    "a volume": (tiff(np.stack([RGB, ~RGB]), volumetric=True, tile=(16, 16)), [RGB, ~RGB]),
    "a stack in one page": (tiff(DEEP.transpose(2, 0, 1), imagej=True, truncate=True), np.split(DEEP, 4, axis=2)),
    **{f"psd of 16 bits, packed by {n}": (psd(DEEP[..., :3], compression=n), [DEEP[..., :3]]) for n in range(4)},
    "psb": (psd(RGB[..., :1], 1, compression=1, version=2), [RGB[..., :1]]),
    "psd on white": (psd(np.uint8([[[255, 191, 127, 128]]]), layers=-1), [np.uint8([[[255, 127, 0, 128]]])]),
}


@pytest.mark.parametrize("case", WHOLE)
def test_the_whole_image_is_read_with_its_own_values(read, case):
    data, truth = WHOLE[case]
    pictures = read(data)
    np.testing.assert_array_equal(np.array([picture.pixels for picture in pictures]), np.array(truth), strict=True)
    assert not pictures[0].notes


def test_jpeg_in_tiff_is_rgb(read):
    data = tiff(photo(), compression="jpeg", photometric="rgb")
    np.testing.assert_array_equal(read(data)[0].pixels, Image.open(io.BytesIO(data)).convert("RGB"))


def test_both_views_of_a_stereo_photograph_are_frames(read):
    data = bytearray(saved(RGB, "MPO", save_all=True, append_images=[Image.fromarray(~RGB)]))
    first_entry = data.index(Image.open(io.BytesIO(data)).info["mp"][50:66])
    struct.pack_into("<I", data, first_entry + 16, 0x020002)  # the second's type: a view with disparity
    _, right = read(bytes(data))
    assert psnr(~RGB, right.pixels) > 25
    assert not right.notes


@pytest.mark.parametrize("mode", ["L", "CMYK"])
def test_the_pages_of_a_tiff_are_walked_once(read, monkeypatch, mode):
    """Counted in directories that Pillow parses, which was the square of the pages."""
    pages = [Image.new(mode, (2, 2), n) for n in range(40)]
    data, parsed = saved(pages[0], "TIFF", save_all=True, append_images=pages[1:], software="ours"), []
    load = TiffImagePlugin.ImageFileDirectory_v2.load
    monkeypatch.setattr(TiffImagePlugin.ImageFileDirectory_v2, "load", lambda *given: parsed.append(load(*given)))
    pictures = read(data)
    assert len(pictures) == 40
    assert b"ours" in pictures[-1].metadata["exif"]
    assert len(parsed) <= 4 * 40


def archive(kind):
    file = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(file, "w") as opened:
            opened.writestr("a.png", b"")
    else:
        with tarfile.open(fileobj=file, mode=kind) as opened:
            opened.addfile(tarfile.TarInfo("BMW.png"))
    return file.getvalue()


def camera(make, tags=(), **sensor):
    first = {"subfiletype": 1, "subifds": bool(sensor) or None, "extratags": [(271, "s", 0, make, True), *tags]}
    return tiff_pages((PREVIEW, first), *[(DEEP[..., 0], sensor)] * bool(sensor))


NAMED = {
    "RAW file .DNG": camera("Apple", [(50706, "B", 4, b"\1\4\0\0", True)], photometric="minisblack"),
    "Nikon NEF": camera("NIKON CORPORATION", photometric=32803),
    "Sony ARW": camera("SONY", [(50740, "B", 4, bytes(4), True)], photometric="minisblack"),
    "Kodak DCR": camera("EASTMAN KODAK COMPANY"),
    "RAW file .a sensor": camera("Nobody", photometric=32803),
    "Canon CR2": b"II*\0\x10\0\0\0CR\2\0" + bytes(40),
    "Canon CR3": b"\0\0\0\x18ftypcrx \0\0\0\1crx isom",
    "Fujifilm RAF": b"FUJIFILMCCD-RAW 0201" + saved(PREVIEW, "JPEG"),
    "Olympus ORF": b"IIRO\x08\0\0\0",
    "RW2": b"IIU\0\x18\0\0\0",
    "Phase One": b"II*\0\0\1\0\0IIIICwaR",
    "OpenEXR.*tone-map": b"v/1\1\2\0\0\0",
    "Radiance HDR": imagecodecs.rgbe_encode(np.ones((4, 4, 3), np.float32)),
    "JPEG XL": imagecodecs.jpegxl_encode(RGB),
    "JPEG of 12 bits": imagecodecs.jpeg8_encode(DEEP[..., 0] >> 4, bitspersample=12),
    "glTF model; `gpu-epitome model`": b"glTF\2\0\0\0",
    "glTF": b'\xef\xbb\xbf{\r\n "asset": {"version": "2.0"}}',
    "tar archive; unpack": archive("w"),
    "gzip": archive("w:gz"),
    "zip archive": archive("zip"),
    "SVG": b'<?xml version="1.0"?>\n<svg/>',
    "PDF": saved(RGB, "PDF"),
    "Git LFS": b"version https://git-lfs.github.com/spec/v1\n",
    "32-bit Photoshop": psd(RGB.astype(np.float32)),
    "16-bit CMYK PSD": psd(DEEP, 4),
    "Maximize Compatibility": psd(RGB, resources=[(1057, b"\0\0\0\1\0")]),
    "5 channels": tiff(noise(4, 4, 5), photometric="minisblack", planarconfig="contig"),
    "this form of TIFF": tiff(DEEP[..., :3], photometric="cielab"),
}


@pytest.mark.parametrize("name", NAMED)
def test_a_sound_file_that_is_not_read_is_refused_by_name(read, name):
    with pytest.raises(ge.InputError, match=f"a.png: .*{name}") as refusal:
        read(NAMED[name], "a.png")
    assert "damaged" not in str(refusal.value)


def test_a_tiff_from_a_camera_is_no_raw_file(read):
    assert len(read(tiff(RGB, extratags=[(271, "s", 0, "NIKON", True)]))) == 1


LOSSES = {
    "mip levels": dds((2, 2), bytes(20), 28, levels=2),
    "CMYK": saved(Image.fromarray(RGB).convert("CMYK"), "JPEG"),
    "4 of its 5 channels": psd(noise(4, 4, 5)),
    "3 layers": psd(RGB, layers=3),
    "clipped": tiff(np.uint8([[[200, 0, 0, 100]]]), photometric="rgb", extrasamples=["assocalpha"]),
    "mask": tiff_pages((RGB, {}), (RGB[..., 0] > 99, {"subfiletype": 4, "photometric": "mask"})),
    "reduced copies": tiff_pages((PREVIEW, {"subfiletype": 1})),
    "further image": saved(RGB, "MPO", save_all=True, append_images=[Image.fromarray(PREVIEW)]),
    "2 icons": saved(noise(32, 32, 4), "ICO", sizes=[(16, 16), (32, 32)]),
    "first of its images": 2 * saved(RGB, "PPM"),
    "first plane": fits(np.ones((2, 4, 4))),
    "colour tag": ktx2((1, 1), bytes(4), 37, colour=(1, 7, 16, 0)),
    "links to": bmp(np.zeros_like(RGBA), b"LINK"),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_what_is_left_out_is_noted_and_recorded(read, loss):
    (picture,) = read(LOSSES[loss])
    assert loss in picture.notes[0]
    assert losses_in(picture.metadata) == [picture.notes[0]]


def test_exact_is_never_printed_over_a_loss(on_disk, tmp_path):
    on_disk(LOSSES["mip levels"], "a.dds")
    printed = [called("factor", "a.dds", "-o", "a.epi", "--exact", "--strip", cwd=tmp_path)]
    ge.load(tmp_path / "a.epi").export(tmp_path / "exported")
    printed += [called("info", stored, cwd=tmp_path) for stored in ("a.epi", "exported")]
    for done in printed:
        assert "mip levels are left out" in done.stdout + done.stderr
        assert "no error in what was read" in done.stdout
        assert "exact" not in done.stdout


PNG_TAGS = {b"gAMA": struct.pack(">I", 55555), b"cHRM": struct.pack(">8I", *P3), b"cICP": bytes([9, 16, 0, 1])}
PNG_TAGS |= {b"sRGB": b"\1", b"mDCV": bytes(range(24)), b"cLLI": struct.pack(">2I", 10**7, 4 * 10**6)}
TAGGED_PNG = png(1, 1, 8, 2, bytes(4), *(png_chunk(*tag) for tag in PNG_TAGS.items()))
OVER = np.column_stack([P3, [100_000] * 8]).ravel().tolist()
ENDS = [round(part / 1e5 * 2**30) for x, y in zip(P3[2::2], P3[3::2]) for part in (x, y, 100_000 - x - y)]
LINEAR = {b"gAMA": struct.pack(">I", 100_000)}
TAGGED = {
    "png": (TAGGED_PNG, PNG_TAGS),
    "avif": (
        imagecodecs.avif_encode(DEEP[..., :3] >> 6, bitspersample=10, primaries=9, transfer=18),
        {b"cICP": b"\t\x12\0\1"},
    ),
    "tiff": (
        tiff(RGB, extratags=[(318, 5, 2, OVER[:4], True), (319, 5, 6, OVER[4:], True)]),
        {b"cHRM": PNG_TAGS[b"cHRM"]},
    ),
    "bmp": (bmp(RGBA, bytes(4), ENDS, gamma=1), LINEAR | {b"cHRM": PNG_TAGS[b"cHRM"]}),
    "tga": (tga(RGBA, 8, role=3, gamma=(18, 10)), {b"gAMA": struct.pack(">I", 55556)}),
    "qoi": (imagecodecs.qoi_encode(RGB)[:13] + b"\1" + imagecodecs.qoi_encode(RGB)[14:], LINEAR),
    "dds": (dds((1, 1), bytes(4), 29), {b"sRGB": b"\0"}),
    "ktx2": (ktx2((1, 1), bytes(4), 37, colour=(1, 4, 10, 0)), {b"cICP": bytes([9, 16, 0, 1])}),
    "linear ktx2": (ktx2((1, 1), bytes(4), 37, colour=(1, 1, 1, 0)), LINEAR),
}


@pytest.mark.parametrize("case", TAGGED)
def test_colour_tags_reach_the_png(read, tmp_path, case):
    (picture,) = read(TAGGED[case][0])
    assert (
        TAGGED[case][1].items() <= png_chunks(encode(tmp_path / "a.png", picture.pixels, picture.metadata)[0]).items()
    )


def test_heic_keeps_its_transfer(read):
    file, options = io.BytesIO(), {"color_primaries": 9, "transfer_characteristics": 16, "save_nclx_profile": True}
    pytest.importorskip("pillow_heif").from_pillow(Image.fromarray(photo())).save(file, thumbnails=[32], **options)
    (picture,) = read(file.getvalue())
    assert (picture.metadata["cicp"], picture.notes) == (bytes([9, 16, 0, 1]), ())


def test_the_light_levels_and_further_items_of_heif():
    def box(kind, *parts):
        return struct.pack(">I", 8 + len(body := b"".join(parts))) + kind + body

    items = [
        box(b"infe", struct.pack(">B3x2H4s", 2, n, 0, kind)) for n, kind in enumerate([b"av01"] * 2 + [b"tmap"], 1)
    ]
    properties = box(b"ipco", box(b"clli", struct.pack(">2H", 1000, 400)), box(b"mdcv", b"GGGGBBBBRRRR", bytes(12)))
    links = box(b"ipma", struct.pack(">2IH3B", 0, 1, 1, 2, 0x81, 2))
    parts = box(b"pitm", bytes(5), b"\1"), box(b"iinf", bytes(6), *items), box(b"iprp", properties, links)
    heif = Heif(box(b"meta", bytes(4), *parts))
    assert heif.colour_tags(False) == {"light": PNG_TAGS[b"cLLI"], "mastering": b"RRRRGGGGBBBB" + bytes(12)}
    gain_map, further = heif.losses(pictures_read=1)
    assert "gain map" in gain_map
    assert "1 more" in further


def test_profiles_that_pillow_passes_over(read):
    jp2 = saved(RGB, "JPEG2000")
    start, colour = jp2.index(b"jp2h") - 4, struct.pack(">I4s3B", 11 + len(PROFILE), b"colr", 2, 0, 0) + PROFILE
    size, at = int.from_bytes(jp2[start : start + 4], "big"), jp2.index(b"colr") - 4
    jp2 = jp2[:start] + struct.pack(">I", size + len(colour) - 15) + jp2[start + 4 : at] + colour + jp2[at + 15 :]
    gif, pieces = saved(RGB, "GIF"), [PROFILE[n : n + 255] for n in range(0, len(PROFILE), 255)]
    at = 13 + 3 * (2 << (gif[10] & 7))
    gif = gif[:at] + b"!\xff\x0bICCRGBG1012" + b"".join(bytes([len(p)]) + p for p in pieces) + b"\0" + gif[at:]
    for data in (jp2, gif, bmp(RGBA, b"MBED", profile=PROFILE), psd(DEEP[..., :3], resources=[(1039, PROFILE)])):
        assert read(data)[0].metadata["icc"] == PROFILE


def shown(level, profile):
    """The sRGB level of a grey in that profile."""
    image = Image.new("RGB", (1, 1), (level,) * 3)
    return ImageCms.profileToProfile(image, io.BytesIO(profile), io.BytesIO(PROFILE)).getpixel((0, 0))


@pytest.mark.parametrize("rows", [1, 3])
def test_a_tiffs_transfer_function_becomes_a_profile(read, rows):
    linear = np.tile(np.arange(256) * 257, rows).tolist()
    (picture,) = read(tiff(RGB, extratags=[(301, "H", len(linear), linear, True)]))
    assert shown(128, picture.metadata["icc"]) == pytest.approx([188] * 3, abs=1)


@pytest.mark.parametrize("name", ["a.jpg", "a.webp", "a.tif"])
def test_other_outputs_get_a_profile_or_a_note(tmp_path, name):
    data, notes = encode(tmp_path / name, RGB, {"gamma": LINEAR[b"gAMA"]})
    assert shown(128, Image.open(io.BytesIO(data)).info["icc_profile"]) == pytest.approx([188] * 3, abs=1)
    assert not any("left out" in note for note in notes)
    assert "CICP colour tag is left out" in encode(tmp_path / name, RGB, {"cicp": PNG_TAGS[b"cICP"]})[1][0]


def test_tags_travel_through_files_and_exports_unless_they_are_stripped(on_disk, tmp_path):
    path = on_disk(TAGGED_PNG)
    factoring, tags = ge.factor(path, exact=True), collect(path, 1)[0].metadata
    factoring.export(folder := tmp_path / "exported")
    assert len(tags) == len(PNG_TAGS)
    assert ge.load(factoring.to_bytes())._metadata(0) == ge.load(folder)._metadata(0) == tags
    assert ge.factor(path, exact=True, strip=True)._metadata(0) == {}
    assert ge.factor(Image.open(path), exact=True)._metadata(0)["gamma"] == tags["gamma"]
    manifest = json.loads((folder / "manifest.json").read_text())
    for wrong in (7, [7], [{"images": [1]}], [{"images": [0], "gamma": "00"}], [{"images": [0], "lost": 7}]):
        (folder / "manifest.json").write_text(json.dumps(manifest | {"tags": wrong}))
        with pytest.raises(ge.InputError, match="impossible 'tags'"):
            ge.load(folder)


def test_a_narrow_range_is_named_with_a_target_that_aims_at_it():
    heights = 200 + 10 * photo("brick", 48, 48).astype(np.uint16)
    least, span = heights.min(), np.ptp(heights)

    def within_range(factoring):
        return psnr(heights, factoring.reconstruct()) - 20 * np.log10(65535 / span)

    note = (first := ge.factor(heights, psnr=50, effort="instant")).notes[-1]
    assert f"range {least} to {least + span} of 65535; within it the PSNR is {within_range(first):.1f} dB" in note
    assert (
        within_range(ge.factor(heights, psnr=float(note.split("--psnr ")[1].split()[0]), effort="instant"))
        >= DEFAULT_PSNR
    )
    heights[:8, :8] = 65535  # a hole
    assert "range" in ge.factor(heights, psnr=50, effort="instant").notes[-1]
    assert not any("range" in note for note in ge.factor(heights, exact=True).notes)


def read_in_child(path, limit):
    assert limit == Image.MAX_IMAGE_PIXELS
    assert len(collect(path, 1000)) == 1


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_forked_while_another_thread_decodes_can_read(on_disk):
    inside, leave = threading.Event(), threading.Event()

    def decode_slowly():
        with decoding(7):
            inside.set()
            leave.wait(60)

    given = on_disk(tiff(RGB)), Image.MAX_IMAGE_PIXELS
    child = multiprocessing.get_context("fork").Process(target=read_in_child, args=given)
    (thread := threading.Thread(target=decode_slowly)).start()
    inside.wait(60)
    child.start()
    child.join(20)
    child.kill()
    leave.set()
    thread.join()
    assert child.exitcode == 0
