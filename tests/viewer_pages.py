"""The viewer's page in Chromium: opening it, working its controls, and reading its canvases."""

import base64
import re

import numpy as np

# A rectangle of the page as RGBA, from the WebGL canvas or the overlay, at one canvas pixel for each of the page's.
_READ = """([id, left, top, width, height]) => {
  const pen = new OffscreenCanvas(width, height).getContext("2d", { willReadFrequently: true });
  pen.drawImage(document.getElementById(id), -left, -top);
  return btoa(Array.from(pen.getImageData(0, 0, width, height).data, (byte) => String.fromCharCode(byte)).join(""));
}"""
_BOX = """(id) => {
  const { x, y, width, height } = document.getElementById(id).getBoundingClientRect();
  return [x + scrollX, y + scrollY, width, height];
}"""
_WAIT = """async () => {
  for (const start = Date.now(); !(CONDITION); await new Promise((go) => setTimeout(go, 10))) {
    if (Date.now() - start > 120_000) throw new Error("It did not happen in two minutes.");
  }
}"""
_SMALL_PANES = """#stage {{ width: {}px; height: {}px; }}
#atlas {{ flex: none; width: 132px; height: 100px; min-height: 0; }}
#strip {{ height: 44px; }}</style>"""
_CLICK = """(names) => names.forEach((name) =>
  [...document.querySelectorAll("button")].find((button) => button.textContent === name).click())"""


class ViewerPage:
    """It starts with nothing moving. What it should never do is listed in `complaints`."""

    def __init__(self, browser, folder, script="", **options):
        options = {"viewport": {"width": 780, "height": 560}, "reduced_motion": "reduce"} | options
        self.page, self.complaints, self._folder, self._count = browser.new_page(**options), [], folder, 0
        page, complain = self.page, self.complaints.append
        page.set_default_timeout(90_000)
        page.on("pageerror", complain)
        page.on("dialog", complain)
        page.on("console", lambda message: re.search("INVALID_|Refused", message.text) and complain(message))
        page.on("request", lambda request: request.is_navigation_request() or complain(request.url))
        page.add_init_script(script or ";")

    def open(self, html, fragment="", stage=None):
        """Every pixel is dear on a software GPU, so the panes are small if a size is given for the `stage`."""
        if stage:
            html = html.replace(b"</style>", _SMALL_PANES.format(*stage).encode(), 1)
        self._count += 1
        (path := self._folder / f"page-{self._count}.html").write_bytes(html)
        self.page.goto(path.as_uri() + fragment)
        return self.settle()

    def close(self):
        self.page.close()
        assert not self.complaints

    def until(self, condition):
        """Playwright's own wait calls `eval`, which the page's policy forbids."""
        self.page.evaluate(_WAIT.replace("CONDITION", condition))
        return self

    def settle(self):
        return self.until("['drawn', 'failed'].includes(document.body.dataset.state)")

    def text(self, name):
        return self.page.evaluate("(id) => document.getElementById(id).innerText", name)

    def facts(self):
        lines = self.text("block-facts").splitlines()
        return dict(zip(lines[::2], lines[1::2]))

    def click(self, *names):
        self.page.evaluate(_CLICK, names)
        return self

    def show(self, image):
        """At 1:1."""
        self.page.select_option("#picker", str(image))
        return self.settle().click("1:1")

    def box(self, name):
        return self.page.evaluate(_BOX, name)

    def read(self, left, top, width, height, canvas="canvas"):
        area = [round(number) for number in (left, top, width, height)]
        text = self.settle().page.evaluate(_READ, [canvas, *area])
        pixels = np.frombuffer(base64.b64decode(text), np.uint8).reshape(area[3], area[2], 4).astype(int)
        return pixels[..., :3] if canvas == "canvas" else pixels

    def corner(self, width, height):
        """Where an image of this size starts, at 1:1."""
        x, y, across, down = self.box("stage")
        left, top = across / 2 - width / 2, down / 2 - height / 2
        return int(x) - int(np.floor(0.5 - left)), int(y) - int(np.floor(0.5 - top))

    def image(self, width, height, shift=0):
        left, top = self.settle().corner(width, height)
        return self.read(left + shift, top, width, height)

    def fitted(self, pane, width, height):
        """Where content of this size starts when it is fitted to a pane, and its scale."""
        x, y, across, down = self.box(pane)
        margins = min(32, across / 24)
        scale = min((across - margins) / width, (down - margins) / height)
        return np.array([x + (across - scale * width) / 2, y + (down - scale * height) / 2]), scale
