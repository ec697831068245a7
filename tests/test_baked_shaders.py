"""The three sampling modes, and the module that an export carries for them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import spec_compact
from baked_runs import ANISOTROPIC, STOCHASTIC, Runtime, points
from browser import chromium_fixture, screenshot
from random_maps import joined, random_compact, random_contents, random_normals, random_shared
from random_streams import random_residual
from samples import noise, photo, sprite
from shader_runs import as_rgba, wgsl_complaints
from test_shaders import compressed_contents, made, with_sampling

import gpu_epitome as ge
from gpu_epitome.factoring.description import describe
from gpu_epitome.factoring.mips import last_mip, mip_size
from gpu_epitome.options import Compute
from gpu_epitome.render.draw_batches import draw_batches
from gpu_epitome.render.viewer.page import viewer_page

browser = chromium_fixture()
pytestmark = pytest.mark.xdist_group("shaders")


@pytest.fixture(scope="module")
def runtime(browser, tmp_path_factory):
    return Runtime(browser, tmp_path_factory.mktemp("exports"), ge.factor(noise(1, 1), exact=True, compact=False))


def compact_layers():
    """Colour and normals, with one geometry."""
    contents = random_compact(0)
    (image,), (atlas,), compact = contents.images, contents.atlases, contents.images[0].compact
    residual = random_residual(np.random.default_rng(0), image.info.width, image.info.height, 3, 8, False)
    other = replace(compact, base=compact.base + 1, residual=len(atlas.map), rebuilds_z=True)
    atlas = replace(atlas, map=np.concatenate([atlas.map, residual]))
    images = image, replace(image, info=replace(image.info, name="b"), atlas=1, compact=other)
    return replace(contents, images=images, atlases=(atlas, replace(atlas, pages=~atlas.pages, shares_map=True)))


def true_mips(contents, index):
    """As RGBA from 0 to 255. Those that are not stored are means of all their pixels."""
    image, description = contents.images[index], describe(contents)
    info, described = image.info, description["images"][index]
    described |= {} if image.compact else {"kind": "data", "compact": {"alpha_curve": []}}
    factoring = ge.Factoring([contents], Compute())
    mips = [np.atleast_3d(factoring.reconstruct(image=index))]
    for n in range(1, 1 if image.mips is None else last_mip(info.width, info.height) + 1):
        if n > image.mapped_mips(contents.atlases[image.atlas].layout):
            mips.append(np.atleast_3d(factoring.reconstruct(image=index, mip=n)))
        else:
            mips.append(spec_compact.mip(mips[0], described, n))
    return [as_rgba(mip.astype(f"u{info.depth // 8}")) * (255 / ((1 << info.depth) - 1)) for mip in mips]


UNPACKED = {
    "grey pages": lambda: with_sampling(random_contents(1, 4, 2), 1)._contents,
    "wild and premultiplied": lambda: with_sampling(random_contents(4, 4, 4, 8, True, True), 4)._contents,
    "cut-out": lambda: random_compact(16, 4, 4),
    "direct, with mips of light": lambda: random_compact(7, 4, 4),
    "no entries": lambda: random_compact(1, 2, 2, 16),
    "layers": compact_layers,
    "wild shared page": lambda: random_shared(4, 2, 2, 16, True, True),
    "an image that reads itself": lambda: random_shared(0),
}
# WebGL takes several times as long to compile a shader.
CACHED = {
    "material": lambda: made("material")._contents,
    "stored whole": lambda: made("stored whole")._contents,
    "normals of 16 bits": lambda: random_normals(3, 3, 3, 16),
}


def assert_true_mips(mips, contents, number):
    image = contents.images[number]
    for mip, (held, truth) in enumerate(zip(mips, true_mips(contents, number), strict=True)):
        # A mean of light is in floats, and may round the other way.
        is_light = mip and image.compact and image.info.kind == "color"
        is_rounded = image.info.depth == 16 and held.dtype == np.uint8
        is_weighed = mip and image.info.depth == 16 and image.info.channels % 2 == 0  # its sums pass a float's 24 bits
        most = 1.001 if is_light or is_rounded else 1.1 / 257 if is_weighed else 1e-3
        np.testing.assert_allclose(held, truth, atol=most, err_msg=f"mip {mip}")
        assert np.abs(held - truth).mean() < (0.3 if is_rounded else 0.02)


@pytest.mark.parametrize("case", UNPACKED)
def test_any_map_unpacks_to_its_pixels_and_true_mips(runtime, case):
    contents = UNPACKED[case]()
    run = runtime.load(ge.Factoring([contents], Compute())).sampler("wgsl", only_unpacks=True)
    for layer, image in enumerate(contents.images):
        size, mips = (image.info.width, image.info.height), []
        for mip in range(last_mip(*size) + 1):
            y, x = np.indices(mip_size(*size, mip)[::-1])
            rows = points(np.column_stack([x.ravel(), y.ravel()]), mip, last_layer=layer > 0)
            mips.append(255 * run(rows).reshape(*x.shape, 4))
        assert_true_mips(mips, contents, layer)


@pytest.mark.parametrize("case", CACHED)
def test_the_cache_holds_every_pixel_and_true_mips(runtime, case):
    contents = CACHED[case]()
    runtime.load(ge.Factoring([contents], Compute()))
    for number in range(len(contents.images)):
        assert_true_mips(runtime.cached(number), contents, number)


@pytest.mark.parametrize("container", ["ktx2", "dds"])
def test_compressed_pages_are_loaded(runtime, container):
    factoring = ge.Factoring([compressed_contents("bc3", 4, 3)], Compute())
    np.testing.assert_allclose(runtime.load(factoring, container).cached()[0], factoring.reconstruct(), atol=3)


@cache
def tiles():
    """Of several sizes, and more than a row of the table."""
    small = [photo(height=16 + n % 3, width=48, left=2 * n) for n in range(64)]
    return ge.factor(
        [photo(height=96, width=128), *small, photo("chelsea", 40, 72)],
        psnr=26,
        effort="fast",
        compact=False,
        mipmaps=True,
        wrap="repeat",
    )


SAMPLED = {
    "collection": lambda: tiles()._contents,
    "material": lambda: made("material")._contents,
    "cut-out": lambda: ge.factor(sprite(64), psnr=30, effort="instant", mipmaps=True)._contents,
    "shared page": lambda: random_shared(0, 3, 1),
}


class Probe:
    """Samples of one image at fixed places, and the truth there: from 0 to 255, as what its mips are means of."""

    def __init__(self, run, contents, number):
        self.run, self.image, self.mips = run, contents.images[number], true_mips(contents, number)
        index, layer = divmod(number, draw_batches(contents)[0].layers)
        self.which = {"index": index, "last_layer": layer > 0}
        self.size = np.array([self.image.info.width, self.image.info.height])
        self.uv = np.random.default_rng(0).uniform(-0.2, 1.2, (64, 2)).astype(np.float32)

    def summable(self, rgba):
        rgb, alpha = rgba[..., :3], rgba[..., 3:]
        if self.image.compact and self.image.info.kind == "color":
            rgb = np.interp(rgb, np.arange(256), spec_compact.L / 2**16)
        return np.concatenate([rgb * (alpha / 255 if self.image.coverage else 1), alpha], axis=-1)

    def drawn(self, sampling, pixels, frames=1):
        """The mean over frames, with a footprint of so many pixels across and down."""
        frame, seed = np.indices((frames, len(self.uv))).reshape(2, -1)
        across, down = np.diag(pixels / self.size)
        rows = points(self.uv[seed], sampling, across=across, down=down, frame=frame, seed=seed, **self.which)
        return self.summable(255 * self.run(rows)).reshape(frames, -1, 4).mean(axis=0)

    def truth(self, lod=0, shift=(0, 0)):
        texels = list(map(self.summable, self.mips))
        return spec_compact.trilinear(texels, self.image, self.uv * self.size + shift, np.full(len(self.uv), lod))


def apart(one, other):
    return np.abs(one - other).mean()


@pytest.mark.parametrize(
    ("language", "case"),
    [("glsl", "collection"), ("hlsl", "shared page"), ("wgsl", "cut-out"), ("wgsl", "material")],
)
def test_each_sampling_mode_gives_the_filtered_image(runtime, language, case):
    contents = SAMPLED[case]()
    run = runtime.load(ge.Factoring([contents], Compute())).sampler(language)
    assert len(draw_batches(contents)) == 1
    for number in {0, len(contents.images) - 1}:
        probe = Probe(run, contents, number)
        drawn, truth, mips, last = probe.drawn, probe.truth, probe.mips, len(probe.mips) - 1
        for mip in (0, 2, last):
            xy = np.indices(mips[mip].shape[1::-1]).reshape(2, -1).T[::3]
            unpacked = 255 * run(points(xy, mip, **probe.which))
            np.testing.assert_allclose(unpacked, mips[mip][xy[:, 1], xy[:, 0]], atol=1.01)
        # Magnified, it is bilinear.
        np.testing.assert_allclose(drawn(ANISOTROPIC, (0.7, 0.7)), truth(), atol=3)
        one, many = (apart(drawn(STOCHASTIC, (0.7, 0.7), frames), truth()) for frames in (1, 64))
        assert many < 0.25 * one
        # At an angle, it is the mean along the footprint, and far nearer to that than a mip is.
        along = np.mean([truth(shift=(0, y)) for y in np.arange(-3.75, 4, 0.5)], axis=0)
        assert apart(drawn(STOCHASTIC, (1, 8), 64), along) < 0.4 * apart(truth(3), along)
        assert apart(drawn(ANISOTROPIC, (1, 8)), along) < 0.3 * apart(truth(3), along)
        # From afar, it is the stored chain.
        for sampling in (STOCHASTIC, ANISOTROPIC):
            np.testing.assert_allclose(drawn(sampling, (999, 999)), truth(last), atol=1.5)
        if number == 0 and case in ("collection", "material"):  # the hardware blends stored values, not light
            blended = spec_compact.trilinear(mips, probe.image, probe.uv * probe.size, np.full(len(probe.uv), 5))
            np.testing.assert_allclose(drawn(ANISOTROPIC, (32, 32)), probe.summable(blended), atol=2)


def test_the_finest_stripes_keep_their_light(runtime):
    stripes = np.tile(np.uint8([[0, 255]]), (64, 32))
    run = runtime.load(ge.factor(stripes, psnr=60, effort="instant", mipmaps=True, wrap="repeat")).sampler("wgsl")
    widths = np.array([[8], [32]]) / 64  # taps, and the stored chain
    rows = points(np.full((2, 2), 0.5), ANISOTROPIC, across=widths * [1, 0], down=widths * [0, 1])
    np.testing.assert_allclose(255 * run(rows)[:, 0], 188, atol=5)


def test_the_browsers_own_wgsl_compiler_takes_them(runtime):
    for case, contents in (UNPACKED | CACHED | {"collection": SAMPLED["collection"]}).items():
        runtime.load(ge.Factoring([contents()], Compute()))
        assert wgsl_complaints(runtime.page, runtime.program("wgsl")) == [], case


def test_one_look_up_serves_layers_and_like_atlases_have_one_shader():
    assert [batch.layers for batch in draw_batches(made("material")._contents)] == [3]
    assert [batch.layers for batch in draw_batches(compact_layers())] == [2]
    contents = random_compact(0)
    assert [batch.layers for batch in draw_batches(replace(contents, images=contents.images * 2))] == [1]
    whole = (
        ge.factor(noise(3, 4, 3), exact=True, compact=False)._contents,
        ge.factor(noise(5, 7, 3), exact=True, compact=False)._contents,
    )
    assert [batch.shader for batch in draw_batches(joined(*whole))] == [0, 0]


POLICY = """([budget, frames]) => {
  const images = [0, 1, 2].map((number) => ({ number, width: 16, height: 16, uniforms: { 11: 4 } }));
  let live = 0, most = 0, unpacked = 0;
  const unpack = (image, level) => {
    unpacked++;
    most = Math.max(most, (live += runtime.unpackedBytes(image, level)));
    return runtime.unpackedBytes(image, level);
  };
  const cache = new runtime.Cache({ budget, keepFrames: 3, unpack, drop: (bytes) => { live -= bytes; } });
  for (const frame of frames) {
    for (const [number, lod] of Object.entries(frame)) cache.want(images[number], lod);
    cache.update();
  }
  return [images.map((image) => cache.get(image)?.level ?? null), unpacked, cache.bytes === live && most <= budget];
}"""
WHOLE, HALF = 1364, 340  # bytes from levels 0 and 1 on


@pytest.mark.parametrize(
    ("budget", "frames", "levels", "unpacked"),
    [
        (9999, [{"0": 1.9, "1": -3, "2": 99}] * 3, [1, 0, 4], 3),
        (9999, [{"0": 2}, {"0": 0}, {"0": 2}], [0, None, None], 2),  # finer when needed, and then kept
        (2 * WHOLE, [{"0": 0}, {"1": 0}, {"0": 0}, {"2": 0}], [0, None, 0], 3),  # the longest unseen goes
        (9999, [{"0": 0}] + [{"1": 0}] * 4, [None, 0, None], 2),  # it goes in time, though there is room
        (WHOLE + 2 * HALF, [{"0": 0, "1": 0, "2": 0}] * 3, [0, 1, 1], 3),  # none is starved, and nothing thrashes
        (WHOLE + HALF - 1, [{"0": 0}, {"0": 1, "1": 1}], [1, 1, None], 3),  # needless detail makes way
        (3, [{"0": 0}], [None, None, None], 0),
    ],
)
def test_the_cache_keeps_its_budget_and_drops_what_is_not_seen(runtime, budget, frames, levels, unpacked):
    assert runtime.page.evaluate(POLICY, [budget, frames]) == [levels, unpacked, True]


def test_every_uploaded_byte_is_counted_and_the_context_is_left_as_it_was(runtime):
    runtime.page.evaluate("""() => {
      window.held = new Map();
      const bytes = { [gl.R8]: 1, [gl.RGBA32I]: 16 }, bound = { [gl.TEXTURE_2D]: gl.TEXTURE_BINDING_2D };
      for (const name of ["texStorage2D", "texStorage3D"]) {
        gl[name] = (target, levels, format, width, height, slices = 1) => {
          const texels = (n) => (n < levels ? Math.max(width >> n, 1) * Math.max(height >> n, 1) + texels(n + 1) : 0);
          const texture = gl.getParameter(bound[target] ?? gl.TEXTURE_BINDING_2D_ARRAY);
          held.set(texture, texels(0) * slices * (bytes[format] ?? 4));
          WebGL2RenderingContext.prototype[name].call(gl, target, levels, format, width, height, slices);
        };
      }
      window.totals = () => [textures.bytes, [...held].reduce((sum, [one, size]) => sum + gl.isTexture(one) * size, 0)];
      gl.enable(gl.SCISSOR_TEST);
      gl.scissor(0, 0, 1, 1);
      gl.pixelStorei(gl.UNPACK_FLIP_Y_WEBGL, true);
      gl.bindBuffer(gl.PIXEL_UNPACK_BUFFER, gl.createBuffer());
      gl.activeTexture(gl.TEXTURE1);
      gl.bindTexture(gl.TEXTURE_2D, (window.mine = gl.createTexture()));
    }""")
    runtime.load(made("material"))
    resident = runtime.page.evaluate("totals()")
    levels = runtime.cached(1, lod=1.5)
    np.testing.assert_array_equal(levels[0], true_mips(made("material")._contents, 1)[1])
    assert runtime.page.evaluate("totals()") == [resident[1] + sum(level.nbytes for level in levels)] * 2
    state = "[gl.isEnabled(gl.SCISSOR_TEST), gl.getParameter(gl.UNPACK_FLIP_Y_WEBGL)"
    assert runtime.page.evaluate(f"{state}, gl.getParameter(gl.TEXTURE_BINDING_2D) === mine]") == [True] * 3
    reset = "gl.disable(gl.SCISSOR_TEST), gl.pixelStorei(gl.UNPACK_FLIP_Y_WEBGL, false)"
    reset += ", gl.bindBuffer(gl.PIXEL_UNPACK_BUFFER, null)"
    assert runtime.page.evaluate(f"{reset}, textures.dispose(), totals()") == [0, 0]


def test_the_viewers_floor_is_sharper_than_trilinear_in_every_sampling_mode(browser, tmp_path):
    factoring = ge.factor(photo("brick", 256, 256), psnr=30, effort="fast", compact=False, mipmaps=True, wrap="repeat")
    (tmp_path / "page.html").write_bytes(viewer_page("a", factoring._levels))
    y, x = np.mgrid[32:96, 128:384:4].reshape(2, -1)

    def sampled(down, lod=0):
        uv = np.column_stack([(x - 255.5) / 4, np.full(len(x), 128)]) / (y + down + 16)[:, None]
        return factoring.sample(256 * uv, lod=lod)[:, 0]

    truth = np.mean([sampled(down) for down in np.arange(0.5, 16) / 16], axis=0)
    trilinear = np.abs(sampled(0.5, np.log2(256 * 128 / (y + 16.5) ** 2)) - truth).mean()
    errors, page = {}, browser.new_page(viewport={"width": 512, "height": 256})
    for n, scene in enumerate(("anisotropic", "cached", "stochastic&frames=8", "stochastic", "unknown")):
        page.goto(f"{(tmp_path / 'page.html').as_uri()}?{n}#floor&sampling={scene}")  # a new hash alone loads nothing
        page.wait_for_selector("body[data-state]", state="attached", timeout=90_000)
        errors[scene] = page.text_content("#failure") or np.abs(screenshot(page)[y, x, 0] - truth).mean()
    assert "must be anisotropic" in errors.pop("unknown")
    assert errors.pop("stochastic") > 2 * errors["stochastic&frames=8"]
    assert max(errors.values()) < 0.5 * trilinear, errors
