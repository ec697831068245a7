"""One image's stream: which page predicts it and how, its map, and its residual."""

import numpy as np

from ...device import Buffer, Device
from ...errors import InputError
from ..base import Shape
from ..entropy import EntropyReader, EntropyWriter
from .pages import StoredPage
from .patch_map import PatchMap
from .quadtree_map import QuadtreeMap
from .residual import Quantiser, Residual, check_length

PREDICTORS = ("none", "the page itself", "affine", "patches")
NONE, ITSELF, AFFINE, PATCHES = range(4)
_BY_MAP = {type(None): ITSELF, QuadtreeMap: AFFINE, PatchMap: PATCHES}
_TRIAL_SHARES = (64, 8)  # of the rows; together they add a seventh to the reading of a map
_SMALL_PIXELS = 1 << 20  # their patches take a few megabytes


def write_image(
    device: Device,
    image: Buffer,
    psnr: float,
    quantiser: Quantiser,
    page: tuple[int, Buffer] | None = None,
    mapping: QuadtreeMap | PatchMap | None = None,
) -> bytes:
    """`page` is a page's number and what it decodes to."""
    writer, (height, width, colours) = EntropyWriter(), image.shape
    predictor, number, prediction = NONE, 0, None
    if page:
        predictor, (number, prediction) = _BY_MAP[type(mapping)], page
    writer.put([predictor, number], model="header")
    if prediction and mapping:
        mapping.write(writer)
        prediction = mapping.draw(device, prediction)
    Residual(device, (height, width, colours), prediction).write(writer, image, psnr, quantiser)
    return writer.finish()


def read_header(reader: EntropyReader) -> tuple[int, int]:
    """The predictor, and the page's number."""
    predictor, page = reader.take(2, model="header", least=0).tolist()
    if predictor >= len(PREDICTORS):
        raise InputError(f"it needs predictor {predictor}, which is unknown; upgrade gpu-epitome")
    return predictor, page


def _try_first_rows(stream: bytes, size: tuple[int, int], side: int) -> None:
    """Listing a large image's patches takes more memory than the image, so a stream first shows that it has some."""
    for share in _TRIAL_SHARES:
        if size[0] * size[1] > share * _SMALL_PIXELS:
            reader = EntropyReader(stream)
            read_header(reader)
            PatchMap.read(reader, (size[0], -(-size[1] // share)), side)


def read_image(device: Device, shared: bytes, stream: bytes, shape: Shape) -> np.ndarray:
    """Whatever can be refused cheaply is refused before memory of the image's size is filled."""
    reader = EntropyReader(stream)
    predictor, number = read_header(reader)
    prediction, size = None, (shape[1], shape[0])
    check_length(stream, shape)
    if predictor != NONE:
        page = StoredPage.at(shared, number, shape)
        mapping: QuadtreeMap | PatchMap | None = None
        if predictor == AFFINE:
            mapping = QuadtreeMap.read(reader, size)
        elif predictor == PATCHES:
            _try_first_rows(stream, size, page.shape[1])
            mapping = PatchMap.read(reader, size, page.shape[1])
        elif page.shape != shape:
            raise InputError("the file is damaged: an image is not the size of the page that it copies")
        prediction = mapping.draw(device, page.decode(device)) if mapping else page.decode(device)
    pixels = Residual(device, shape, prediction).read(reader)
    reader.finish()
    return device.download(pixels)
