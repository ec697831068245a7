"""What the exported GLSL costs in Chromium: its fetches, and its time beside a plain texture's."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
from common import Job, geomean, table

import gpu_epitome as ge
from gpu_epitome.images.picture import Picture
from gpu_epitome.render.viewer.page import viewer_page

# What is drawn: the factored call, and the level of detail.
CASES = {
    "`epitomeFetch`, one pixel": ("epitomeFetch(map, pages, 0, ivec2(uv * size))", 0),
    "bilinear, level 0": ("epitomeSampleLod(map, pages, 0, uv, lod)", 0),
    "trilinear, levels 0 and 1": ("epitomeSampleLod(map, pages, 0, uv, lod)", 0.5),
    "trilinear, levels 1 and 2": ("epitomeSampleLod(map, pages, 0, uv, lod)", 1.5),
    "trilinear, levels 2 and 3": ("epitomeSampleLod(map, pages, 0, uv, lod)", 2.5),
    "trilinear, levels 3 and 4": ("epitomeSampleLod(map, pages, 0, uv, lod)", 3.5),
}
FLAGS = ["--enable-unsafe-swiftshader", "--ignore-gpu-blocklist", "--disable-background-networking"]


def _page(job: Job, image: np.ndarray) -> Path:
    """The viewer's page, which can upload a factoring, with shader.js in place of the viewer."""
    factoring, path = ge.factor(image, mipmaps=True, effort="fast"), job.out / "shader.html"
    page = viewer_page("bench", factoring._levels, [Picture(image)]).decode()
    path.write_text(page.replace("\nstart();\n", Path(__file__).with_suffix(".js").read_text()), "utf-8")
    return path.resolve()


def shader(job: Job) -> str:
    from playwright.sync_api import sync_playwright

    results = []
    with sync_playwright() as playwright:
        path, sandbox = shutil.which("chromium"), os.geteuid() != 0
        page = playwright.chromium.launch(executable_path=path, args=FLAGS, chromium_sandbox=sandbox).new_page()
        for image in job.few:
            page.goto(_page(job, image).as_uri())
            renderer, *rows = json.loads(page.evaluate("cases => measure(cases)", list(CASES.values())))
            results.append(rows)
    rows = [
        [name, *np.mean(values[:, :2], axis=0), f"{geomean(values[:, 2]):.0f}x"]
        for name, values in zip(CASES, np.swapaxes(results, 0, 1))
    ]
    header = ["sample", "map fetches", "page fetches", "time over a plain texture's"]
    return f"{table(header, rows)}\n\nThe renderer was {renderer}."


PARTS = {"shader": shader}
