"""The set codec, on a folder whose subfolders are sets: bytes for each image as the set grows."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import PurePosixPath

import numpy as np
from coded_map import write_layout, write_map
from common import Job, table
from disk_peers import FORMATS, bytes_at

import gpu_epitome as ge
from gpu_epitome.codecs.entropy import EntropyWriter
from gpu_epitome.codecs.set.pages import StoredPage
from gpu_epitome.codecs.set.residual import Quantiser, Residual
from gpu_epitome.device.cpu import CpuDevice
from gpu_epitome.encoder.pipeline import factor_pictures
from gpu_epitome.factoring.decode import Decoder
from gpu_epitome.factoring.model import Atlas
from gpu_epitome.images.picture import Picture
from gpu_epitome.options import Options

PSNR = 36
COUNTS = (1, 3, 5)
_FACTORED_PSNR = 26


def _with_the_memory_factoring(images: Sequence[np.ndarray]) -> int:
    """Bytes, with no container, if the predictor is the direct form: a small page, and a map chosen for memory."""
    device, writer, pictures = CpuDevice(), EntropyWriter(), [Picture(image, str(n)) for n, image in enumerate(images)]
    options = Options(psnr=_FACTORED_PSNR, effort="fast", compact=False)
    (contents,) = factor_pictures(device, pictures, [None] * len(images), options, lambda *_: None)
    (atlas,) = contents.atlases
    page, texels = StoredPage.of_image(device, device.upload(np.concatenate(atlas.pages)), PSNR)
    decoder = Decoder(device, Atlas(device.download(texels).reshape(atlas.pages.shape), atlas.map, atlas.layout))
    write_layout(writer, atlas)
    for image, placed in zip(images, contents.images):
        write_map(writer, atlas, placed.start, size := image.shape[1::-1])
        prediction = decoder.on_device(device, placed, (0, 0, *size))
        Residual(device, image.shape, prediction).write(writer, device.upload(image), PSNR, Quantiser())
    return len(page.to_bytes()) + len(writer)


def _size(images: Sequence[np.ndarray], method: str = "auto", **params: object) -> int:
    return len(ge.compress(images, codec="set", psnr=PSNR, method=method, param=params).to_bytes())


def growth(job: Job) -> str:
    rows = []
    for name, members in groupby(job.photos.items(), lambda item: PurePosixPath(item[0]).parent.name):
        images = [image for _, image in members][: COUNTS[-1]]
        alone = np.array([[*(bytes_at(image, peer, PSNR) for peer in FORMATS), _size([image])] for image in images])
        for count in sorted({min(count, len(images)) for count in COUNTS}):
            own = images[:count]
            paper = _size(own, "paper", share=1 / count)
            sizes = [*alone[:count].sum(axis=0), paper, _with_the_memory_factoring(own), _size(own)]
            rows.append([name or job.folder.name, count, *(f"{size / count / 1000:.1f}" for size in sizes)])
    return table(["set", "images", *FORMATS, "no epitome", "`paper`", "`factor`'s map", "`auto`"], rows)


def paper_knobs(job: Job) -> str:
    """Cai's knobs, on the first image."""
    image, rows = job.few[0], []
    knobs = [{}, {"spacing": 6}, {"spacing": 4}, {"store": "jpeg"}, {"size": 64}, {"residual": "wavelet"}]
    for params in knobs:
        label = ", ".join(f"`{name}={value}`" for name, value in params.items()) or "the defaults"
        rows.append([label, f"{_size([image], 'paper', share=0.25, **params) / 1000:.1f}"])
    return table(["params", "kB"], rows)


PARTS = {"set-growth": growth, "set-paper": paper_knobs}
