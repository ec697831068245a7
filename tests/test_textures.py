"""Compressed pages, mip levels, materials and progressive levels."""

import numpy as np
import pytest
import spec_decoder
from freeze import FROZEN
from PIL import Image
from random_maps import random_contents
from samples import DIRECT, called, in_both_forms, noise, photo, psnr, sprite, tiling
from scipy import ndimage

import gpu_epitome as ge
from gpu_epitome.factoring.decode import Decoder
from gpu_epitome.factoring.epi import to_bytes
from gpu_epitome.textures.codecs import decode, encode
from gpu_epitome.textures.files import dds_header
from gpu_epitome.textures.formats import FORMATS

FAST = {"effort": "fast"}


def agrees_with_the_spec(factoring):
    data = factoring.to_bytes()
    for level in range(factoring.levels):
        for name, pixels in spec_decoder.decode(data, level).items():
            for one in (factoring, ge.load(data)):
                np.testing.assert_array_equal(np.atleast_3d(one.reconstruct(image=name, level=level)), pixels)


@pytest.mark.parametrize(
    ("texture", "pixels"),
    [(name, photo(height=90, width=125)) for name in ("bc1", "bc4", "bc5", "bc7", "etc2", "astc", "astc10x6")]
    + [
        ("bc3", sprite()),
        ("etc2", sprite()),
        ("bc7", sprite()[..., 2:]),
        ("bc5", sprite()[..., 2:]),
        ("bc4", photo("brick")),
    ],
    ids=lambda value: value if isinstance(value, str) else str(value.shape),
)
def test_the_target_holds_after_compression(texture, pixels):
    factoring = ge.factor(pixels, psnr=27, texture=texture, **FAST)
    assert psnr(pixels, factoring.reconstruct()) >= 27
    (atlas,) = factoring._contents.atlases
    assert factoring.memory_bytes == FORMATS[atlas.texture].size(*atlas.pages.shape[2:0:-1]) + atlas.map.nbytes
    np.testing.assert_array_equal(ge.load(factoring.to_bytes()).reconstruct(), factoring.reconstruct())
    if not texture.startswith("astc"):
        agrees_with_the_spec(factoring)


def test_it_beats_a_smaller_bc1_copy_of_the_same_bytes():
    pixels = photo(height=256, width=256)
    small = decode(FORMATS["bc1"], encode(FORMATS["bc1"], np.asarray(Image.fromarray(pixels).resize((128, 128), 1))), 3)
    copy = np.asarray(Image.fromarray(small).resize((256, 256), Image.Resampling.BILINEAR))
    assert ge.factor(pixels, bpp=1, texture="bc1", **FAST).psnr > psnr(pixels, copy) + 3


def test_a_compressed_page_is_refitted_in_steps_that_suit_it():
    """It reaches 37.5 dB, and 36.9 with the longer steps of a raw page."""
    assert ge.factor(photo(height=160, width=192), bpp=2, texture="astc8x8").psnr > 37.25


def test_the_plain_codec_is_used_where_it_is_better_and_the_notes_say_so():
    factoring = ge.factor(noise(61, 62), bpp=4.5, texture="bc4", **FAST)
    assert (factoring.memory_bytes, len(factoring.transforms())) == (16 * 16 * 8, 0)
    assert "plain bc4" in factoring.notes[0]
    agrees_with_the_spec(factoring)


@pytest.mark.parametrize(
    ("pixels", "options", "cause"),
    [
        (noise(32, 32, 3), {"max_error": 2}, "cannot keep the guards"),
        (noise(32, 32, 3), {"psnr": 50}, "the nearest that can is"),
        (sprite(), {}, "has no alpha"),
        (photo(), {"exact": True}, "needs raw pages"),
    ],
)
def test_what_a_format_cannot_do_is_an_error(pixels, options, cause):
    with pytest.raises(ge.EpitomeError, match=cause):
        ge.factor(pixels, texture="bc1", **FAST, **options)


def test_a_dds_input_keeps_its_blocks(tmp_path):
    blocks = encode(FORMATS["bc1"], np.tile(photo(height=32, width=32), (6, 6, 1)))
    (tmp_path / "a.dds").write_bytes(dds_header(FORMATS["bc1"], 192, 192) + blocks.tobytes())
    factoring = ge.factor(tmp_path / "a.dds", texture="bc1", method="wang", psnr=40, **FAST)
    kept, given = ({b.tobytes() for b in one.reshape(-1, 8)} for one in (factoring._contents.atlases[0].blocks, blocks))
    assert kept - {bytes(8)} <= given
    assert factoring.memory_bytes < blocks.nbytes / 2


@in_both_forms
@pytest.mark.parametrize("options", [{"exact": True}, {"psnr": 45}])
def test_no_page_or_map_is_larger_than_the_page_size(options, way):
    pixels = noise(300, 400)
    factoring = ge.factor(pixels, page_size=256, **way, **options)
    assert len(factoring.pages) > 1 or way is not DIRECT
    assert max(factoring._contents.atlases[0].map_shape) <= 256
    assert max(max(page.shape[:2]) for page in factoring.pages) <= 256
    assert psnr(pixels, factoring.reconstruct()) >= options.get("psnr", np.inf)


@pytest.fixture(scope="module", params=[1, 3], ids="version {}".format)
def direct_mips(request):
    """Contents with verbatim blocks, and each of their mips as the second decoder gives it."""
    if request.param == 1:
        factoring = ge.load(FROZEN / "guarded.epi")
    else:
        factoring = ge.factor(photo(height=45, width=70), mipmaps=True, psnr=32, max_error=9, **DIRECT)
    data = factoring.to_bytes()
    assert data[8] == request.param
    return factoring._contents, {mip: spec_decoder.decode(data, mip=mip).popitem()[1] for mip in range(1, 7)}


def test_every_back_end_gives_the_specs_mip_levels(direct_mips, device):
    contents, mips = direct_mips
    for mip, truth in mips.items():
        got = Decoder(device, contents.atlases[0]).pixels(device, contents.images[0], (0, 0, *truth.shape[1::-1]), mip)
        np.testing.assert_array_equal(got, truth)


def to_light(codes):
    return np.where(codes > 10.31475, ((codes / 255 + 0.055) / 1.055) ** 2.4, codes / 255 / 12.92)


def from_light(light):
    return 255 * np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)


@in_both_forms
def test_mip_levels_do_not_bleed_and_are_counted(way):
    pixels = np.hstack(
        [photo(height=128, width=64) * np.uint8([1, 0, 0]), photo(height=128, width=64) * np.uint8([0, 0, 1])]
    )
    plain, mipped = (ge.factor(pixels, psnr=38, mipmaps=on, **way) for on in (False, True))
    for mip in range(1, 8):
        light = to_light(pixels).reshape(128 >> mip, 1 << mip, -1, 1 << mip, 3).mean(axis=(1, 3))
        assert psnr(np.rint(from_light(light)).astype(np.uint8), mipped.reconstruct(mip=mip)) > 38
    assert mipped.memory_bytes - plain.memory_bytes == pytest.approx(3 * 85, abs=3)
    assert mipped.saving * mipped.memory_bytes == pytest.approx(3 * 21845)
    assert ge.factor(pixels, bpp=2, mipmaps=True, **way).memory_bytes <= 4096
    with pytest.raises(ge.OptionError, match="no mip levels"):
        plain.sample([[1, 1]], lod=1)


@in_both_forms
@pytest.mark.parametrize("shape", [(250, 250), (37, 91), (3, 201)])
def test_stored_mip_levels_are_area_means_at_any_size(shape, way):
    pixels = np.where(np.indices(shape)[1] < shape[1] // 3, 255, noise(*shape) // 8).astype(np.uint8)
    factoring = ge.factor(pixels, exact=True, mipmaps=True, kind="data", **way)
    for mip in range(4, max(shape).bit_length()):
        assert factoring.reconstruct(mip=mip).mean() == pytest.approx(pixels.mean(), abs=0.5)
    down, across = (first := factoring.reconstruct(mip=4)).shape
    rows = pixels.repeat(down, axis=0).reshape(down, shape[0], -1).mean(axis=1)
    np.testing.assert_allclose(first, rows.repeat(across, axis=1).reshape(down, across, -1).mean(axis=2), atol=0.501)


@pytest.mark.parametrize(
    "options",
    [
        {"texture": "bc1"},
        {"texture": "etc2", "psnr": None, "bpp": 3},
        {"texture": "bc1", "method": "wang"},
        {"texture": "bc1", "method": "cherigui"},
    ],
)
def test_grey_stays_grey(options):
    grey = photo("brick", 64, 64)[..., None].repeat(3, axis=2)
    factoring = ge.factor(np.tile(grey[:32, :32], (3, 3, 1)), **{"psnr": 28} | options, **FAST)
    assert len(factoring.transforms())
    assert not np.ptp(factoring.reconstruct(), axis=2).any()


def test_grey_stays_grey_beside_colour():
    grey, options = photo("brick", 64, 64)[..., None].repeat(3, axis=2), {"psnr": 28, "texture": "bc1", **FAST}
    together = ge.factor([photo(height=64, width=64), grey], **options)
    added = ge.factor(grey, epitome=ge.factor(photo(height=64, width=64), **options), **options)
    for factoring in (together, added):
        assert not np.ptp(factoring.reconstruct(image=1), axis=2).any()


@in_both_forms
def test_hidden_colour_stays_out_of_the_mip_levels(way):
    pixels = sprite(64)
    pixels[..., :3] = np.where(pixels[..., 3:] > 0, (200, 0, 0), (0, 255, 0))
    factoring = ge.factor(pixels, exact=True, mipmaps=True, **way)
    for mip in range(1, 7):
        texels = factoring.reconstruct(mip=mip)
        assert (texels[texels[..., 3] > 0, :3] == (200, 0, 0)).all()


@in_both_forms
def test_a_fraction_of_lod_blends_two_levels(way):
    factoring, xy = ge.factor(photo(), psnr=32, mipmaps=True, **way), np.random.default_rng(0).uniform(9, 80, (50, 2))

    def level(n):
        texels = factoring.reconstruct(mip=n).astype(float)
        return np.column_stack(
            [ndimage.map_coordinates(texels[..., c], xy.T[::-1] / 2**n - 0.5, order=1) for c in range(3)]
        )

    for lod in (0.25, 1.5, 2.75):
        blend = level(int(lod)) * (1 - lod % 1) + level(int(lod) + 1) * (lod % 1)
        np.testing.assert_allclose(factoring.sample(xy, lod=lod), blend, atol=0.02)


def test_repeat_wraps_without_a_seam_and_nearest_keeps_pixels():
    pixels = tiling(8, 24, 40)
    tiled, sharp = ge.factor(pixels, exact=True, wrap="repeat"), ge.factor(pixels, exact=True, filter="nearest")
    across = (pixels[3, 0].astype(float) + pixels[3, -1]) / 2
    np.testing.assert_allclose(tiled.sample([[0, 3.5], [80, -20.5]]), [across] * 2)
    np.testing.assert_array_equal(sharp.sample([[5.01, 3.99], [40, 24]]), [pixels[3, 5], pixels[-1, -1]])


def material():
    """Bumps in all eight orientations, so that a turned patch must turn its normals too."""
    bump = ndimage.gaussian_filter(noise(32, 32).astype(float), 2.5, mode="wrap")
    turned = [np.rot90(side, n) for side in (bump, bump.T) for n in range(4)]
    height = np.block([[turned[(3 * row + column) % 8] for column in range(5)] for row in range(5)])
    dy, dx = (
        np.block([[np.gradient(turned[(3 * r + c) % 8])[axis] for c in range(5)] for r in range(5)]) for axis in (0, 1)
    )
    normal = np.dstack([-dx, dy, np.full_like(dx, 6)])
    normal /= np.linalg.norm(normal, axis=2, keepdims=True)
    grey = np.interp(height, (height.min(), height.max()), (30, 220))
    layers = {"color": grey[..., None] * [1, 0.7, 0.4], "normal": 127.5 + 127.5 * normal, "height": grey}
    return {name: np.rint(pixels).astype(np.uint8) for name, pixels in layers.items()}


@pytest.mark.parametrize("compact", [True, None], ids=["compact", "direct, since a layer names a texture"])
def test_a_materials_layers_share_one_geometry_and_normals_stay_right(compact):
    layers = material()
    given = layers | {
        "normal": {"file": layers["normal"], "psnr": 36},
        "height": {"file": layers["height"], "texture": "bc4"},
    }
    factoring = ge.factor(layer=given, psnr=33, compact=compact)
    assert [image.kind for image in factoring.images] == ["color", "normal-gl", "data"]
    blocks = [factoring.transforms(image=name) for name in layers]
    assert all((own.affine == blocks[0].affine).all() for own in blocks)
    assert compact or (np.linalg.det(blocks[0].affine[..., :2]) < 0).any()
    for name, least in zip(layers, (33, 36, 33)):
        assert psnr(layers[name], factoring.reconstruct(image=name)) >= least
    a, b = (pixels / 127.5 - 1 for pixels in (layers["normal"], factoring.reconstruct(image="normal")))
    cosines = (a * b).sum(axis=2) / np.linalg.norm(a, axis=2) / np.linalg.norm(b, axis=2)
    assert np.percentile(cosines, 5) > np.cos(np.radians(10))
    assert cosines.min() > np.cos(np.radians(45))
    agrees_with_the_spec(factoring)


def test_the_command_takes_layers(tmp_path):
    for name, pixels in material().items():
        Image.fromarray(pixels[:64, :64]).save(tmp_path / f"{name},1.png")
    layers = ["--layer", "color=color,1.png,psnr=30", "--layer", "n=normal,1.png,kind=normal-dx,texture=bc7"]
    assert called("factor", *layers, "-o", "m.epi", "--psnr", 32, "--effort", "fast", cwd=tmp_path).returncode == 0
    assert [(i.name, i.kind) for i in ge.load(tmp_path / "m.epi").images] == [("color", "color"), ("n", "normal-dx")]
    assert called("factor", "color,1.png", *layers, "-o", "m.epi", cwd=tmp_path).returncode == 2
    with pytest.raises(ge.InputError, match="the layer is 4x4, but color is 8x8"):
        ge.factor(layer={"color": noise(8, 8), "height": noise(4, 4)}, compact=False)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mipmaps": True},
        {"compact": False},
        {"method": "wang"},
        {"texture": "bc1", "mipmaps": True},
        {"method": "wang", "texture": "bc7"},
        {"exact": True, "psnr": None},
        {"exact": True, "psnr": None, "compact": False},
    ],
)
def test_each_level_meets_its_target_and_opens_from_the_start_of_the_file(options):
    pixels = photo("brick", 100, 130)
    factoring = ge.factor(pixels, progressive=[24, 29], **{"psnr": 34} | options, **FAST)
    data = factoring.to_bytes()
    agrees_with_the_spec(factoring)
    for level, least in enumerate((24, 29, 34)):
        assert psnr(pixels, factoring.reconstruct(level=level)) >= least
    start = data[: data.index(b"NEXT") + 8]
    np.testing.assert_array_equal(ge.load(start, level=0).reconstruct(), factoring.reconstruct(level=0))
    for level in (None, 1):
        with pytest.raises(ge.InputError, match="cut short"):
            ge.load(start, level=level)
    with pytest.raises(ge.OptionError, match="from 0 to 2"):
        ge.load(data, level=3)


def test_levels_of_the_direct_form_cost_little():
    pixels = photo(height=256, width=256)
    plain, nested = (ge.factor(pixels, psnr=35, progressive=levels, **DIRECT) for levels in ([], [24, 29]))
    assert nested.memory_bytes == pytest.approx(plain.memory_bytes, rel=0.02)  # its rounds search more nodes
    assert len(nested.to_bytes()) < 1.25 * len(plain.to_bytes())


def test_the_spec_covers_added_images_and_unrelated_levels():
    for way in (FAST, DIRECT):
        agrees_with_the_spec(ge.factor(photo(top=0), psnr=32, epitome=ge.factor(photo(), psnr=32, **way), **way))
    contents = random_contents(3)
    agrees_with_the_spec(ge.load(to_bytes(contents, contents)))
