"""Pages with three.js in them, served on loopback."""

import base64
import json
import threading
from contextlib import contextmanager
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
from browser import EXAMPLE, three_js

# Without these, the device is lost when WebGPU first draws to a canvas.
WEBGPU_CANVAS = ("--use-webgpu-adapter=swiftshader", "--enable-features=Vulkan", "--use-vulkan=swiftshader")
_IMPORTS = {
    "three": "/node_modules/three/build/three.module.js",
    "three/webgpu": "/node_modules/three/build/three.webgpu.js",
    "three/addons/": "/node_modules/three/examples/jsm/",
}
_STAGE = f"""<!doctype html><link rel="icon" href="data:,">
<script type="importmap">{json.dumps({"imports": _IMPORTS})}</script>
<script type="module" src="/three_stage.js"></script>"""
# Every test's script is the body of a function, with these in scope.
_SCOPE = """THREE, GLTFLoader, EpitomeLoader, loadEpitomeMaterial, renderer, camera, draw, settled, quad, plain,
  watchMemory"""


@contextmanager
def served(root):
    """The address of `root`, laid over the example's folder."""
    three_js()
    (root / "stage.html").write_text(_STAGE)

    class Handler(SimpleHTTPRequestHandler):
        def translate_path(self, path):
            files = [folder / unquote(urlsplit(path).path[1:]) for folder in (root, EXAMPLE, Path(__file__).parent)]
            return str(next(filter(Path.is_file, files), files[0]))

        def end_headers(self):
            self.send_header("Access-Control-Allow-Origin", "*")
            self.send_header("Cache-Control", "max-age=600" if "node_modules" in self.path else "no-store")
            super().end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class Page:
    def __init__(self, context, url):
        self.page, self.complaints, self.requests = context.new_page(), [], []

        def note(message):
            if message.type in ("warning", "error") and "GPU stall" not in message.text:
                self.complaints.append(message.text)

        self.page.on("pageerror", lambda error: self.complaints.append(str(error)))
        self.page.on("console", note)
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.goto(url)

    def run(self, kind, script, complaints=0):
        """What the script returns on stage.html. `said` then has what the console complained of."""
        result = self.page.evaluate(f"async (kind) => {{ const {{ {_SCOPE} }} = await stage(kind); {script} }}", kind)
        self.said, self.complaints = self.complaints, []
        assert len(self.said) == complaints, self.said
        return result


def pixels(drawn):
    return np.frombuffer(base64.b64decode(drawn), np.uint8).reshape(64, 64, 4)[..., :3].astype(int)
