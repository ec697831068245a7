"""One image's stream: which page predicts it and how, its map, and its residual."""

import numpy as np

from ...device import Buffer, Device
from ...errors import InputError
from ..base import Shape
from ..entropy import Reader, Writer
from .pages import Page
from .patches import PatchMap
from .residual import Quantiser, Residual
from .warps import WarpMap

PREDICTORS = ("none", "the page itself", "affine", "patches")
NONE, ITSELF, AFFINE, PATCHES = range(4)


def write_image(
    device: Device,
    image: Buffer,
    psnr: float,
    quantiser: Quantiser,
    page: tuple[int, Buffer] | None = None,
    mapping: WarpMap | PatchMap | None = None,
) -> bytes:
    """`page` is a page's number and what it decodes to."""
    writer, (height, width, colours) = Writer(), image.shape
    predictor = NONE if not page else ITSELF if not mapping else AFFINE if isinstance(mapping, WarpMap) else PATCHES
    writer.put([predictor, page[0] if page else 0], model="header")
    prediction = page[1] if page else None
    if page and mapping:
        mapping.write(writer)
        prediction = mapping.draw(device, page[1])
    Residual(device, (height, width, colours), prediction).write(writer, image, psnr, quantiser)
    return writer.finish()


def read_header(reader: Reader) -> tuple[int, int]:
    """The predictor, and the page's number."""
    predictor, page = reader.take(2, model="header", least=0).tolist()
    if predictor >= len(PREDICTORS):
        raise InputError(f"it needs predictor {predictor}, which is unknown; upgrade gpu-epitome")
    return predictor, page


def read_image(device: Device, shared: bytes, stream: bytes, shape: Shape) -> np.ndarray:
    predictor, number = read_header(reader := Reader(stream))
    prediction, size = None, (shape[1], shape[0])
    if predictor != NONE:
        page = Page.at(shared, number, shape)
        if predictor == ITSELF and page.shape != shape:
            raise InputError("the file is damaged: an image is not the size of the page that it copies")
        prediction = page.decode(device)
        if predictor != ITSELF:
            mapping = WarpMap.read(reader, size) if predictor == AFFINE else PatchMap.read(reader, size, page.shape[1])
            prediction = mapping.draw(device, prediction)
    pixels = Residual(device, shape, prediction).read(reader)
    reader.finish()
    return device.download(pixels)
