"""The exported shaders, in all three languages, against `reconstruct` and `sample` on the same cases."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import spec_compact
import spec_decoder
from browser import chromium_fixture
from random_maps import joined, random_compact, random_contents, random_normals, random_shared
from samples import in_mode, noise, photo, sprite, tiling
from shader_runs import (
    DERIVE,
    EXACT,
    FETCH,
    FLIP_PAGES,
    FLIP_V,
    TO_LINEAR,
    WGSL_MAIN,
    WebGl,
    Wgpu,
    as_rgba,
    bind,
    wgsl_complaints,
)

import gpu_epitome as ge
from gpu_epitome.factoring.compact import Compact
from gpu_epitome.factoring.description import describe
from gpu_epitome.factoring.epi import to_bytes
from gpu_epitome.factoring.mips import chain_words, last_mip, mapped_mips
from gpu_epitome.factoring.model import Atlas, Contents, ImageInfo, Placed
from gpu_epitome.options import Compute
from gpu_epitome.render.export import export_files
from gpu_epitome.textures.codecs import decode, encode
from gpu_epitome.textures.formats import FORMATS

browser = chromium_fixture()
pytestmark = pytest.mark.xdist_group("shaders")  # so that only one process compiles them


@pytest.fixture(scope="module")
def page(browser, tmp_path_factory):
    path, opened = tmp_path_factory.mktemp("page") / "index.html", browser.new_page()
    path.write_text("")
    opened.goto(path.as_uri())
    return opened


def compiled(request, factoring, folder):
    factoring.export(folder)
    if request.param == "glsl":
        return WebGl(request.getfixturevalue("page"), folder)
    return Wgpu(request.param, folder)


@pytest.fixture(scope="module", params=["glsl", "hlsl", "wgsl"])
def run(request, tmp_path_factory):
    return compiled(request, ge.factor(noise(1, 1), exact=True, compact=False), tmp_path_factory.mktemp("shaders"))


@pytest.fixture(scope="module", params=["glsl", "hlsl", "wgsl"])
def run_compact(request, tmp_path_factory):
    return compiled(request, ge.Factoring([random_compact(0)], Compute()), tmp_path_factory.mktemp("shaders"))


@pytest.fixture(scope="module", params=["glsl", "hlsl", "wgsl"])
def run_direct(request, tmp_path_factory):
    """Version 3, for images that have neither base nor residual."""
    return compiled(request, ge.Factoring([random_compact(7)], Compute()), tmp_path_factory.mktemp("shaders"))


@pytest.fixture
def run_shared(request, tmp_path):
    return compiled(request, ge.Factoring([random_shared(0)], Compute()), tmp_path)


def with_sampling(contents, seed, **changes):
    """With a mip chain of noise, and a map of several rows."""
    (image,), (atlas,), random = contents.images, contents.atlases, np.random.default_rng(seed)
    info = image.info
    words = chain_words(info.width, info.height, info.channels * info.depth // 8, mapped_mips(atlas.layout))
    modes = {"wrap": ("clamp", "repeat")[seed % 2], "filter": ("linear", "nearest")[seed % 3 == 2]}
    image = replace(image, mips=len(atlas.map), coverage=atlas.premultiplied or seed % 4 < 3, **modes)
    chained = np.concatenate([atlas.map, random.integers(0, 1 << 32, words, np.uint32)])
    return ge.Factoring([Contents((image,), (replace(atlas, map=chained, map_side=37, **changes),), {})], Compute())


@cache
def exported(factoring):
    return export_files(factoring._contents, "ktx2")


def stored(factoring, index=0):
    """Bound so that the shader gives stored values."""
    return bind(exported(factoring), index).switched(TO_LINEAR, 0)


def fetched(run, bound, info):
    y, x = np.indices((info.height, info.width)).reshape(2, -1)
    values = run(bound, np.column_stack([x, y, np.full(len(x), FETCH)]))
    return np.rint(values * ((1 << info.depth) - 1)).reshape(info.height, info.width, 4)


def sample_error(run, bound, factoring, index=0, finest=0):
    """In 8-bit code values, and on premultiplied colour where alpha is coverage: at level 0, and from `finest` on."""
    placed, random = factoring._contents.images[index], np.random.default_rng(0)
    size, peak = (placed.info.width, placed.info.height), (1 << placed.info.depth) - 1
    uv = random.uniform(-0.2, 1.2, (1200, 2)).astype(np.float32)
    lod = np.maximum(random.uniform(-1, 5, len(uv)) + (random.random(len(uv)) < 0.1) * 4, 0) * (placed.mips is not None)
    lod *= (lod >= finest) & (last_mip(*size) >= finest)
    truth = factoring.sample(uv.astype(float) * size, image=index, lod=lod) / peak
    truth = np.column_stack([truth, np.ones(len(uv))])[:, [0, 0, 0, 1] if truth.shape[1] < 3 else [0, 1, 2, 3]]
    values = run(bound, np.column_stack([uv, lod])).copy()
    for one in (values, truth) if placed.coverage else ():
        one[:, :3] *= one[:, 3:]
    return 255 * np.abs(values - truth).max()


KINDS = {
    "grey": {"channels": 1, "planes": 1},
    "grey pages": {"channels": 3, "planes": 1},
    "rgb": {"channels": 3, "planes": 3},
    "opaque alpha": {"channels": 4, "planes": 3},
    "straight alpha": {"channels": 2, "planes": 2},
    "premultiplied": {"channels": 4, "planes": 4, "premultiplied": True},
    "deep rgb": {"channels": 3, "planes": 3, "depth": 16},
    "deep, grey pages with alpha": {"channels": 4, "planes": 2, "depth": 16},
}


@cache
def any_map(kind, seed):
    return with_sampling(random_contents(seed, **KINDS[kind], wild=seed % 5 == 4), seed)


@pytest.mark.parametrize("kind", KINDS)
def test_with_the_exact_switch_any_map_gives_the_engines_pixels_and_samples(run, kind):
    for seed in range(10):
        factoring = any_map(kind, seed)
        bound = stored(factoring).switched(EXACT, 1)
        np.testing.assert_array_equal(fetched(run, bound, factoring.images[0]), as_rgba(factoring.reconstruct()))
        assert sample_error(run, bound, factoring) < 0.02


@cache
def made(name):
    wall, quick = photo("brick", 96, 128), {"effort": "fast", "mipmaps": True, "compact": False}
    layers = {
        "colour": photo(),
        "normal": {"file": np.dstack([wall, wall[::-1], np.full_like(wall, 230)]), "kind": "normal-gl"},
        "height": {"file": wall, "kind": "data"},
    }
    return {
        "photograph": lambda: ge.factor(photo(height=75, width=101), psnr=30, wrap="repeat", **quick),
        "collection": lambda: ge.factor([photo(), photo("chelsea", 50, 70), sprite(64), wall], psnr=28, **quick),
        "material": lambda: ge.factor(layer=layers, psnr=26, **quick),
        "lossless": lambda: ge.factor(tiling(7, 60, 90, 4), exact=True, compact=False, filter="nearest", mipmaps=True),
        "16 bits": lambda: ge.factor(in_mode(sprite(64), 3, 16), psnr=25, **quick),
        "stored whole": lambda: ge.factor(
            [noise(9, 301, 3), noise(1, 1), noise(5, 3, 2)], exact=True, compact=False, mipmaps=True
        ),
        "no map at all": lambda: ge.factor(noise(300, 7), exact=True, compact=False),
    }[name]()


@pytest.mark.parametrize("run_direct", ["glsl"], indirect=True)  # the uniforms are the same in every language
@pytest.mark.parametrize(
    "name", ["photograph", "collection", "material", "lossless", "16 bits", "stored whole", "no map at all"]
)
def test_the_encoders_results_are_right_with_the_manifests_own_uniforms(run_direct, name):
    factoring, run = ge.Factoring([replace(made(name)._contents, version=3)], Compute()), run_direct
    atlases = factoring._contents.atlases
    assert atlases[-1].shares_map == (name == "material")
    assert bool(atlases[0].layout) == (name not in ("stored whole", "no map at all"))
    for index, info in enumerate(factoring.images):
        bound, is_exact = stored(factoring, index), info.depth == 16 or not info.rms
        assert sample_error(run, bound, factoring, index, finest=4) < (0.02 if is_exact else 2.02)
        if is_exact:
            np.testing.assert_array_equal(fetched(run, bound, info), as_rgba(factoring.reconstruct(image=index)))


TEXTURES = [
    *(("bc1", 3, 3), ("bc1", 2, 2), ("bc3", 4, 3), ("bc3", 2, 1), ("bc4", 1, 1), ("bc5", 2, 2), ("bc5", 2, 1)),
    *(("bc7", 4, 3), ("bc7", 2, 2), ("etc2", 3, 3), ("etc2a", 4, 3), ("etc2a", 2, 1), ("astc6x5", 2, 2)),
    *((name, 4, 3) for name in FORMATS if name.startswith("astc")),
]


def compressed_contents(texture, planes, page_colours):
    """Three pages under an odd map, whose gains stay within 1.2."""
    form, channels = FORMATS[texture], 3 + (planes > page_colours)
    contents = random_contents(3, channels, planes)
    layout = replace(contents.atlases[0].layout, copies=False, luma_chroma=False)
    source = np.dstack([photo(height=24, width=36), photo("camera", 24, 36)])[..., :planes]
    few = encode(form, source).reshape(-1, form.block_bytes)
    blocks = np.random.default_rng(0).choice(few, (3, *form.grid(60, 60)))
    pages = np.stack([decode(form, page, planes) for page in blocks])
    atlas = Atlas(pages, contents.atlases[0].map, layout, False, page_colours, texture, blocks)
    return replace(contents, atlases=(atlas,))


@pytest.mark.parametrize("run", ["glsl"], indirect=True)  # lavapipe has neither ETC2 nor ASTC
def test_every_texture_format_is_read_as_the_engine_decodes_it(run):
    for texture, planes, page_colours in TEXTURES:
        contents = compressed_contents(texture, planes, page_colours)
        atlas = contents.atlases[0]
        plain = replace(atlas, pages=atlas.pages[:1], blocks=atlas.blocks[:1], layout=None, map=atlas.map[:0])
        image = Placed(ImageInfo("a", 58, 57, contents.images[0].info.channels, 8), 0, 0)
        for case in (contents, Contents((image,), (plain,), {})):
            factoring = ge.Factoring([case], Compute())
            drawn = fetched(run, stored(factoring).switched(EXACT, 0), factoring.images[0])
            error = np.abs(drawn - as_rgba(factoring.reconstruct()))
            assert error.max() <= 3 and error.mean() < 0.6, (texture, planes, page_colours)


def test_the_flip_switches(run):
    factoring = with_sampling(random_contents(0, 3, 3), 0)
    points = np.column_stack([np.random.default_rng(0).integers(0, 1024, (500, 2)) / 1024, np.zeros(500)])
    for exact in (0, 1):
        bound = stored(factoring).switched(EXACT, exact)
        upright = run(bound, points)
        assert upright[:, :3].std() > 0.1
        np.testing.assert_array_equal(run(bound.switched(FLIP_V, 1), [0, 1, 0] + points * [1, -1, 1]), upright)
        upside_down = replace(bound, pages=bound.pages[:, ::-1]).switched(FLIP_PAGES, 1)
        np.testing.assert_allclose(run(upside_down, points), upright, atol=0 if exact else 4 / 255)


@pytest.mark.parametrize("kind", ["color", "data", "normal-gl"])
def test_only_colour_is_made_linear_and_only_after_filtering(run, kind):
    factoring = ge.factor(noise(8, 8, 4) // np.uint8([1, 16, 1, 1]), exact=True, compact=False, kind=kind, alpha="data")
    uv = np.random.default_rng(0).random((200, 2))
    truth = factoring.sample(uv * 8) / 255
    if kind == "color":
        truth[:, :3] = np.where(truth <= 0.04045, truth / 12.92, ((truth + 0.055) / 1.055) ** 2.4)[:, :3]
    np.testing.assert_allclose(run(bind(exported(factoring)), np.column_stack([uv, np.zeros(200)])), truth, atol=2e-4)


@pytest.mark.parametrize("step", [0.5, 3, 11])
def test_the_level_of_detail_comes_from_the_derivatives(run, step):
    factoring = with_sampling(random_contents(0, 3, 3, size=(101, 75)), 1)
    y, x = np.indices((4, 64)).reshape(2, -1)
    xy = np.column_stack([x * step / 2, y * step]) + 0.3
    points = np.column_stack([xy / (101, 75), np.full(len(x), DERIVE)])
    values = run(stored(factoring).switched(EXACT, 1), points)
    np.testing.assert_allclose(255 * values[:, :3], factoring.sample(xy, lod=max(np.log2(step), 0)), atol=0.05)


def counted_pixels(contents, mip):
    """Those that stand for their texels, by docs/format/exports.md."""
    info, (atlas,) = contents.images[0].info, contents.atlases
    reads_pages = not atlas.layout or (atlas.layout.has_entries and not atlas.shared)
    y, x = np.indices((info.height, info.width))
    rows, columns = (np.diff(spec_compact.covered(side, mip)).ravel() for side in (info.height, info.width))
    is_large = np.minimum.outer(rows.repeat(rows), columns.repeat(columns)) >= 4
    return ~(is_large & reads_pages) | (x % 4 == np.array([1, 3, 0, 2])[y % 4])


def premultiplied(rgba, image):
    rgba = rgba.astype(float)
    if image.coverage:
        rgba[..., :3] *= rgba[..., 3:]
    return rgba


@cache
def any_compact(kind, seed, make=random_compact):
    """With its mips as the shader estimates them."""
    contents = make(seed, **KINDS[kind], wild=seed % 5 == 4)
    info, data, described = contents.images[0].info, to_bytes(contents), describe(contents)["images"][0]
    pixels = spec_decoder.decode(data)["a"]
    mips = [pixels] + [
        spec_compact.mip(pixels, described, n, counted_pixels(contents, n))
        if n < 4
        else spec_decoder.decode(data, mip=n)["a"]
        for n in range(1, last_mip(info.width, info.height) + 1)
    ]
    return ge.Factoring([contents], Compute()), [as_rgba(mip.astype(f"u{info.depth // 8}")) for mip in mips]


def assert_pixels_and_mips(run, factoring, mips, seed):
    (image,), (info,) = factoring._contents.images, factoring.images
    bound, peak = stored(factoring).switched(EXACT, 1), (1 << info.depth) - 1
    np.testing.assert_array_equal(fetched(run, bound, info), mips[0], f"seed {seed}")
    random = np.random.default_rng(seed)
    uv = random.uniform(-0.2, 1.2, (128, 2)).astype(np.float32)
    lod = np.sort(random.uniform(-1, 5, len(uv)).clip(0, len(mips) - 1))
    texels = [premultiplied(mip / peak, image) for mip in mips]
    values = premultiplied(run(bound, np.column_stack([uv, lod])), image)
    error = 255 * np.abs(values - spec_compact.trilinear(texels, image, uv * [info.width, info.height], lod))
    # A mean of light is in floats, and may round the other way.
    assert error[lod == 0].max() < 0.02 and error.max() < (1.02 if info.depth == 8 else 0.05), seed
    assert error.mean() < 0.02, seed


@pytest.mark.parametrize("kind", KINDS)
def test_version_3_gives_the_formats_pixels_and_mips(run_compact, kind):
    first = 3 * list(KINDS).index(kind)
    for seed in range(first, first + 4):
        assert_pixels_and_mips(run_compact, *any_compact(kind, seed), seed)


def test_a_direct_image_with_mips_has_shaders_with_no_residual(run_direct):
    for n, kind in enumerate(KINDS):
        factoring, mips = any_compact(kind, 8 * n + 7)
        assert_pixels_and_mips(run_direct, factoring, mips, n)
    for name in ("epitome.glsl", "baked-0.glsl"):
        assert b"_TABLES" in exported(any_compact("grey", 0)[0])[name]
        assert b"_TABLES" not in exported(factoring)[name]


def test_version_3_rebuilds_z(run_compact):
    for seed, depth in ((0, 8), (1, 16), (2, 16)):
        contents = random_normals(seed, 3, 3, depth)
        bound = stored(ge.Factoring([contents], Compute())).switched(EXACT, 1)
        truth = spec_decoder.decode(to_bytes(contents))["a"]
        np.testing.assert_array_equal(fetched(run_compact, bound, contents.images[0].info)[..., :3], truth)


@pytest.mark.parametrize("run_shared", ["wgsl"], indirect=True)  # it is long to compile; the viewer's tests run GLSL
def test_version_3_reads_a_shared_page(run_shared):
    for seed, kind in enumerate(KINDS.values()):
        contents = joined(random_shared(seed, **kind, wild=seed % 5 == 4), random_compact(seed, **kind))
        factoring, truths = ge.Factoring([contents], Compute()), spec_decoder.decode(to_bytes(contents))
        for index, info in enumerate(factoring.images[: 1 + (seed < 3)]):
            truth = as_rgba(truths[info.name].astype(f"u{info.depth // 8}"))
            bound = stored(factoring, index).switched(EXACT, 1)
            np.testing.assert_array_equal(fetched(run_shared, bound, info), truth, f"seed {seed}")
    assert_pixels_and_mips(run_shared, *any_compact("rgb", 0, random_shared), 0)


def test_version_3_with_the_devices_filter_and_beside_an_image_of_version_1(run_compact):
    factoring = ge.Factoring([joined(random_compact(0), with_sampling(random_contents(1), 1)._contents)], Compute())
    drawn = fetched(run_compact, stored(factoring).switched(EXACT, 0), factoring.images[0])
    np.testing.assert_allclose(drawn, as_rgba(factoring.reconstruct(image=0)), atol=2)
    bound = stored(factoring, 1).switched(EXACT, 1)
    drawn = fetched(run_compact, bound, factoring.images[1])
    np.testing.assert_array_equal(drawn, as_rgba(factoring.reconstruct(image=1)))
    assert sample_error(run_compact, bound, factoring, 1) < 0.02


@pytest.mark.parametrize("slope", [(1, 0), (0, 1), (1, 1)])
def test_the_finest_stripes_keep_their_light_in_version_3(run_direct, slope):
    stripes = (np.tensordot(slope, np.indices((8, 8)), 1) % 2 * 255).astype(np.uint8)[..., None]
    image = Placed(ImageInfo("a", 8, 8, 1, 8), 0, 0, mips=0, compact=Compact())
    factoring = ge.Factoring([Contents((image,), (Atlas.verbatim(stripes),), {}, 3)], Compute())
    values = run_direct(stored(factoring), np.array([[0.3, 0.6, lod] for lod in (1, 2, 3)]))
    np.testing.assert_allclose(255 * values[:, 0], 188, atol=0.01)


@pytest.mark.parametrize("contents", [random_contents(0), random_shared(0)], ids=["version 1", "version 3"])
def test_the_browsers_own_wgsl_compiler_takes_it(page, contents):
    assert wgsl_complaints(page, export_files(contents, "ktx2")["epitome.wgsl"].decode() + WGSL_MAIN) == []
