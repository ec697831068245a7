"""Alain's scheme at the size where its paper wins: one picture of 1920x1080, with no tiles and no limit of reach.

The codec does neither, so its steps are called here one by one, and FAISS searches the whole epitome.
"""

from collections import defaultdict
from collections.abc import Iterator
from unittest import mock

import faiss
import numpy as np
from common import Job, Unmeasured, psnr, table
from PIL import Image, ImageOps
from prediction import SCALABLE_QPS, Curve, Point

from gpu_epitome.basics.params import settle_params
from gpu_epitome.codecs import h264, scalable
from gpu_epitome.codecs.scalable import restore as restoration
from gpu_epitome.codecs.scalable.layer import code_layer
from gpu_epitome.codecs.scalable.plan import EnhancementPlanner
from gpu_epitome.codecs.scalable.restore import (
    EMBEDDING,
    FARTHEST,
    INTERPOLATION,
    NeighbourSearch,
    RestoreSettings,
    restore,
)
from gpu_epitome.device import Buffer, Device
from gpu_epitome.device.cpu import CpuDevice

SIZE = 1920, 1080
COVERAGES = 50, 70, 90
E_LLE = RestoreSettings(EMBEDDING, patch=8, step=3, neighbours=20, reach=FARTHEST, ridge=16)
UNRESTORED = RestoreSettings(INTERPOLATION, patch=8, step=3, neighbours=20, reach=FARTHEST, ridge=16)
WAYS = "interpolation", "E-LLE, within reach", "E-LLE, whole epitome", "the bound"
OUTSIDE = 1 << 29  # as in restore.c
CLUSTERS, PROBED, TRAINING = 1024, 4, 30_000  # of FAISS's index
CHECKED = 8  # patches of each batch, whose neighbours are also found exactly


class AllPlaces(NeighbourSearch):
    """Neighbours from anywhere in the epitome, by an inverted index. `distances` sums the found and the exact ones."""

    distances = np.zeros(2)

    def __init__(self, device: Device, large: Buffer, epitome: np.ndarray, settings: RestoreSettings) -> None:
        super().__init__(device, large, epitome, settings)
        self._terms = np.ascontiguousarray(device.download(self.words).T).view(np.int8)
        places = np.flatnonzero(device.download(self.energies) != OUTSIDE)
        self._known = self._terms[places].astype(np.float32)
        self._index = faiss.IndexIVFFlat(faiss.IndexFlatL2(16), 16, CLUSTERS)
        self._index.cp.niter, self._index.cp.min_points_per_centroid, self._index.nprobe = 5, 1, PROBED
        self._index.train(np.random.default_rng(0).choice(self._known, TRAINING))
        self._index.add_with_ids(self._known, places)

    def nearest(self, corners: Buffer) -> Buffer:
        patches = self._terms[self._device.download(corners)].astype(np.float32)
        distances, places = self._index.search(patches, E_LLE.neighbours)
        step = max(1, len(patches) // CHECKED)
        exact, _ = faiss.knn(patches[::step], self._known, E_LLE.neighbours)
        is_found = places[::step] >= 0
        self.distances += np.sqrt(distances[::step][is_found]).sum(), np.sqrt(exact[is_found]).sum()
        return self._device.upload(places, np.int32)


def _points(device: Device, luma: np.ndarray) -> Iterator[tuple[tuple[int, str], Point]]:
    """For each QP: the baseline, as coverage 100; then each coverage in each way."""
    source, epitomes = h264.whole_macroblocks(luma), []
    params = settle_params("paper", scalable.knobs("paper"), {})

    def quality(picture: np.ndarray) -> float:
        return psnr(luma, picture[: len(luma)])

    for qp in SCALABLE_QPS:
        base, large = scalable.base_layer(device, luma, qp)
        planner = EnhancementPlanner(device, source, large, qp, params)
        epitomes = epitomes or list(planner.epitomes(COVERAGES))  # the same at every QP, as in the paper
        yield (100, ""), (len(base) + len(planner.whole.data), quality(planner.whole.picture))
        for coverage, epitome in zip(COVERAGES, epitomes):
            layer, known = code_layer(device, source, large, (~epitome).astype(int), [qp, None], UNRESTORED)
            near = restore(device, large, known, epitome, ~epitome, E_LLE)
            with mock.patch.object(restoration, "NeighbourSearch", AllPlaces):
                anywhere = restore(device, large, known, epitome, ~epitome, E_LLE)
            as_if_coded = np.where(h264.spread(epitome, 16), known, planner.whole.picture)
            for way, picture in zip(WAYS, (known, near, anywhere, as_if_coded)):
                yield (coverage, way), (len(base) + len(layer.to_bytes()), quality(picture))


def full_hd(job: Job) -> str:
    """On each image that is large enough, shrunk and cropped."""
    faiss.omp_set_num_threads(1)
    rows = []
    for name, image in job.photos.items():
        if image.shape[1] < SIZE[0] or image.shape[0] < SIZE[1]:
            continue
        luma = ImageOps.fit(Image.fromarray(image).convert("L"), SIZE, Image.Resampling.LANCZOS)
        points = defaultdict(list)
        for key, point in _points(CpuDevice(threads=1), np.asarray(luma)[..., None]):
            points[key].append(point)
        curves = {key: Curve(lambda point: point, own) for key, own in points.items()}
        for coverage in COVERAGES:
            rates = (curves[coverage, way].against(curves[100, ""]) for way in WAYS)
            rows.append([name, f"{coverage}%", *(f"{rate:+.1f}%" for rate in rates)])
    if not rows:
        raise Unmeasured("no image here has 1920x1080 pixels")
    found, exact = AllPlaces.distances
    note = f"The index's neighbours are {found / exact - 1:.1%} farther away than the exact ones, on a sample."
    return table(["image", "coverage", *WAYS], rows) + "\n\n" + note


PARTS = {"scalable-1080p": full_hd}
