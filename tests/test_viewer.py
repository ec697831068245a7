"""The viewer's page, in Chromium. Each kind of page is opened once, since its shaders take long to compile."""

import re
from dataclasses import replace

import numpy as np
import pytest
from browser import chromium_fixture
from PIL import Image
from random_maps import joined, random_compact, random_contents, random_shared
from samples import in_mode, noise, photo, sprite
from shader_runs import as_rgba
from viewer_pages import ViewerPage

import gpu_epitome as ge
from gpu_epitome.cli.output import size
from gpu_epitome.factoring.costs import Costs
from gpu_epitome.images.collect import collect
from gpu_epitome.images.picture import Picture
from gpu_epitome.options import Compute
from gpu_epitome.render.viewer.page import viewer_page

# WebGL stays on the software GPU, which is far slower than the CPU's own code at the rest of a page.
pytestmark = pytest.mark.xdist_group("viewer")  # so that each page is opened once
browser = chromium_fixture(
    "--disable-gpu-compositing", "--disable-gpu-rasterization", "--disable-accelerated-2d-canvas"
)

HOSTILE = "<img src=x onerror=alert(1)><!--<script>{{script}}"
NO_COMPRESSION = """{
  const real = WebGL2RenderingContext.prototype.getExtension;
  WebGL2RenderingContext.prototype.getExtension = function (name) {
    return name.includes("compress") ? null : real.call(this, name);
  };
}"""
# The bytes of the cache's atlases that are alive. No other texture has two mip levels.
COUNT_CACHE = """{
  const gl = WebGL2RenderingContext.prototype, { texStorage2D, deleteTexture } = gl, held = new Map();
  gl.texStorage2D = function (target, levels, format, width, height) {
    let bytes = 0;
    for (let n = 0; n < levels; n++) bytes += 4 * Math.max(width >> n, 1) * Math.max(height >> n, 1);
    if (levels === 2) held.set(this.getParameter(this.TEXTURE_BINDING_2D), bytes);
    texStorage2D.apply(this, arguments);
  };
  gl.deleteTexture = function (texture) { held.delete(texture); deleteTexture.call(this, texture); };
  window.cacheBytes = () => [...held.values()].reduce((a, b) => a + b, 0);
}"""
READ_CANVAS = """() => {
  const gl = document.getElementById("canvas").getContext("webgl2"), { width, height } = gl.canvas;
  const pixels = new Uint8Array(4 * width * height);
  gl.readPixels(0, 0, width, height, gl.RGBA, gl.UNSIGNED_BYTE, pixels);
  return [height, width, pixels.join(" ")];
}"""
TINY = {"viewport": {"width": 100, "height": 100}}
SHARE = [0x4F, 0xD1, 0xE8]  # the colour of the marks on a patch's other uses


def number_in(text):
    return float(re.search(r"[\d.]+", text)[0]) * {"kB": 1e3, "MB": 1e6}.get(text[-2:], 1)


def canvas_of(viewer):
    height, width, numbers = viewer.page.evaluate(READ_CANVAS)
    return np.array(numbers.split(), int).reshape(height, width, 4)[::-1]


@pytest.fixture(scope="module")
def tab(browser, tmp_path_factory):
    viewer = ViewerPage(browser, tmp_path_factory.mktemp("viewer"), **TINY)
    yield viewer
    viewer.close()


CASES = {
    "raw": (lambda: photo(height=45, width=70), {"psnr": 28, "compact": False}, ""),
    "compact": (lambda: photo(height=45, width=70), {}, ""),
    "alpha": (lambda: sprite(48), {"exact": True, "compact": False}, ""),
    "16 bits": (lambda: in_mode(sprite(48), 2, 16), {"exact": True, "compact": False}, ""),
    "one pixel": (lambda: noise(1, 1, 3), {"exact": True}, ""),
    "astc": (lambda: photo(height=45, width=70), {"psnr": 28, "texture": "astc4x4"}, ""),
    "decoded": (lambda: in_mode(sprite(48), 2, 8), {"psnr": 24, "texture": "bc3", "alpha": "data"}, NO_COMPRESSION),
}


def after(script, html):
    return html.replace(b"<body>", f"<body><script>{script}</script>".encode(), 1)


@pytest.mark.parametrize("case", CASES)
def test_pixels_draws_what_reconstruct_gives(tab, case):
    source, options, script = CASES[case]
    factoring = ge.factor(source(), effort="fast", **options)
    drawn = canvas_of(tab.open(after(script, viewer_page("a", factoring._levels)), "#pixels"))
    truth = as_rgba(factoring.reconstruct()) / (257 if case == "16 bits" else 1)
    np.testing.assert_allclose(drawn, truth, atol=0.51 if "exact" in options else 2)
    assert not tab.complaints


@pytest.mark.thorough  # the views below are drawn through one too, and test_shaders.py has this map
def test_pixels_draws_through_a_shared_page(tab):
    contents = random_shared(0)
    drawn = canvas_of(tab.open(viewer_page("a", [contents]), "#pixels"))[..., :3]
    np.testing.assert_array_equal(drawn, ge.Factoring([contents], Compute()).reconstruct())


def test_pixels_is_drawn_before_the_page_has_loaded(tab):
    script = "addEventListener('load', () => { window.stateAtLoad = document.body.dataset.state; })"
    tab.open(after(script, viewer_page("a", ge.factor(noise(2, 2), exact=True)._levels)), "#pixels")
    assert tab.page.evaluate("stateAtLoad") == "drawn"


def test_it_says_when_webgl_is_missing(tab):
    html = viewer_page("a", ge.factor(noise(2, 2), exact=True)._levels)
    tab.open(after("HTMLCanvasElement.prototype.getContext = () => null", html))
    assert "needs WebGL 2" in tab.text("failure")
    tab.complaints.clear()


@pytest.fixture(scope="module")
def whole_session(browser, tmp_path_factory):
    """A progressive collection in a format that the browser lacks, with the first image's original."""
    folder = tmp_path_factory.mktemp("viewer")
    viewer, paths = ViewerPage(browser, folder, NO_COMPRESSION + COUNT_CACHE), ["first.png", f"{HOSTILE}.png"]
    viewer.source = photo(height=64, width=96)
    for path, pixels in zip(paths, (viewer.source, photo("chelsea", 40, 56))):
        Image.fromarray(pixels).save(folder / path)
    options = {"psnr": 29, "progressive": [22], "texture": "bc1", "mipmaps": True, "effort": "fast"}
    viewer.factoring = ge.factor([folder / path for path in paths], **options)
    html = viewer_page(f"</script>{HOSTILE}", viewer.factoring._levels, collect(folder / paths[0], 1 << 20))
    yield viewer.open(html, stage=(264, 110))
    viewer.close()


@pytest.fixture
def session(whole_session):
    if whole_session.page.evaluate("!!document.querySelector('[value=scene][aria-pressed=true]')"):
        whole_session.click("Image").settle()
    yield whole_session.click("Result", "Fit", "1:1")
    assert not whole_session.complaints


def test_names_stay_text_and_the_figures_and_the_fallback_are_told(whole_session):
    text, factoring = whole_session.text, whole_session.factoring
    assert text("title").startswith(f"</script>{HOSTILE}")
    assert whole_session.page.locator("option").all_text_contents() == ["first", HOSTILE]
    assert text("memory-bytes") == size(factoring.memory_bytes)
    assert float(text("saving")[:-1]) == pytest.approx(factoring.saving, abs=0.051)
    assert text("psnr") == f"{factoring.images[0].psnr:.1f}"
    assert "lacks BC1, so it draws from decoded pages" in text("notes")


def test_a_newcomer_is_told_what_an_epitome_and_a_decibel_are(whole_session):
    page = whole_session.page
    assert "holds what repeats" in whole_session.text("about-epitome")
    assert whole_session.text("psnr-unit") == "dB quality"
    whole_session.click("What is this?")
    assert page.get_by_text("the higher, the closer to the original").is_visible()
    page.keyboard.press("Escape")
    assert page.is_hidden("dialog")


def test_the_slider_has_the_original_on_its_left_and_the_view_pans_and_zooms(session):
    page, truth, shown = session.page, session.factoring.reconstruct(image=0), session.image(96, 64)
    np.testing.assert_allclose(shown[:, :47], session.source[:, :47], atol=1)
    np.testing.assert_allclose(shown[:, 49:], truth[:, 49:], atol=2)
    left, top = session.corner(96, 64)
    for start, stop in ((left + 48, left - 100), (left + 10, left + 40)):  # the slider, then the image
        page.mouse.move(start, top)
        page.mouse.down()
        page.mouse.move(stop, top)
        page.mouse.up()
    np.testing.assert_allclose(session.image(96, 64, shift=30), truth, atol=2)
    page.mouse.wheel(0, -200)
    page.locator("#zoom", has_text="141%").wait_for()


def test_high_zoom_shows_true_pixels_and_the_pointer_does_not_tint_them(session):
    for _ in range(6):
        session.page.press("#stage", "+")
    assert session.text("zoom") == "800%"
    x, y, width, height = session.box("stage")
    left, top = session.corner(96, 64)
    middle = np.array([x + width / 2, y + height / 2])
    start = middle - 8 * (middle - [left, top]) + 8 * np.array([52, 28])  # of pixel (52, 28), right of any divider
    truth = session.factoring.reconstruct(image=0)[28:36, 52:64].repeat(8, axis=0).repeat(8, axis=1)
    session.page.mouse.move(*(start + 12))
    np.testing.assert_allclose(session.read(*start, 96, 64), truth, atol=2)
    assert session.text("block-name")
    assert not session.read(*(start + 10), 4, 4, "overlay").any()


def test_the_pointer_shows_a_blocks_source_and_those_that_share_it(session):
    page, (left, top) = session.page, session.corner(96, 64)
    block = next(block for block in session.factoring.transforms(image=0) if block.gain.any())
    page.mouse.move(left + int(block.x) + 2, top + int(block.y) + 2)
    assert session.text("block-name") == f"{block.side} \u00d7 {block.side} at ({block.x}, {block.y})"
    centre = [float(number) for number in re.search(r"\((.*), (.*)\)", session.facts()["Source"]).groups()]
    assert centre == pytest.approx(block.affine @ [block.x + block.side / 2, block.y + block.side / 2, 1], abs=0.06)
    assert re.match(r"\d+ other block", session.facts()["Shared by"])
    page.mouse.move(0, 0)
    assert not session.facts()


def test_keys_pick_a_block_and_walk_to_its_neighbours_and_pick_a_texel(session):
    page, blocks = session.page, session.factoring.transforms(image=0)

    def block_at(x, y):
        block = next(one for one in blocks if 0 <= x - one.x < one.side and 0 <= y - one.y < one.side)
        assert session.text("block-name") == f"{block.side} \u00d7 {block.side} at ({block.x}, {block.y})"
        return block

    page.press("#stage", "Enter")
    x = block_at(48, 32).x - 1
    page.keyboard.press("ArrowLeft")
    y = block_at(x, 32).y - 1
    page.keyboard.press("ArrowUp")
    block_at(x, y)
    page.keyboard.press("Escape")
    assert not session.facts()
    page.press("#atlas", "Enter")
    first = session.facts()["Texel"]
    page.keyboard.press("ArrowRight")
    assert session.facts()["Texel"] != first
    page.keyboard.press("Escape")


def test_the_papers_pictures_and_their_colour_bars(session):
    pictures, ticks = {}, {}
    for name in ("Blocks", "Charts", "Usage", "Map", "Error"):
        pictures[name] = session.click(name).image(96, 64)
        assert pictures[name].std(axis=(0, 1)).max() > 10, name
        if session.page.is_visible("#legend"):
            ticks[name] = session.page.locator("#legend-ticks span").all_text_contents()
    assert len({picture.tobytes() for picture in pictures.values()}) == 5
    error = np.abs(session.factoring.reconstruct(image=0).astype(int) - session.source).max(axis=2).clip(0, 32)
    assert np.corrcoef(error.ravel(), pictures["Error"].sum(axis=2).ravel())[0, 1] > 0.97
    for block in session.factoring.transforms(image=0):
        assert (pictures["Blocks"][block.y, block.x : block.x + block.side, 0] > 190).all() or block.side < 5
    bar = np.int_(re.findall(r"rgb\((\d+), (\d+), (\d+)\)", session.page.get_attribute("#legend-bar", "style")))
    heats = np.column_stack([np.interp(np.linspace(0, 4, 999), range(5), channel) for channel in bar.T])
    assert (
        np.abs(np.unique(pictures["Usage"].reshape(-1, 3), axis=0)[:, None] - heats).max(axis=2).min(axis=1).max() < 2
    )
    assert (list(ticks), ticks["Usage"][0], ticks["Error"]) == (["Usage", "Error"], "1", ["0", "16", "32+"])
    np.testing.assert_allclose(np.median(pictures["Error"][error == 16], axis=0), bar[2], atol=3)


def test_the_level_slider_and_the_picker(session):
    page = session.page
    page.fill("#level", "0")
    shown = session.show(1).image(56, 40)
    np.testing.assert_allclose(shown, session.factoring.reconstruct(image=1, level=0), atol=2)
    assert session.text("memory-bytes") == size(session.factoring._levels[0].memory_bytes)
    assert page.get_by_role("button", name="Error").is_disabled()
    page.fill("#level", "1")
    session.show(0)


def test_the_scene_switches_between_the_sampling_modes_and_counts_the_cache(session):
    frames, held, page = {}, {}, session.page
    for mode in ("Trilinear", "Anisotropic", "Stochastic", "Cached"):
        session.click(mode, "3D scene").settle()
        x, y, width, height = session.box("stage")
        frames[mode], held[mode] = session.read(x, y, width, height), number_in(session.text("memory-bytes"))
        assert session.text("caption").startswith(mode)
    errors = {mode: np.sqrt(np.square(frame - frames["Cached"]).mean()) for mode, frame in frames.items()}
    assert frames["Cached"].std() > 20
    assert 0 < errors["Anisotropic"] < errors["Trilinear"] < 6
    assert 0 < errors["Stochastic"] < errors["Trilinear"]

    atlas, cache = page.evaluate("cacheBytes()"), number_in(page.inner_text("#memory-key .cache"))
    table_and_feedback = 16 * 1024 + 20 * width * height
    assert cache == pytest.approx(atlas + table_and_feedback, rel=0.04)
    assert held["Cached"] == pytest.approx(held["Anisotropic"] + cache, rel=0.05)
    assert held["Anisotropic"] > held["Trilinear"] == pytest.approx(session.factoring.memory_bytes, abs=50)
    assert (session.text("saving-unit"), session.text("psnr-unit")) == ("more memory", "dB quality")
    page.fill("#budget", "0")
    assert 0 < session.settle().page.evaluate("cacheBytes()") <= number_in(session.text("budget-name")) < atlas
    assert session.text("psnr-unit") == "coarser, to fit"

    still = session.read(x, y, width, height)

    def walked():
        """The rate shows only once frames have been drawn, however slowly; but it lingers from earlier ones."""
        session.until("document.querySelector('#fps.idle')").page.click("#walk")
        session.until("document.querySelector('#fps:not(.idle)')?.textContent > 0")
        page.evaluate("document.getElementById('walk').click()")
        return np.abs(session.read(x, y, width, height) - still).mean()

    assert any(walked() > 10 for _ in range(20))
    assert session.click("Image").settle().page.evaluate("cacheBytes()") == 0


@pytest.fixture(scope="module")
def compact(browser, tmp_path_factory):
    """An image with entries and holes, one with none, stripes with their original, and two with verbatim blocks."""
    viewer, stripes = ViewerPage(browser, tmp_path_factory.mktemp("viewer")), np.tile(np.uint8([[0, 255]]), (64, 48))
    striped = ge.factor(stripes, psnr=60, kind="color", effort="instant", mipmaps=True)._contents
    (atlas,) = (copied := random_contents(6)).atlases
    copied = replace(copied, atlases=(replace(atlas, pages=atlas.pages[:1]),))
    contents = joined(random_compact(0), random_compact(1), striped, copied)
    last = contents.images[-1]
    contents = replace(contents, images=(*contents.images, replace(last, info=replace(last.info, name="twin"))))
    viewer.factoring = ge.Factoring([contents], Compute())
    yield viewer.open(viewer_page("a", [contents], [Picture(stripes[..., None], name="c")]), stage=(104, 80))
    viewer.close()


@pytest.mark.parametrize("index", [0, 1], ids=["entries", "no entries"])
def test_the_compact_form_is_drawn_and_counted_and_its_bits_are_shown(compact, index):
    page, factoring, image = compact.show(index).page, compact.factoring, compact.factoring._contents.images[index]
    width, height = image.info.width, image.info.height
    np.testing.assert_allclose(compact.image(width, height), factoring.reconstruct(image=index), atol=2)
    assert compact.text("memory-bytes") == size(factoring.memory_bytes)
    assert page.get_by_role("button", name="Blocks").is_disabled() == page.is_hidden("#atlas") == (index == 1)
    costs, (left, top) = Costs(factoring._contents), compact.corner(width, height)
    assert page.inner_text("#memory-key .residual") == f"residual {size(costs.residual_bytes)}"
    bits = costs.block_bits(image)
    for row, column in (np.unravel_index(place, bits.shape) for place in (bits.argmin(), bits.argmax())):
        page.mouse.move(left + 16 * int(column) + 0.5, top + 16 * int(row) + 0.5)
        assert compact.facts()["Residual"].startswith(f"{bits[row, column]:,} bit" if bits[row, column] else "none")
    heats = compact.click("Bits").image(width, height)[::16, ::16].sum(axis=2)
    assert np.corrcoef(bits.ravel(), heats.ravel())[0, 1] > 0.95
    compact.click("Result")


def test_it_shows_the_picture_without_its_residual_and_the_blocks_that_have_an_entry(compact):
    contents = compact.show(0).factoring._contents
    image, (width, height) = contents.images[0], (contents.images[0].info.width, contents.images[0].info.height)
    bare = replace(contents, images=(replace(image, compact=replace(image.compact, residual=None)),))
    truth = ge.Factoring([bare], Compute()).reconstruct()
    np.testing.assert_allclose(compact.click("No residual").image(width, height), truth, atol=2)
    assert np.abs(truth.astype(int) - compact.factoring.reconstruct(image=0)).max() > 10

    has_entry = np.zeros((height, width), bool)
    for block in compact.factoring.transforms(image=0):
        has_entry[block.y : block.y + block.side, block.x : block.x + block.side] = True
    is_grey = np.ptp(compact.click("Blocks").image(width, height), axis=2) == 0
    assert is_grey[~has_entry].all() and is_grey[has_entry].mean() < 0.5
    assert f"{has_entry.mean():.0%} of the image, come from the epitome" in compact.text("caption")
    compact.click("Result")


def test_the_compact_form_and_its_original_are_equally_light_from_afar(compact):
    compact.show(2)
    for _ in range(2):
        compact.page.press("#stage", "-")
    assert compact.text("zoom") == "50%"
    np.testing.assert_allclose(compact.image(40, 24), 188, atol=1)


def test_a_texels_readers_include_verbatim_blocks_and_other_images(compact):
    blocks, pages = compact.factoring.transforms(image=3), compact.factoring._contents.atlases[3].pages
    _, height, width, _ = pages.shape
    copies, near_a_patch = np.zeros(height * width, int), np.zeros((height, width), bool)
    v, u = np.indices((height, width)) + 0.5
    for block in blocks:
        if block.verbatim >= 0:
            copies[block.verbatim : block.verbatim + 3 * block.side**2] += 1  # its pages are grey
        else:
            square = [[block.x + block.side * x, block.y + block.side * y, 1] for x, y in np.ndindex(2, 2)]
            corners = block.affine @ np.transpose(square)
            (left, top), (right, bottom) = corners.min(axis=1) - 1, corners.max(axis=1) + 1
            near_a_patch |= (u > left) & (u < right) & (v > top) & (v < bottom)
    copies = np.where(near_a_patch, -1, copies.reshape(height, width))
    corner, scale = compact.show(3).fitted("atlas", width, height)
    for readers, said in ((copies.max(), f"{2 * copies.max()} blocks"), (0, "no block of any image")):
        v, u = np.argwhere(copies == readers)[0]
        compact.page.mouse.move(*(corner + scale * np.array([u + 0.5, v + 0.5])))
        facts = {"Texel": f"({u}, {v})", "Read by": said} | ({"Used in": "2 of 5 images"} if readers else {})
        assert compact.facts() == facts


@pytest.fixture(scope="module")
def views(browser, tmp_path_factory):
    """Three views that read one shared page."""
    viewer = ViewerPage(browser, tmp_path_factory.mktemp("viewer"))
    crops = [photo("astronaut", 96, 128, 70 + 3 * n, 150 + 16 * n) ^ noise(96, 128, 3, seed=n) >> 7 for n in range(3)]
    viewer.factoring = ge.factor(crops, psnr=36, compact=True, effort="fast")
    assert all(viewer.factoring._contents.atlases[image.atlas].shared for image in viewer.factoring._contents.images)
    yield viewer.open(viewer_page("a", viewer.factoring._levels), stage=(134, 102))
    viewer.close()


def test_the_shared_page_is_the_epitome_and_is_counted_beside_plain_textures(views):
    factoring = views.factoring
    height, width, _ = (truth := factoring.pages[-1]).shape
    assert views.text("page-size") == f"{width} \u00d7 {height}, decoded"
    corner, scale = views.fitted("atlas", width, height)
    small = round(scale * width), round(scale * height)
    expected = np.asarray(Image.fromarray(truth).resize(small, Image.Resampling.BOX))
    assert np.median(np.abs(views.read(*corner, *small) - expected)) <= 3 < expected.std() / 10

    assert views.text("source-bytes") == size(3 * 96 * 128 * 3)
    assert views.text("memory-bytes") == size(factoring.memory_bytes)
    contents = factoring._contents
    before_the_images = 4 * min(image.start for image in contents.images)  # where the encoder puts the page
    shared = number_in(views.page.inner_text("#memory-key .epitome"))
    assert shared == pytest.approx(before_the_images + contents.atlases[0].page_bytes, abs=50)


def test_a_blocks_uses_are_marked_in_the_other_images(views):
    corner, scale = views.fitted("stage", 128, 96)
    views.page.mouse.move(*(corner + scale * np.array([72, 40])))
    assert views.facts()["Used in"] == "3 of 3 images"
    side, _, left, _ = map(int, re.findall(r"\d+", views.text("block-name")))
    marks = views.read(*views.box("strip"), "overlay")
    is_marked = ((np.abs(marks[..., :3] - SHARE).max(axis=2) < 40) & (marks[..., 3] > 100)).any(axis=0)
    shown = np.flatnonzero((views.read(*views.box("strip")).max(axis=2) > 24).any(axis=0))
    thumbnails = np.split(shown, np.flatnonzero(np.diff(shown) > 1) + 1)
    assert len(thumbnails) == 3
    for n in (1, 2):  # each view is 16 pixels further right
        marked = np.flatnonzero(is_marked[thumbnails[n]]) * 128 / len(thumbnails[n])
        assert marked.min() < left + side / 2 - 16 * n < marked.max()
        assert np.ptp(marked) < 2 * side + 16
    views.page.mouse.move(0, 0)


def test_the_views_play_in_turn_and_a_thumbnail_stops_at_its_own(views):
    page = views.click("1:1").page
    page.click("#play")
    views.until("(window.seen ??= new Set()).add(picker.value).size === 3")
    x, y, width, height = views.box("strip")
    page.mouse.click(x + width / 2, y + height / 2)
    np.testing.assert_allclose(views.image(128, 96), views.factoring.reconstruct(image=1), atol=2)
    assert views.text("play") == "Play"


@pytest.fixture(scope="module")
def phone(browser, tmp_path_factory):
    """In its images red rises downwards and green to the right. Blue is constant, and so tells how a place is lit."""
    options = {"viewport": {"width": 320, "height": 560}, "is_mobile": True, "has_touch": True}
    viewer, (y, x) = ViewerPage(browser, tmp_path_factory.mktemp("viewer"), **options), np.indices((64, 64)) * 4
    ramps = [np.dstack([y, x, np.full_like(x, blue)]).astype(np.uint8) for blue in (255, 240)]
    yield viewer.open(viewer_page("a", ge.factor(ramps, psnr=42, mipmaps=True, effort="fast", compact=False)._levels))
    viewer.close()


def test_a_tap_that_moves_a_little_picks_a_block(phone):
    page, (x, y, width, height) = phone.page, phone.click("Image").settle().box("stage")
    tools = page.context.new_cdp_session(page)
    start = {"x": x + width / 3, "y": y + height / 3}
    page.evaluate("stage.addEventListener('pointerdown', (event) => { window.touch = event; })")
    tools.send("Input.dispatchTouchEvent", {"type": "touchStart", "touchPoints": [start]})
    # Chromium holds back so small a move of its own touches, where other browsers pass it on.
    page.evaluate("""stage.dispatchEvent(new PointerEvent("pointermove",
      { pointerId: touch.pointerId, pointerType: "touch", clientX: touch.clientX + 2, clientY: touch.clientY + 2 }))""")
    tools.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.locator("#block-facts dd").first.wait_for()
    assert phone.text("block-name")


def test_a_swipe_that_scrolls_keeps_the_pick_and_moves_nothing_and_so_does_pause(phone):
    page = phone.click("Image", "Fit").settle().page
    x, y, width, height = phone.box("stage")
    page.touchscreen.tap(x + width / 3, y + height / 3)
    page.locator("#block-facts dd").first.wait_for()
    facts, drawn, tools = phone.facts(), phone.read(x, y, width, height), page.context.new_cdp_session(page)
    for kind, rise in (("touchStart", 0), ("touchMove", 20), ("touchMove", 60), ("touchEnd", None)):
        points = [] if rise is None else [{"x": x + width / 2, "y": y + 0.7 * height - rise}]
        tools.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    assert phone.until("scrollY > 0").facts() == facts
    np.testing.assert_array_equal(phone.read(x, y, width, height), drawn)
    page.evaluate("scrollTo(0, 0), play.click()")
    assert not phone.facts()
    page.press("#stage", "Enter")
    page.evaluate("play.click()")
    assert phone.facts() and phone.text("play") == "Play"
    page.keyboard.press("Escape")


def test_a_phone_can_scroll_to_every_panel_and_is_itself_again_after_turning(phone):
    page = phone.click("Image", "Usage").settle().page
    for width, height in ((800, 320), (320, 560)):
        page.set_viewport_size({"width": width, "height": height})
        phone.until(f"document.getElementById('overlay').width === {width}")
        assert page.evaluate("[visualViewport.scale, innerWidth, document.documentElement.scrollWidth]") == [
            1,
            width,
            width,
        ]
        scrollable = page.evaluate("scrollTo(0, 1e4), scrollY + innerHeight")
        for name in ("pictures", "stage", "strip", "legend", "caption", "atlas", "inspector", "memory-key"):
            left, top, across, down = phone.box(name)
            assert min(across, down) > 10 and left + across <= width and top + down <= scrollable, name
    assert scrollable > height
    assert phone.read(*phone.box("atlas")).std() > 20


@pytest.mark.parametrize("picture", ["Result", "Blocks"], ids=["city", "corridor"])
def test_pictures_stand_upright_on_both_walls_and_are_not_mirrored(phone, picture):
    phone.page.add_style_tag(content="#stage { width: 180px; height: 120px }")
    phone.click("Trilinear", picture, "3D scene").settle()
    frame = phone.read(*phone.box("stage"))
    height, width, _ = frame.shape
    for wall in (frame[: height // 2, : width // 3], frame[: height // 2, -width // 3 :]):
        is_picture = wall[..., 2] > 180
        red, green = (np.where(is_picture, wall[..., channel] / wall[..., 2], np.nan) for channel in (0, 1))
        for rise in (red[4:] - red[:-4], green[:, 4:] - green[:, :-4]):
            assert (rise > 0).sum() > max(200, 4 * (rise < 0).sum())


@pytest.fixture(scope="module")
def odd(browser, tmp_path_factory):
    """At 125% display scaling, exact images with their originals: one of an odd size, and a long, thin one."""
    viewer = ViewerPage(browser, tmp_path_factory.mktemp("viewer"), device_scale_factor=1.25)
    viewer.sources = [photo("astronaut", 47, 63, 90, 190), noise(400, 8, 3)]
    viewer.factoring = ge.factor(viewer.sources, exact=True, mipmaps=True, effort="fast", compact=False)
    originals = [Picture(source, name=image.name) for source, image in zip(viewer.sources, viewer.factoring.images)]
    yield viewer.open(viewer_page("a", viewer.factoring._levels, originals), stage=(120, 80))
    viewer.close()


def stage_at_125(viewer):
    return viewer.read(*1.25 * np.array(viewer.box("stage")))


def test_one_to_one_stays_sharp_after_a_drag_on_a_scaled_display(odd):
    x, y, _, _ = odd.show(0).box("stage")
    odd.page.mouse.move(x + 10, y + 10)
    odd.page.mouse.down()
    odd.page.mouse.move(x + 16, y + 13)
    odd.page.mouse.up()
    windows = np.lib.stride_tricks.sliding_window_view(stage_at_125(odd), (47, 63, 3))
    assert np.abs(windows[..., ::6, ::6, :] - odd.sources[0][::6, ::6]).max(axis=(3, 4, 5)).min() <= 1


def test_from_afar_an_exact_image_of_odd_size_lies_where_its_original_does_and_has_no_error(odd):
    page, sides = odd.show(0).page, []
    for _ in range(3):
        page.press("#stage", "-")
    for key in ("ArrowRight", "ArrowLeft"):
        page.evaluate(
            "(key) => Array.from({ length: 50 }, () => divider.dispatchEvent(new KeyboardEvent('keydown', { key })))",
            key,
        )
        sides.append(stage_at_125(odd)[44:56, 68:82])
    assert np.abs(sides[0] - sides[1]).mean() < 6 < sides[0].std() / 4
    assert np.ptp(stage_at_125(odd.click("Error"))[44:56, 68:82], axis=(0, 1)).max() == 0
    odd.click("Result")


def test_a_long_thin_page_is_folded_and_the_pointer_follows_it(odd):
    x, y, width, height = odd.show(1).box("atlas")
    shown = odd.read(*1.25 * np.array([x, y, width, height])).max(axis=2) > 24
    assert shown.mean() > 0.3
    rows = set()
    for across in np.arange(0.3, 0.7, 0.04):
        odd.page.mouse.move(x + across * width, y + height / 2)
        rows |= {int(re.findall(r"\d+", odd.facts()["Texel"])[-1])} if odd.facts() else set()
    assert np.ptp(list(rows)) > 100


def test_sharers_that_are_out_of_sight_get_an_arrow(session):
    for _ in range(10):
        session.page.press("#stage", "+")
    session.page.press("#stage", "Enter")
    assert not session.facts()["Shared by"].startswith("0")
    marks = session.read(*session.box("stage"), "overlay")
    is_marked = (np.abs(marks[..., :3] - SHARE).max(axis=2) < 20) & (marks[..., 3] > 200)
    assert is_marked.sum() > is_marked[16:-16, 16:-16].sum() + 30
    session.page.keyboard.press("Escape")


def test_a_material_is_one_surface_under_a_lamp_that_moves(browser, tmp_path):
    leans = np.where(np.indices((32, 32))[0, ..., None] < 16, [64, 128, 238], [192, 128, 238]).astype(np.uint8)
    layers = {
        "color": np.full((32, 32, 3), 200, np.uint8),
        "normal": leans,
        "roughness": np.full((32, 32), 230, np.uint8),
    }
    viewer = ViewerPage(browser, tmp_path)
    viewer.open(viewer_page("a", ge.factor(layer=layers, psnr=40, effort="instant")._levels), stage=(100, 80))
    top_over_bottom = []
    for keys in ([], ["ArrowRight"] * 6 + ["ArrowDown"] * 5):  # the top leans left, and the lamp starts there
        for key in keys:
            viewer.page.press("#stage", key)
        frame = viewer.read(*viewer.box("stage"))
        top_over_bottom.append(frame[26:34, 45:55].mean() - frame[50:58, 45:55].mean())
        assert np.ptp(frame[26:34, 45:55], axis=2).max() <= 1  # grey, where a normal map would be blue
    assert top_over_bottom[0] > 30 and top_over_bottom[1] < -30
    assert viewer.click("Image").settle().page.is_hidden("#play")
    viewer.close()
