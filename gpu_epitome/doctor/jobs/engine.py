"""Jobs for single steps: matching, copies, EM, a model's coverage, and the edits."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from ...basics.progress import silent
from ...device import Device
from ...device.copies import add_copies, copy_rectangle, scatter_rows
from ...editing.delight import delight
from ...editing.paint import paint
from ...editing.rebuild import inpaint, transfer
from ...encoder.margin import ignored_around
from ...methods.em.mixture import Mixture
from ...models.coverage import Spans
from ...models.uses import MIRROR, REPEAT
from ...search.exhaustive import best_matches
from ...search.grids import corners_of
from ...search.group import COUNTED, MARGIN, UNSEEN, Group

_PERIOD = 16  # of the tiling that is edited


def noise(*shape: int, low: int = 0, high: int = 256) -> np.ndarray:
    return np.random.default_rng(1).integers(low, high, shape, np.uint8)


def speed(pixels: int, start: float) -> str:
    return f"{pixels / (time.perf_counter() - start) / 1e6:.2f} Mpx/s"


def _matching(dtype: type, side: int, prune: bool, device: Device) -> tuple[bool, str]:
    """The image is the source moved by (5, 3), and one brighter in one channel."""
    source = (noise(side, side, 3) // 2).astype(dtype)
    image = source[3:, 5:] + np.array([1, 0, 0], dtype)
    start = time.perf_counter()
    xy, ssd = best_matches(device, image, source, 8, 2, prune)
    rate = len(xy) * (side - 7) ** 2 * 192 / (time.perf_counter() - start)
    truth = corners_of(((side - 3) // 8, (side - 5) // 8), 8) + np.array([5, 3])
    return np.array_equal(xy[:, 0], truth) and bool((ssd[:, 0] == 64).all()), f"{rate / 1e9:.0f} GMAC/s"


def _copies(device: Device) -> tuple[bool, str]:
    """What a large input's parts need."""
    pixels, sums, order = noise(40, 50, 3), noise(3, 99).astype(np.int64) << 40, np.array([2, 0, 1], np.int32)
    part = copy_rectangle(device, device.upload(pixels), slice(3, 99), slice(5, 22))
    scattered, total = device.zeros(sums.shape, np.int64), add_copies(device, device.upload(sums))
    scatter_rows(device, device.upload(sums), device.upload(order), scattered)
    got = device.download(part), device.download(scattered)[order], device.download(total)[0]
    return all(map(np.array_equal, got, (pixels[3:, 5:22], sums, sums.sum(axis=0)))), ""


def _em_step(device: Device) -> tuple[bool, str]:
    """The epitome is the image with noise: each patch must find its own place, and one step must remove the noise."""
    random = np.random.default_rng(1)
    image = random.integers(0, 256, (32, 32, 3), np.uint8)
    group = Group.of_image(device, device.upload(image))
    mixture = Mixture(group, 8, image + random.normal(0, 10, image.shape), np.full(image.shape, 100.0))
    start = time.perf_counter()
    _, (positions,) = mixture.step(mixture.windows, 4.0, silent)
    patches, places = 7**2, 25**2
    rate = patches * places / (time.perf_counter() - start)
    means, variances = mixture.parameters()
    found = np.array_equal(positions, 4 * np.indices((7, 7)).T)
    return found and np.allclose(means, image, atol=0.01) and np.allclose(variances, 4), f"{rate / 1e6:.0f} M pairs/s"


def _coverage(device: Device) -> tuple[bool, str]:
    """A square that lies across the edge of an image, which repeats across and is mirrored down."""
    side = 64
    corners, start = np.array([[-8, -24], [8, -24], [-8, -16], [8, -16]]) / side, time.perf_counter()
    spans = Spans(device, (side, side))
    spans.add(corners[[[0, 1, 2], [1, 2, 3]]], (REPEAT, MIRROR))
    ignored = ignored_around(device, spans.covered(), repeats=True, mipmaps=True)
    wanted = np.full((side, side), UNSEEN)
    wanted[8:32, :32], wanted[16:24, 8:24] = MARGIN, COUNTED
    right = np.array_equal(ignored, np.roll(wanted, -16, axis=1))
    return right, speed(side**2, start)


def _edits(device: Device) -> tuple[bool, str]:
    """On a tiling, where the right answer is the tiling itself."""
    repeats, tile = 4, noise(_PERIOD // 4, _PERIOD // 4, 3, low=60, high=200).repeat(4, axis=0).repeat(4, axis=1)
    truth, start = np.tile(tile, (repeats, repeats, 1)), time.perf_counter()
    spot, painted, everywhere = np.zeros(truth.shape[:2], bool), truth.copy(), truth.copy()
    spot[22:26, 22:26] = painted[22:26, 22:26] = 1
    everywhere.reshape(repeats, _PERIOD, repeats, _PERIOD, 3)[:, 6:10, :, 6:10] = 1
    results = [
        (inpaint(device, painted, spot, 8, silent), truth),
        (transfer(device, truth, ~spot, spot, 8, silent), truth),
        (delight(device, truth, 16, silent)[0], truth),
        (paint(device, truth, painted, 0.1, 16, silent), everywhere),
    ]
    right = all(abs(got.astype(int) - wanted).mean() < 2 for got, wanted in results)
    return right, speed(4 * spot.size, start)


JOBS: dict[str, Callable[[Device], tuple[bool, str]]] = {
    "matching, 8 bits": partial(_matching, np.uint8, 128, False),
    "matching with pruning": partial(_matching, np.uint8, 96, True),
    "matching, 16 bits": partial(_matching, np.uint16, 48, False),
    "copies": _copies,
    "method em": _em_step,
    "coverage": _coverage,
    "edits": _edits,
}
