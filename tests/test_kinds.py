"""Each image gets the kind, the size and the target that its pixels need."""

import math
import tarfile

import numpy as np
import pytest
import tifffile
from input_files import png
from PIL import Image, ImageDraw, ImageFont
from samples import noise, photo, psnr

import gpu_epitome as ge
from gpu_epitome.encoder.separate import factor_separately
from gpu_epitome.images.collect import collect
from gpu_epitome.images.masks import looks_like_a_mask
from gpu_epitome.images.material import read_material
from gpu_epitome.images.meaning import as_meant
from gpu_epitome.options import DEFAULT_PSNR, Options

QUICK = {"effort": "instant", "backend": "cpu"}


def regions(count, side=64):
    """Labels from 0, each that of the nearest of some points."""
    points, grid = np.random.default_rng(0).integers(0, side, (count, 2, 1, 1)), np.mgrid[:side, :side]
    return np.square(grid - points).sum(axis=1).argmin(axis=0).astype(np.min_scalar_type(count))


def paletted(path, indices):
    image = Image.fromarray(indices)
    image.putpalette(noise(256, 3).tobytes())
    image.save(path, optimize=False)
    return path


def text():
    page = Image.new("L", (256, 64), 255)
    ImageDraw.Draw(page).text((4, 8), "Pack 56 jugs\nof dull quartz", font=ImageFont.load_default(20))
    return np.asarray(page)


@pytest.mark.parametrize(
    ("pixels", "is_mask"),
    [
        (regions(2), True),
        (regions(20), True),
        (regions(300, 192), True),
        (noise(256, 3)[regions(120, 128)], True),
        (np.eye(64, dtype=np.uint8), True),
        (photo(), False),
        (text(), False),
        (np.tile(np.arange(1024) // 4, (32, 1)).astype(np.uint8), False),
        (np.tile(np.uint8([0, 255]), (32, 16)), False),
    ],
)
def test_masks_are_told_from_pictures(pixels, is_mask):
    assert looks_like_a_mask(np.atleast_3d(pixels)) == is_mask


def test_a_mask_is_exact_beside_a_picture_unless_it_is_called_one():
    images = [photo("camera"), regions(20)]
    result = ge.factor(images, psnr=25, **QUICK)
    assert 25 <= result.images[0].psnr < 27
    np.testing.assert_array_equal(result.reconstruct(image=1), images[1])
    assert math.isinf(ge.factor(images[1], psnr=25, kind="data", **QUICK).psnr)
    assert math.isfinite(ge.factor(images[1], psnr=25, kind="color", **QUICK).psnr)
    assert math.isfinite(ge.factor(layer={"ids": images[1]}, psnr=25, **QUICK).psnr)


def test_shared_launches_leave_out_images_with_aims_of_their_own(cpu):
    options = Options(effort="instant", kind={"*3": "data"})
    images = [photo("camera"), regions(20), photo().astype(np.uint16) * 16, photo("camera")]
    pictures = as_meant(collect(images, 1 << 20), [options] * 4)
    assert [bool(result) for result in factor_separately(cpu, pictures, options)] == [True, False, False, False]


def test_palettes_and_deep_grey_are_exact_unless_a_target_is_given(tmp_path):
    for source in (paletted(tmp_path / "a.png", photo("camera")), photo("camera").astype(np.uint16) * 200):
        assert ge.factor(source, **QUICK).psnr == math.inf
        assert ge.factor(source, psnr=20, **QUICK).psnr < 23


def test_the_default_for_16_bits_is_against_the_range_without_hot_pixels():
    plain = photo().astype(np.uint16) * 16
    hot = plain.copy()
    hot[10::40, 20::50] = 60000
    result = ge.factor([hot, plain * 16], **QUICK)
    for index, (source, scale) in enumerate([(hot, 16), (plain * 16, 256)]):
        rms = np.sqrt(np.square(result.reconstruct(image=index) - source.astype(float)).mean())
        assert 0 <= 20 * math.log10(scale * np.ptp(photo()).item() / rms) - DEFAULT_PSNR < 3


@pytest.mark.parametrize("name", ["a.png", "a.gif", "a.tif", "a.bmp"])
def test_labels_are_a_palettes_indices(name, tmp_path):
    labels = noise(20, 30)
    result = ge.factor(paletted(tmp_path / name, labels), kind="labels", psnr=20, **QUICK)
    np.testing.assert_array_equal(ge.load(result.to_bytes()).reconstruct(), labels, strict=True)


def test_labels_are_never_blended():
    labels = noise(32, 32) // 128 * 200
    result = ge.factor([labels, photo("camera")], kind=["*0=labels"], mipmaps=True, max_side=24, psnr=30, **QUICK)
    assert [(image.kind, image.width, image.height) for image in result.images] == [
        ("labels", 24, 24),
        ("color", 24, 18),
    ]
    np.testing.assert_array_equal(result.reconstruct(image=0), Image.fromarray(labels).resize((24, 24), 0))
    assert set(result.reconstruct(image=0, mip=2).flat) == {0, 200}
    assert set(result.sample(noise(50, 2) / 11, image=0, lod=1.5).flat) == {0, 200}
    assert result.reconstruct(image=1, mip=1).shape == (9, 12)


@pytest.mark.parametrize(
    "kind", ["masks/*=labels", {"*.PNG": "labels"}, ["*=data", "b=labels", "*.jpg=color"], ["a=color", "labels"]]
)
def test_patterns_choose_images(kind, tmp_path):
    (tmp_path / "masks").mkdir()
    for name in ("a.jpg", "masks/b.png"):
        Image.fromarray(noise(8, 8)).save(tmp_path / name)
    assert [image.kind for image in ge.factor(tmp_path, kind=kind, exact=True).images] == ["color", "labels"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "typo*=labels"}, "matches no image"),
        ({"kind": "=labels"}, "no pattern"),
        ({"kind": "*=label"}, "must be one of"),
        ({"kind": "labels", "texture": "bc7"}, "kept exactly"),
        ({"kind": "*=labels", "bpp": 2}, "kept exactly"),
        ({"max_side": 0}, "max_side"),
    ],
)
def test_kinds_that_cannot_be_met_are_refused(options, message):
    with pytest.raises(ge.OptionError, match=message):
        ge.factor(noise(8, 8), **options)


def test_shrinking_blends_pictures_but_not_hidden_colour_or_holes():
    stripes = np.tile(np.uint8([0, 254]), (32, 16))
    cut_out = np.dstack([255 - stripes, stripes])
    depths = np.where(noise(32, 32) < 20, 0, 5000 + noise(32, 32, seed=1).astype(np.uint16))
    result = ge.factor([stripes, cut_out, depths], max_side=8, exact=True)
    grey, clear, deep = (result.reconstruct(image=n) for n in range(3))
    assert abs(grey[:, 2:-2] - 127.0).max() <= 1 and (clear[..., 0] == 1).all()
    assert (deep == 0).any() and deep[deep > 0].min() >= 5000


def test_only_shrunken_pixels_count_and_a_guard_shrinks_too(tmp_path):
    for n in range(3):
        Image.fromarray(photo()).save(tmp_path / f"{n}.png")
    guard = np.zeros((96, 128), bool)
    guard[:20, :20] = True
    options = {"max_side": 64, "max_pixels": 96 * 128}
    guarded, exact = (
        ge.factor(tmp_path, psnr=20, protect=guard, **options, **QUICK),
        ge.factor(tmp_path, exact=True, **options),
    )
    np.testing.assert_array_equal(*(one.reconstruct(image=2, region=(0, 0, 10, 10)) for one in (guarded, exact)))


def test_colour_under_an_alpha_that_is_0_throughout_is_kept():
    pixels = np.dstack([photo(), np.zeros((96, 128), np.uint8)])
    assert psnr(pixels, ge.factor(pixels, psnr=30, **QUICK).reconstruct()) >= 30


def test_16_bits_go_into_blocks_and_are_measured_against_the_source():
    source = photo(height=32, width=32).astype(np.uint16) * 256 + noise(32, 32, 3)
    result = ge.factor(source, psnr=30, texture="bc7", effort="fast")
    true = -10 * math.log10(np.square(result.reconstruct() / 255 - source / 65535).mean())
    assert true >= 30 and result.psnr == pytest.approx(true)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("normal-dx", "Normal_DirectX dx_normal normalDX wall-NOR-dx DirectXNormal nrm_d3d Direct_X_normals"),
        ("normal-gl", "normal Normal_OpenGL gl_normal wall_nor_gl NRM normal_dxt5"),
        ("color", "BaseColor wall_diff albedo Emissive"),
        ("data", "roughness north dx"),
    ],
)
def test_a_layers_kind_follows_its_name(kind, names):
    for name in names.split():
        assert read_material({name: noise(2, 2, 3)}, Options(), 99, lambda *_: None)[1][0].kind == kind, name


def test_linked_folders_are_read_under_their_own_names_and_a_cycle_ends(tmp_path):
    for name in ("train/ant", "store/x"):
        (tmp_path / name).mkdir(parents=True)
        Image.fromarray(noise(2, 2)).save(tmp_path / name / "0.png")
    for link, target in {"train/bee": "store/x", "store/x/back": "train", "train/ant/up": "."}.items():
        (tmp_path / link).symlink_to(tmp_path / target)
    assert [picture.name for picture in collect(tmp_path / "train", 99)] == ["ant/0", "bee/0"]
    (tmp_path / "train/cat").symlink_to(tmp_path / "unmounted")
    with pytest.raises(ge.InputError, match="cat: the link leads nowhere"):
        collect(tmp_path / "train", 99)


def test_a_tar_is_a_folder(tmp_path):
    Image.fromarray(pixels := noise(4, 4)).save(tmp_path / "a.png")
    with tarfile.open(tmp_path / "set.tar", "w") as archive:
        for name in ("cat/1.png", "cat/1.seg.png", "notes.txt"):
            archive.add(tmp_path / "a.png", name)
    result = ge.factor(tmp_path / "set.tar", exact=True, kind="*.seg=labels")
    assert [(image.name, image.kind) for image in result.images] == [("cat/1", "color"), ("cat/1.seg", "labels")]
    assert np.array_equal(result.reconstruct(image="cat/1.seg"), pixels) and "skipped 1 .txt" in result.notes[0]


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"exact": True, "kind": "data"}])
def test_a_mask_is_shrunk_unblended_and_a_note_says_so(options):
    result = ge.factor(regions(5) * np.uint8(7), max_side=27, **QUICK, **options)
    assert set(result.reconstruct().ravel()) == {0, 7, 14, 21, 28}
    assert any("shrunk by the nearest pixel; --kind color" in note for note in result.notes)


@pytest.mark.parametrize(
    ("name", "largest"),
    [("a.png", 1), ("a.png", 3), ("a.png", 15), ("a.tif", 1), ("a.tif", 15), ("a.pgm", 6), ("a.pgm", 700)],
)
def test_labels_of_few_bits_keep_their_numbers(tmp_path, name, largest):
    labels, bits, path = regions(largest + 1), largest.bit_length(), tmp_path / name
    if name == "a.pgm":
        path.write_bytes(b"P5 64 64 %d\n" % largest + labels.astype(labels.dtype.newbyteorder(">")).tobytes())
    elif name == "a.tif":
        tifffile.imwrite(path, labels, bitspersample=bits, photometric="minisblack")
    else:
        rows = np.packbits(np.unpackbits(labels[..., None], axis=2)[..., -bits:].reshape(64, -1), axis=1)
        path.write_bytes(png(64, 64, bits, 0, np.pad(rows, ((0, 0), (1, 0))).tobytes()))
    assert np.array_equal(ge.factor(path, kind="labels", **QUICK).reconstruct(), labels)


def test_booleans_are_labels_0_and_1_and_a_tiffs_are_not_inverted(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", regions(2) > 0)
    for source in (regions(2) > 0, tmp_path / "a.tif"):
        assert np.array_equal(ge.factor(source, kind="labels", **QUICK).reconstruct(), regions(2))
