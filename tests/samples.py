"""The tests' images: CC0 photographs that ship with scikit-image, and drawn ones."""

import io
import os
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import cache
from unittest import mock

import numpy as np
import pytest
from skimage import data

from gpu_epitome.cli.commands import run
from gpu_epitome.encoder.pipeline import factor_pictures
from gpu_epitome.images.picture import Picture
from gpu_epitome.options import Options

DIRECT = {"compact": False, "effort": "fast"}
# Each way to meet a lossy target, as keywords of `factor`.
WAYS = {"compact": {"effort": "fast"}, "direct": DIRECT, "wang": {"method": "wang", "effort": "fast"}}


def in_ways(*names):
    """Runs a test with each of these as its `way`."""
    return pytest.mark.parametrize("way", [WAYS[name] for name in names], ids=names)


in_both_forms, in_every_way = in_ways("compact", "direct"), in_ways(*WAYS)


@cache
def _whole(name):
    pixels = getattr(data, name)()
    pixels.flags.writeable = False
    return pixels


def photo(name="coffee", height=96, width=128, top=100, left=150):
    return _whole(name)[top : top + height, left : left + width].copy()


def noise(*shape, dtype=np.uint8, seed=0):
    return np.random.default_rng(seed).integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def tiling(period, height, width, channels=3):
    cell = noise(period, period, channels)
    return np.tile(cell, (height // period + 1, width // period + 1, 1))[:height, :width].copy()


def sprite(side=96, seed=0):
    """A soft-edged disc of a photograph, with junk under its clear pixels."""
    y, x = np.indices((side, side)) - side / 2
    alpha = np.clip((side / 2.6 - np.hypot(x, y)) * 70, 0, 255).astype(np.uint8)
    colour = np.where(alpha[..., None] > 0, photo("coffee", side, side), noise(side, side, 3, seed=seed))
    return np.dstack([colour, alpha])


def in_mode(rgba, channels, depth):
    """A 16-bit image gets low bits of its own."""
    pixels = rgba[..., [[1], [1, 3], [0, 1, 2], [0, 1, 2, 3]][channels - 1]]
    if depth == 16:
        between = (pixels > 0) & (pixels < 255)
        pixels = pixels.astype(np.uint16) * 257 + noise(*pixels.shape) // 4 * between
    return pixels[..., 0] if channels == 1 else pixels


def psnr(source, decoded, coverage=True):
    assert (source.shape, source.dtype) == (decoded.shape, decoded.dtype)
    peak = np.iinfo(source.dtype).max
    a, b = (np.atleast_3d(pixels).astype(float) for pixels in (source, decoded))
    if a.shape[2] in (2, 4) and a[..., -1].min() == peak == b[..., -1].min():
        a, b = a[..., :-1], b[..., :-1]
    elif a.shape[2] in (2, 4) and coverage:
        for pixels in (a, b):
            pixels[..., :-1] *= pixels[..., -1:] / peak
    error = ((a - b) ** 2).mean()
    return 10 * np.log10(peak**2 / error) if error else np.inf


def factor_on(device, pixels, **options):
    """The contents, from a device of the test's own choosing."""
    return factor_pictures(
        device, [Picture(np.atleast_3d(pixels), "a", "a")], [None], Options(**options), lambda *_: None
    )[-1]


def python(code, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code], env=os.environ | environment, stderr=subprocess.PIPE, text=True
    )


def succeeds(process):
    errors = process.communicate(timeout=600)[1]
    assert process.returncode == 0, errors
    return errors


def called(*arguments, cwd="."):
    """As `command`, but in this process, which saves the start of another."""
    line, status = ["gpu-epitome", *map(str, arguments)], 0
    with (
        mock.patch.object(sys, "argv", line),
        chdir(cwd),
        redirect_stdout(io.StringIO()) as out,
        redirect_stderr(io.StringIO()) as errors,
    ):
        try:
            run()
        except SystemExit as end:
            status = end.code
    return subprocess.CompletedProcess(line, status, out.getvalue(), errors.getvalue())


def command(*arguments, **keywords):
    line = [sys.executable, "-m", "gpu_epitome", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=200, **keywords)
