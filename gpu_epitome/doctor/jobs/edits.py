"""The edits, on a tiling, where the right answer is the tiling itself."""

import time

import numpy as np

from ...device import Device
from ...editing.delight import delight
from ...editing.paint import paint
from ...editing.rebuild import inpaint, transfer

_PERIOD = 16


def _tiling(repeats: int) -> np.ndarray:
    coarse = np.random.default_rng(1).integers(60, 200, (_PERIOD // 4, _PERIOD // 4, 3), np.uint8)
    return np.tile(coarse.repeat(4, axis=0).repeat(4, axis=1), (repeats, repeats, 1))


def edits(device: Device, repeats: int = 4) -> tuple[bool, str]:
    truth, start = _tiling(repeats), time.perf_counter()
    spot, painted, everywhere = np.zeros(truth.shape[:2], bool), truth.copy(), truth.copy()
    spot[22:26, 22:26] = painted[22:26, 22:26] = 1
    everywhere.reshape(repeats, _PERIOD, repeats, _PERIOD, 3)[:, 6:10, :, 6:10] = 1
    results = [
        (inpaint(device, painted, spot, 8, lambda _: None), truth),
        (transfer(device, truth, ~spot, spot, 8, lambda _: None), truth),
        (delight(device, truth, 16, lambda _: None)[0], truth),
        (paint(device, truth, painted, 0.1, 16, lambda _: None), everywhere),
    ]
    right = all(abs(got.astype(int) - wanted).mean() < 2 for got, wanted in results)
    return right, f"{4 * spot.size / (time.perf_counter() - start) / 1e6:.2f} Mpx/s"


JOBS = {"edits": edits}
