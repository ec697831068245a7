"""Opens a `Collection` that release 0.2 pickled. Such a pickle holds its images as that release's kernels read them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..model import Atlas, Contents, ImageInfo, Placed, Worst
from .taps import NOTE, Tapped

VERSION = 1  # of that layout
_CONSTANTS = "DEPTH", "COLOURS", "PAGE_COLOURS", "ALPHA", "OUT_ALPHA", "PREMULTIPLIED"
_SHAPE_NUMBERS, _HOLES = 265, 9  # of a shape then, and the place of the one that it has gained


def images_of_pack(pack: Mapping[str, Any]) -> Iterator[Contents]:
    """Each one, decoded."""
    data, shapes = np.concatenate(pack["parts"]), pack["shapes"]

    def shape_at(start: int) -> np.ndarray:
        return np.insert(shapes[start : start + _SHAPE_NUMBERS], _HOLES, 0)

    pages: dict[tuple[int, int], np.ndarray] = {}  # the last shared page
    for row, (name, width, height, channels, depth, rms, kind, *worst) in zip(pack["table"], pack["records"]):
        *constants, is_shared = pack["kinds"][row["kind"]]
        numbers, place = row["image"].tolist(), (int(row["map"]), int(row["shape"]))
        tapped = Tapped(
            dict(zip(_CONSTANTS, constants)), shape_at(place[1]), data[place[0] :], data[row["pages"] :], numbers
        )
        if is_shared:
            if place not in pages:
                after = place[1] + _SHAPE_NUMBERS
                pages = {place: tapped.as_page(shape_at(after), shapes[after + _SHAPE_NUMBERS :][:15].tolist())}
            tapped = tapped.reading(pages[place])
        coverage, repeats, is_nearest = numbers[-3:]
        image = Placed(ImageInfo(name, width, height, channels, depth, rms, Worst(*worst), kind), 0, 0, bool(coverage))
        image = replace(image, wrap="repeat" if repeats else "clamp", filter="nearest" if is_nearest else "linear")
        yield Contents((image,), (Atlas.verbatim(tapped.pixels()),), {}, notes=(NOTE,))
