"""The set codec (Cai, 2016): images predicted from a shared epitome, each with its own map and residual.

What the images of a set have in common is stored once, as pages (`pages`). An image's stream (`stream`) then holds a
map that draws a prediction from one page, and the residual that brings it up to the PSNR (`residual`). With `--method
paper` the page is learned by EM and the map is a grid of patches (`patch_map`). With `auto` the page is one of the
images (`families`) and the map is a quadtree of affine blocks (`quadtree_map`, `map_search`).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...basics.params import Knobs
from ...basics.progress import part_of
from ...device import Device
from ...methods import em
from ...options import DEFAULT_EPITOME_SIZE, number, one_of, whole
from ...search.group import Group, Member
from ..base import Coded, Request, Shape, among
from ..entropy import EntropyReader
from .families import encode_families
from .pages import LARGEST_LEARNED, StoredPage
from .patch_map import SPACINGS, PatchMap
from .residual import Quantiser
from .stream import NONE, PREDICTORS, read_header, read_image, write_image

DEFAULT_PSNR = 36.0
_LEARNING = 0.9  # of the progress bar
_AUTO: Knobs = {"family": (12, partial(whole, least=1, most=256))}
_PAPER: Knobs = {
    "size": (DEFAULT_EPITOME_SIZE, partial(whole, least=em.PATCH, most=LARGEST_LEARNED)),
    "spacing": (8, among(*SPACINGS)),
    "store": ("png", partial(one_of, allowed=("png", "jpeg"))),
    "quality": (90, partial(whole, least=1, most=100)),
    "residual": ("samples", partial(one_of, allowed=("samples", "wavelet"))),
    "threshold": (0.6, partial(number, least=0.5, most=4)),
    **em.KNOBS,
}


def knobs(method: str) -> Knobs:
    return _PAPER if method == "paper" else _AUTO


def _encode_as_paper(request: Request, psnr: float) -> Coded:
    """One epitome for the colour images, and one for the grey."""
    device, images, params, report = request.device, request.images, request.params, request.report
    quantiser = Quantiser(params["residual"] == "wavelet", params["threshold"], lone_penalty=0)
    streams, pages, done = {}, list[bytes](), 0.0
    for colours in sorted({image.shape[2] for image in images}):
        members = {n: Member(device.upload(image)) for n, image in enumerate(images) if image.shape[2] == colours}
        group, learning = Group(device, tuple(members.values()), colours, False), _LEARNING * len(members)
        learned = em.learn(group, params["size"], em.PATCH, params, part_of(report, done, len(images), learning))
        page = StoredPage.of_texels(
            np.rint(learned.means).clip(0, 255).astype(np.uint8), params["store"], params["quality"]
        )
        decoded, done = page.decode(device), done + learning
        for n, member in members.items():
            mapping = PatchMap.find(device, images[n], device.download(decoded), params["spacing"])
            streams[n] = write_image(device, member.pixels, psnr, quantiser, (len(pages), decoded), mapping)
            done += 1 - _LEARNING
            report(min(done / len(images), 1))
        pages.append(page.to_bytes())
    return Coded([[streams[n]] for n in range(len(images))], b"".join(pages))


def encode(request: Request) -> Coded:
    psnr = request.options.psnr or DEFAULT_PSNR
    if request.options.method == "paper":
        return _encode_as_paper(request, psnr)
    return encode_families(request.device, request.images, psnr, request.params["family"], request.report)


def decode(device: Device, shared: bytes, streams: Sequence[bytes], shape: Shape, scale: float) -> np.ndarray:
    return read_image(device, shared, streams[0], shape)


def settings(shared: bytes, streams: Sequence[bytes]) -> dict[str, Any]:
    predictor, index = read_header(EntropyReader(streams[0]))
    if predictor == NONE:
        return {"predictor": PREDICTORS[NONE]}
    page = StoredPage.at(shared, index)
    return {"predictor": PREDICTORS[predictor], "epitome": f"{page.shape[1]}x{page.shape[0]}", "store": page.store}
