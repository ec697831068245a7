"""What a copy of a photograph adds to an exact factoring in the direct form."""

from collections.abc import Callable

import numpy as np
from common import Job, table

import gpu_epitome as ge

Pair = tuple[np.ndarray, np.ndarray]
PAIRS: dict[str, Callable[[np.ndarray], Pair]] = {
    "a twin": lambda image: (image, image.copy()),
    "mirrored": lambda image: (image, image[:, ::-1]),
    "turned by a quarter": lambda image: (image, np.rot90(image)),
    "cropped": lambda image: (image, image[13:-30, 7:-22]),
    "shifted, wrapping around": lambda image: (image, np.roll(image, (5, 3), axis=(0, 1))),
    "shifted by 3 and 5 pixels, into new content": lambda image: (image[:-5, :-3], image[5:, 3:]),
}


def _bytes(*images: np.ndarray) -> int:
    return ge.factor(list(map(np.ascontiguousarray, images)), exact=True, compact=False).memory_bytes


def copies(job: Job) -> str:
    rows = []
    for name, make in PAIRS.items():
        added = [_bytes(first, second) / _bytes(first) - 1 for first, second in map(make, job.few)]
        rows.append([name, f"{np.mean(added):.1%}", f"{max(added):.1%}"])
    return table(["the second image is", "it adds", "at worst"], rows)


PARTS = {"exact-copies": copies}
