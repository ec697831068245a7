"""Chromium on its software GPU, with no network."""

import io
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

EXAMPLE = Path(__file__).parents[1] / "examples" / "three"
FLAGS = [
    *("--use-angle=swiftshader", "--enable-unsafe-swiftshader", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync", "--enable-unsafe-webgpu"),
]


@contextmanager
def chromium(*flags):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        path = shutil.which("chromium")
        options = {"args": [*FLAGS, *flags], "chromium_sandbox": os.geteuid() != 0}
        browser = playwright.chromium.launch(executable_path=path, **options)
        try:
            yield browser
        finally:
            browser.close()


def chromium_fixture(*flags):
    """One browser for the module that calls this."""

    @pytest.fixture(scope="module")
    def browser():
        if not shutil.which("chromium"):
            pytest.skip("chromium is not installed")
        with chromium(*flags) as opened:
            yield opened

    return browser


def three_js():
    if not (folder := EXAMPLE / "node_modules" / "three").is_dir():
        pytest.skip("three.js is not installed; run `npm ci` in examples/three")
    return folder


def screenshot(page, **options):
    return np.asarray(Image.open(io.BytesIO(page.screenshot(**options))).convert("RGB")).astype(int)
