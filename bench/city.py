"""The city of examples/three in Chromium, on its software device: memory, frame time, and how soon a view settles."""

import os
import runpy
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from common import Job, Unmeasured, table
from PIL import Image

import gpu_epitome as ge

EXAMPLES = Path(__file__).parents[1] / "examples" / "three"
FACADES, SIDE, PSNR = 256, 896, 40
SETTLED = 38  # dB against the same view of plain textures
# Shares of the flight. The first starts cold, and each of the others is a jump.
VIEWS = {"a street, cold": 0.05, "over the roofs": 0.55, "a corner": 0.225}
FLAGS = [
    *("--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--disable-gpu-watchdog"),
    *("--disable-background-networking", "--disable-component-update", "--no-first-run"),
]


def lay_out(job: Job, root: Path) -> None:
    """`instant` looks for no repeats, so the facades gain nothing from having few photographs behind them."""
    facades = runpy.run_path(str(EXAMPLES / "facades.py"))["facades"](list(job.photos.values()), FACADES, SIDE)
    factoring = ge.factor(list(facades), psnr=PSNR, effort="instant", mipmaps=True)
    factoring.export(root / "export")
    (root / "decoded").mkdir()
    for number in range(FACADES):
        Image.fromarray(factoring.reconstruct(image=number)).save(root / "decoded" / f"{number}.png", compress_level=0)
    (root / "examples").symlink_to(EXAMPLES)
    shutil.copy(Path(__file__).with_suffix(".html"), root)


class _Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_: Any) -> None:
        pass


@contextmanager
def opened(root: Path) -> Iterator[Any]:
    from playwright.sync_api import sync_playwright

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(_Quiet, directory=root)) as server, sync_playwright() as driver:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        path, is_root = shutil.which("chromium"), os.geteuid() == 0
        page = driver.chromium.launch(executable_path=path, args=FLAGS, chromium_sandbox=not is_root).new_page()
        page.goto(f"http://127.0.0.1:{server.server_port}/city.html", timeout=0)
        page.wait_for_function("'visit' in window", timeout=600_000)
        yield page
        server.shutdown()


def row(name: str, found: dict[str, Any]) -> list[object]:
    qualities = found["qualities"]
    good = next((frame for frame, quality in enumerate(qualities, 1) if quality >= SETTLED), "never")
    memory = [f"{found[key] / 1e6:.1f}" for key in ("bytes", "cachedBytes")]
    ratios = [f"{found['uastc'] / found['bytes']:.2f}x", f"{found['time'] / found['plainTime']:.2f}x"]
    return [
        name,
        *memory,
        *ratios,
        good,
        len(qualities),
        f"{qualities[-1]:.1f}",
        f"{found['slowest'] / found['plainTime']:.0f}x",
    ]


def city(job: Job) -> str:
    if not shutil.which("chromium") or not (EXAMPLES / "node_modules").is_dir():
        raise Unmeasured("It needs chromium, and `npm ci` in examples/three.")
    with TemporaryDirectory() as folder:
        lay_out(job, Path(folder))
        with opened(Path(folder)) as page:
            found = {name: page.evaluate("(share) => visit(share)", share) for name, share in VIEWS.items()}
    header = ["view", "MB in all", "of which cache", "UASTC over ours", "settled frame over plain"]
    header += [f"frames to {SETTLED} dB", "frames to settle", "dB then", "slowest frame over plain"]
    return table(header, [row(name, one) for name, one in found.items()])


PARTS = {"city": city}
