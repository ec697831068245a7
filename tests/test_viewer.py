"""The viewer's page, in Chromium."""

import re
from dataclasses import asdict, replace

import numpy as np
import pytest
import spec_compact
from browser import chromium_fixture, screenshot
from PIL import Image
from random_maps import joined, random_compact, random_shared
from samples import in_mode, noise, photo, sprite
from shader_runs import as_rgba

import gpu_epitome as ge
from gpu_epitome.cli.output import size
from gpu_epitome.images.collect import collect
from gpu_epitome.images.picture import Picture
from gpu_epitome.options import Compute
from gpu_epitome.render.viewer.page import viewer_page

browser = chromium_fixture()

HOSTILE = "<img src=x onerror=alert(1)><!--<script>{{script}}"
NO_COMPRESSION = """{
  const real = WebGL2RenderingContext.prototype.getExtension;
  WebGL2RenderingContext.prototype.getExtension = function (name) {
    return name.includes("compress") ? null : real.call(this, name);
  };
}"""
READ_CANVAS = """() => {
  const gl = document.getElementById("canvas").getContext("webgl2"), { width, height } = gl.canvas;
  const pixels = new Uint8Array(4 * width * height);
  gl.readPixels(0, 0, width, height, gl.RGBA, gl.UNSIGNED_BYTE, pixels);
  return [height, width, pixels.join(" ")];
}"""


def settle(page):
    page.wait_for_selector("body:is([data-state=drawn], [data-state=failed])", state="attached", timeout=90_000)
    return page


def opened(browser, path, html, fragment="", script=""):
    path.write_bytes(html)
    page = browser.new_page(viewport={"width": 1000, "height": 320})
    page.complaints = []
    page.on("pageerror", page.complaints.append)
    page.on("dialog", page.complaints.append)
    page.on("console", lambda message: re.search("INVALID_|Refused", message.text) and page.complaints.append(message))
    page.on("request", lambda request: request.is_navigation_request() or page.complaints.append(request.url))
    page.add_init_script(script or ";")
    page.goto(path.as_uri() + fragment)
    return settle(page)


CASES = {
    "raw": (lambda: photo(height=45, width=70), {"psnr": 28}, ""),
    "alpha": (lambda: sprite(48), {"exact": True}, ""),
    "16 bits": (lambda: in_mode(sprite(48), 2, 16), {"exact": True}, ""),
    "one pixel": (lambda: noise(1, 1, 3), {"exact": True}, ""),
    "astc": (lambda: photo(height=45, width=70), {"psnr": 28, "texture": "astc4x4"}, ""),
    "decoded": (lambda: in_mode(sprite(48), 2, 8), {"psnr": 24, "texture": "bc3", "alpha": "data"}, NO_COMPRESSION),
}


@pytest.mark.parametrize("case", CASES)
def test_pixels_draws_what_reconstruct_gives(browser, case, tmp_path):
    source, options, script = CASES[case]
    factoring = ge.factor(source(), effort="fast", **options)
    page = opened(browser, tmp_path / "page.html", viewer_page("a", factoring._levels), "#pixels", script)
    height, width, numbers = page.evaluate(READ_CANVAS)
    truth = as_rgba(factoring.reconstruct()) / (257 if case == "16 bits" else 1)
    drawn = np.array(numbers.split(), int).reshape(height, width, 4)[::-1]
    if case in ("alpha", "16 bits"):  # a filtered sample has no colour where it has no coverage
        drawn[truth[..., 3] == 0, :3] = truth[truth[..., 3] == 0, :3] = 0
    np.testing.assert_allclose(drawn, truth, atol=0.51 if "exact" in options else 2)
    assert not page.complaints
    page.close()


def test_pixels_draws_through_a_shared_page(browser, tmp_path):
    contents = random_shared(0)
    page = opened(browser, tmp_path / "page.html", viewer_page("a", [contents]), "#pixels")
    height, width, numbers = page.evaluate(READ_CANVAS)
    drawn = np.array(numbers.split(), int).reshape(height, width, 4)[::-1, :, :3]
    np.testing.assert_array_equal(drawn, ge.Factoring([contents], Compute()).reconstruct())
    page.close()


def test_it_says_when_webgl_is_missing(browser, tmp_path):
    html = viewer_page("a", ge.factor(noise(2, 2), exact=True)._levels)
    page = opened(browser, tmp_path / "page.html", html, script="HTMLCanvasElement.prototype.getContext = () => null")
    assert "needs WebGL 2" in page.inner_text("#failure")


class Session:
    """A progressive collection in a format that the browser lacks, with the first image's original."""

    def __init__(self, browser, folder):
        self.source = photo(height=64, width=96)
        paths = [folder / "first.png", folder / f"{HOSTILE}.png"]
        for path, pixels in zip(paths, (self.source, photo("chelsea", 40, 56))):
            Image.fromarray(pixels).save(path)
        self.factoring = ge.factor(paths, psnr=29, progressive=[22], texture="bc1", mipmaps=True, effort="fast")
        html = viewer_page(f"</script>{HOSTILE}", self.factoring._levels, collect(paths[0], 1 << 20))
        self.page = opened(browser, folder / "page.html", html, script=NO_COMPRESSION)

    def click(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()
        settle(self.page)

    def corner(self, width=96, height=64):
        """Where the image starts, at 1:1."""
        box = self.page.locator("#stage").bounding_box()
        left, top = box["width"] / 2 - width / 2, box["height"] / 2 - height / 2
        return int(box["x"]) - int(np.floor(0.5 - left)), int(box["y"]) - int(np.floor(0.5 - top))

    def image(self, width=96, height=64, shift=0):
        left, top = self.corner(width, height)
        hidden = "#divider, #overlay, #notes, #zooms, #motion { visibility: hidden }"
        return screenshot(settle(self.page), style=hidden)[top : top + height, left + shift : left + shift + width]


@pytest.fixture(scope="module")
def whole_session(browser, tmp_path_factory):
    return Session(browser, tmp_path_factory.mktemp("viewer"))


@pytest.fixture
def session(whole_session):
    whole_session.page.evaluate("""() => {
      for (const name of ["Image", "Result", "Fit", "1:1"]) {
        [...document.querySelectorAll("button")].find((button) => button.textContent === name).click();
      }
    }""")
    yield whole_session
    assert not whole_session.page.complaints


def test_names_stay_text_and_the_figures_and_the_fallback_are_told(whole_session):
    page, factoring = whole_session.page, whole_session.factoring
    assert page.inner_text("#title").startswith(f"</script>{HOSTILE}")
    assert page.locator("option").all_text_contents() == ["first", HOSTILE]
    assert page.inner_text("#memory-bytes") == size(factoring.memory_bytes)
    assert float(page.inner_text("#saving")[:-1]) == pytest.approx(factoring.saving, abs=0.051)
    assert page.inner_text("#psnr") == f"{factoring.images[0].psnr:.1f}"
    assert "lacks BC1, so it draws from decoded pages" in page.inner_text("#notes")


def test_the_slider_has_the_original_on_its_left_and_the_view_pans_and_zooms(session):
    page, truth, shown = session.page, session.factoring.reconstruct(image=0), session.image()
    np.testing.assert_allclose(shown[:, :47], session.source[:, :47], atol=1)
    np.testing.assert_allclose(shown[:, 49:], truth[:, 49:], atol=2)
    left, top = session.corner()
    for start, stop in ((left + 48, left - 100), (left + 10, left + 40)):  # the slider, then the image
        page.mouse.move(start, top)
        page.mouse.down()
        page.mouse.move(stop, top)
        page.mouse.up()
    np.testing.assert_allclose(session.image(shift=30), truth, atol=2)
    page.mouse.wheel(0, -200)
    page.locator("#zoom", has_text="141%").wait_for()


def test_the_pointer_shows_a_blocks_source_and_those_that_share_it(session):
    page, (left, top) = session.page, session.corner()
    block = next(block for block in session.factoring.transforms(image=0) if block.gain.any())
    page.mouse.move(left + int(block.x) + 2, top + int(block.y) + 2)
    assert page.inner_text("#block-name") == f"{block.side} \u00d7 {block.side} at ({block.x}, {block.y})"
    facts = page.inner_text("#block-facts")
    centre = [float(number) for number in re.search(r"\((.*), (.*)\)", facts).groups()]
    assert centre == pytest.approx(block.affine @ [block.x + block.side / 2, block.y + block.side / 2, 1], abs=0.06)
    assert re.search(r"Shared by\s+\d+ other block", facts)
    page.locator("#atlas").hover()
    assert re.search(r"Read by\s+\d+ block", page.inner_text("#block-facts"))


def test_the_papers_pictures(session):
    pictures = {}
    for name in ("Blocks", "Charts", "Usage", "Map", "Error"):
        session.click(name)
        pictures[name] = session.image()
        assert pictures[name].std(axis=(0, 1)).max() > 10, name
    assert len({picture.tobytes() for picture in pictures.values()}) == 5
    error = np.abs(session.factoring.reconstruct(image=0).astype(int) - session.source).max(axis=2).clip(0, 32)
    assert np.corrcoef(error.ravel(), pictures["Error"].sum(axis=2).ravel())[0, 1] > 0.97
    for block in session.factoring.transforms(image=0):
        assert (pictures["Blocks"][block.y, block.x : block.x + block.side, 0] > 190).all() or block.side < 5


def test_the_level_slider_and_the_picker(session):
    page = session.page
    page.select_option("#picker", "1")
    page.fill("#level", "0")
    settle(page)
    session.click("1:1")
    np.testing.assert_allclose(session.image(56, 40), session.factoring.reconstruct(image=1, level=0), atol=2)
    assert page.inner_text("#memory-bytes") == size(session.factoring._levels[0].memory_bytes)
    assert page.get_by_role("button", name="Error").is_disabled()
    page.select_option("#picker", "0")
    page.fill("#level", "1")
    settle(page)


def test_the_scene_moves_and_counts_its_frames(session):
    page = session.page
    page.get_by_role("button", name="3D scene").click()
    page.wait_for_function("document.querySelector('#fps:not(.idle)')?.textContent > 0", timeout=90_000)
    session.click("Pause")
    before = session.image(400, 150)
    assert before[100:].std() > 10
    page.get_by_role("button", name="Play").click()
    page.wait_for_timeout(1000)
    session.click("Pause")
    assert np.abs(session.image(400, 150) - before).mean() > 1


class CompactSession(Session):
    """Version 2: an image with entries, one with none, and stripes with their original."""

    def __init__(self, browser, folder):
        self.source = np.tile(np.uint8([[0, 255]]), (64, 48))[..., None]
        stripes = ge.factor(self.source, psnr=60, effort="instant", mipmaps=True)._contents
        contents = joined(random_compact(0), random_compact(5), stripes)
        self.factoring = ge.Factoring([contents], Compute())
        html = viewer_page("a", [contents], [replace(Picture(self.source), name="c")])
        self.page = opened(browser, folder / "page.html", html)

    def pick(self, index):
        self.page.select_option("#picker", str(index))
        settle(self.page)
        self.click("1:1")
        return self.factoring._contents.images[index]


@pytest.fixture(scope="module")
def compact(browser, tmp_path_factory):
    session = CompactSession(browser, tmp_path_factory.mktemp("viewer"))
    yield session
    assert not session.page.complaints
    session.page.close()


@pytest.mark.parametrize("index", [0, 1], ids=["entries", "no entries"])
def test_version_2_is_drawn_and_counted_and_the_pointer_tells_a_pixels_taps(compact, index):
    page, factoring, image = compact.page, compact.factoring, compact.pick(index)
    width, height = image.info.width, image.info.height
    np.testing.assert_allclose(compact.image(width, height), factoring.reconstruct(image=index), atol=2)
    assert page.inner_text("#memory-bytes") == size(factoring.memory_bytes)
    assert page.get_by_role("button", name="Blocks").is_disabled() == (index == 1)
    words, (left, top) = factoring._contents.atlases[index].map.tolist(), compact.corner(width, height)
    counts = spec_compact.tap_counts(words, asdict(image.compact), height, width, verbatim=24)
    for count in np.unique(counts)[[0, 1, -2, -1]]:
        y, x = np.argwhere(counts == count)[-1]
        page.mouse.move(left + int(x) + 0.5, top + int(y) + 0.5)
        said = {-1: "none: it is verbatim", 0: "none$"}.get(count, f"{count} ")
        assert re.search(rf"Taps\s+{said}", page.inner_text("#block-facts"))


def test_version_2_and_its_original_are_equally_light_from_afar(compact):
    compact.pick(2)
    for _ in range(2):
        compact.page.locator("#stage").press("-")
    compact.page.locator("#zoom", has_text="50%").wait_for()
    np.testing.assert_allclose(compact.image(40, 24), 188, atol=1)
