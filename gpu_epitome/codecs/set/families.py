"""Our encoder: images that look alike form a family, whose most central member becomes its page.

Every image is first coded alone, which is the size to beat. Thumbnails then pick the image with the nearest relatives,
the key. It is coded as a page, the relatives are mapped onto it, and each keeps its prediction only if that saves
bytes. The page's own quality is searched last, since an error in it is paid for again in every residual.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from PIL import Image

from ...basics.progress import Report
from ...container.chunks import CHUNK_OVERHEAD
from ...device import Buffer, Device
from ..base import Coded
from .map_search import MapSearch
from .pages import MOST_GROWTH, StoredPage
from .quadtree_map import QuadtreeMap
from .residual import Quantiser
from .stream import write_image

_THUMBNAIL = 16
_STEPS, _SEARCH_STEPS = 10, 8  # of the progress bar, for each image
_TRIES = 2  # pages that an image is tried against, so that unrelated images do not cost a search for each pair
_CONSIDERED = 256  # images at a time, from which a family is picked
_LEAST_SAVING = 0.03  # below this, an image is not worth the decoding of a page
# Of a page, in dB above the target: an error in it would be paid for in each image.
_FIRST_BOOST, _HIGHER_BOOSTS, _LOWER_BOOSTS = 1.0, (2.0, 3.0, 4.5, 6.0), (0.0,)


def _signature(image: np.ndarray) -> np.ndarray:
    """A thumbnail, less its brightness and contrast."""
    small = Image.fromarray(image[..., image.shape[2] // 2]).resize((_THUMBNAIL,) * 2, Image.Resampling.BOX)
    values = np.asarray(small, float).ravel()
    return (values - values.mean()) / (values.std() + 1)


def _family(
    images: Sequence[np.ndarray], signatures: np.ndarray, waiting: list[int], most: int
) -> tuple[int, list[int]]:
    """The image with the most and the nearest relatives, and those."""
    own = signatures[waiting]
    area, colours = np.array([(images[n][..., 0].size, images[n].shape[2]) for n in waiting]).T
    squares = (own**2).sum(axis=1)
    distances = np.sqrt(np.maximum(squares[:, None] + squares - 2 * own @ own.T, 0))
    fits = (colours[:, None] == colours) & (area[:, None] <= MOST_GROWTH * area) & ~np.eye(len(own), dtype=bool)
    distances = np.where(fits, distances, 4 * _THUMBNAIL)
    key = int(np.sort(distances, axis=1)[:, : most - 1].sum(axis=1).argmin())
    return waiting[key], [waiting[n] for n in np.argsort(distances[key], kind="stable")[: most - 1] if fits[key, n]]


class _SetEncoder:
    """The pages so far, and each image's smallest stream so far."""

    def __init__(self, device: Device, images: Sequence[np.ndarray], psnr: float, report: Report) -> None:
        self._device, self._images, self._psnr, self._report = device, images, psnr, report
        self.pages, self.streams, self._done = list[bytes](), list[bytes](), 0
        for image in images:
            self.streams.append(write_image(device, device.upload(image), psnr, Quantiser()))
            self._advance(1)

    def _advance(self, steps: int) -> None:
        self._done += steps
        self._report(min(self._done / (_STEPS * len(self._images)), 1))

    def share(self, key: int, relatives: list[int]) -> list[int]:
        """Make the key a page if that saves bytes. Gives the images that then use it."""
        device, psnr, number = self._device, self._psnr, len(self.pages)
        pixels = {n: device.upload(self._images[n]) for n in (key, *relatives)}

        def predicted(n: int, texels: Buffer, mapping: QuadtreeMap | None) -> bytes:
            return write_image(device, pixels[n], psnr, Quantiser(), (number, texels), mapping)

        page, decoded = StoredPage.of_image(device, pixels[key], psnr + _FIRST_BOOST)
        search, maps, streams = MapSearch(device, decoded, 255**2 / 10 ** (psnr / 10)), {}, {}
        for n in relatives:
            mapping = search.find(pixels[n])
            stream = predicted(n, decoded, mapping)
            if len(stream) < (1 - _LEAST_SAVING) * len(self.streams[n]):
                maps[n], streams[n] = mapping, stream
            self._advance(_SEARCH_STEPS)
        if not maps:
            return []
        streams[key] = predicted(key, decoded, None)
        size = len(page.to_bytes()) + sum(map(len, streams.values()))
        first_size = size
        for boosts in (_HIGHER_BOOSTS, _LOWER_BOOSTS):  # upwards while that pays; downwards only if it never did
            for boost in boosts:
                other, decoded = StoredPage.of_image(device, pixels[key], psnr + boost)
                own = {n: predicted(n, decoded, maps.get(n)) for n in streams}
                other_size = len(other.to_bytes()) + sum(map(len, own.values()))
                if other_size >= size:
                    break
                size, page, streams = other_size, other, own
            if size < first_size:
                break
        if size + CHUNK_OVERHEAD >= sum(len(self.streams[n]) for n in streams):
            return []
        self.pages.append(page.to_bytes())
        for n, stream in streams.items():
            self.streams[n] = stream
        return list(streams)


def encode_families(device: Device, images: Sequence[np.ndarray], psnr: float, most: int, report: Report) -> Coded:
    """With at most `most` images to a page. The set never needs more bytes than its images do alone."""
    encoder, signatures = _SetEncoder(device, images, psnr, report), np.array([_signature(image) for image in images])
    tries = dict.fromkeys(range(len(images)), 0)
    while len(tries) > 1 and most > 1:
        key, relatives = _family(images, signatures, list(islice(tries, _CONSIDERED)), most)
        placed = encoder.share(key, relatives) if relatives else []
        for n in (key, *relatives):
            tries[n] += 1
            if n == key or n in placed or tries[n] == _TRIES:
                del tries[n]
    return Coded([[stream] for stream in encoder.streams], b"".join(encoder.pages))
