"""Cherigui's method, and the two codecs on H.264, beside their papers' baselines and today's codecs."""

import io
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import coded_map
import imagecodecs
import numpy as np
from common import Job, geomean, psnr, table
from PIL import Image

import gpu_epitome as ge
from gpu_epitome.codecs import h264
from gpu_epitome.codecs.entropy import EntropyWriter
from gpu_epitome.device.cpu import CpuDevice
from gpu_epitome.encoder.pipeline import factor_pictures
from gpu_epitome.factoring.decode import Decoder
from gpu_epitome.images.picture import Picture
from gpu_epitome.options import Options

ONE_CORE = {"backend": "cpu", "threads": 1}
PREDICTIVE_QPS, SCALABLE_QPS = (26, 31, 36, 41), (22, 27, 32, 37)
ABLATIONS = {
    "the defaults": {},
    "whole-pixel winners slide": {"slide": True},
    "half pixels": {"accuracy": "half"},
    "whole pixels": {"accuracy": "whole"},
    "no inferred blocks": {"inferred": False},
    "no map refinement": {"refine": False},
}
MATCH_BYTES = 16
CROP = 256
PAPER_TOLERANCE = 11  # Cherigui's, for its image Pan0 in blocks of 8
RIPPLE_PERIOD = 7.3

Point = tuple[float, float]  # bytes, dB


class Curve:
    def __init__(self, point: Callable[[Any], Point], settings: Iterable[Any]) -> None:
        start = time.process_time()
        self.points = np.array(sorted(map(point, settings), key=lambda pair: pair[1]))
        self.seconds = (time.process_time() - start) / len(self.points)

    def against(self, base: "Curve") -> float:
        """Bjontegaard's rate difference in per cent, piecewise linear."""
        curves = base.points, self.points
        low, high = max(curve[0, 1] for curve in curves), min(curve[-1, 1] for curve in curves)
        theirs, ours = (np.interp(np.linspace(low, high, 100), c[:, 1], np.log(c[:, 0])) for c in curves)
        return float(100 * np.expm1(np.mean(ours - theirs))) if low < high else np.nan


def _lumas(job: Job, every: int = 2) -> dict[str, np.ndarray]:
    photos = list(job.photos.items())[::every]
    return {name: np.asarray(Image.fromarray(image).convert("L")) for name, image in photos}


def _middle(image: np.ndarray) -> np.ndarray:
    top, left = (max(side - CROP, 0) // 2 for side in image.shape[:2])
    return image[top : top + CROP, left : left + CROP]


def _ours(luma: np.ndarray, qps: Iterable[int], **options: Any) -> Curve:
    def point(qp: int) -> Point:
        result = ge.compress(luma, qp=qp, **options, **ONE_CORE)
        return len(result.to_bytes()), result.psnr

    return Curve(point, qps)


def _measured(luma: np.ndarray, size: int, picture: np.ndarray) -> Point:
    return size, psnr(luma, picture[: luma.shape[0], : luma.shape[1], 0])


def _intra(luma: np.ndarray, qp: int) -> Point:
    frame = h264.encode(h264.whole_macroblocks(luma[..., None]), qp)
    return _measured(luma, len(frame.data), frame.picture)


def _avif(luma: np.ndarray, quality: int) -> Point:
    file = io.BytesIO()
    Image.fromarray(luma).save(file, "AVIF", quality=quality, max_threads=1, advanced={"tune": "psnr"})
    return file.getbuffer().nbytes, psnr(luma, np.asarray(Image.open(file).convert("L")))


def _jpeg_xl(luma: np.ndarray, distance: float) -> Point:
    data = imagecodecs.jpegxl_encode(luma, distance=distance, numthreads=1)
    return len(data), psnr(luma, imagecodecs.jpegxl_decode(data))


def _peers(luma: np.ndarray) -> list[Curve]:
    return [
        Curve(partial(_avif, luma), (15, 30, 45, 60, 75, 90)),
        Curve(partial(_jpeg_xl, luma), (12, 7, 4, 2, 1, 0.5)),
    ]


def _from_factoring(luma: np.ndarray, qp: int) -> Point:
    """The reference is the direct form for 3 dB under intra coding, with its refitted page coded 4 QPs finer."""
    device, source = CpuDevice(threads=1), h264.whole_macroblocks(luma[..., None])
    options, writer, size = Options(psnr=_intra(luma, qp)[1] - 3, compact=False), EntropyWriter(), source.shape[1::-1]
    (contents,) = factor_pictures(device, [Picture(source, "luma")], [None], options, lambda *_: None)
    (atlas,), (image,) = contents.atlases, contents.images
    if not atlas.layout:
        return _intra(luma, qp)
    coded_map.write_layout(writer, atlas)
    coded_map.write_map(writer, atlas, image.start, size)
    texels = np.vstack(atlas.pages)
    page = h264.encode(h264.whole_macroblocks(texels), qp - 4)
    decoded = replace(atlas, pages=page.picture[: texels.shape[0], : texels.shape[1]].reshape(atlas.pages.shape))
    frame = h264.encode(source, qp, Decoder(device, decoded).pixels(device, image, (0, 0, *size)))
    return _measured(luma, len(writer) + len(page.data) + len(frame.data), frame.picture)


def _rates(header: list[str], curves: dict[str, list[Curve]]) -> str:
    """Each image's curves against its first."""
    rates = np.array([[curve.against(row[0]) for curve in row[1:]] for row in curves.values()])
    times = np.mean([[curve.seconds / row[0].seconds for curve in row[1:]] for row in curves.values()], axis=0)
    rows = [[name, *(f"{rate:+.1f}%" for rate in row)] for name, row in [*zip(curves, rates), ("mean", rates.mean(0))]]
    return table(["image", *header], [*rows, ["time to code and decode", *(f"{ratio:.1f}x" for ratio in times)]])


def cherigui(job: Job) -> str:
    crops = list(map(_middle, job.few))

    def run(target: int, param: dict[str, Any]) -> list[float]:
        start = time.process_time()
        results = [ge.factor(i, method="cherigui", psnr=target, block=8, param=param, **ONE_CORE) for i in crops]
        facts = [result.settings["atlases"][0] for result in results]
        counts = (np.mean([fact.get(name, 0) for fact in facts]) for name in ("searched_blocks", "listed_matches"))
        return [geomean(result.saving for result in results), time.process_time() - start, *counts]

    ge.factor(job.few[0][:64, :64], method="cherigui", block=8, param={"slide": True}, **ONE_CORE)  # compiles
    rows = []
    for target, variants in ((30, ABLATIONS), (25, {"the defaults": {}})):
        runs = {name: run(target, param) for name, param in (variants | {"no clusters": {"cluster": False}}).items()}
        for name, (saving, seconds, blocks, matches) in runs.items():
            share = seconds / runs["the defaults"][1]
            rows.append([f"{target} dB, {name}", saving, share, round(blocks), matches * MATCH_BYTES / 1e6])
    return table(["", "saving", "time", "blocks with lists", "first lists, MB"], rows)


def _ripples() -> np.ndarray:
    """What quarter pixels are best at: a fine pattern that repeats strictly, but not at whole pixels."""
    y, x = np.indices((CROP, CROP)) * 2 * np.pi / RIPPLE_PERIOD
    return np.rint(128 + 60 * np.sin(2 * x + np.sin(y)) + 60 * np.sin(y + np.cos(x))).astype(np.uint8)


def _kept_shares(luma: np.ndarray) -> list[float]:
    """Of the pixels, by whole pixels, sliding and quarter pixels."""
    shares = []
    for param in ({"accuracy": "whole"}, {"slide": True}, {}):
        result = ge.factor(luma, method="cherigui", tolerance=PAPER_TOLERANCE, block=8, param=param, **ONE_CORE)
        texels = sum(page.size for page in result.pages)
        shares.append(result.settings["atlases"][0].get("fill", 1) * texels / luma.size)
    return shares


def cherigui_accuracy(job: Job) -> str:
    """The paper's own measure: the epitome's pixels at one tolerance."""
    shares = {name: _kept_shares(_middle(luma)) for name, luma in _lumas(job, every=1).items()}
    shares["geometric mean"] = list(map(geomean, zip(*shares.values())))
    shares["drawn ripples"] = _kept_shares(_ripples())
    rows = [[name, *(f"{share:.1%}" for share in row), row[-1] / row[0]] for name, row in shares.items()]
    return table(["image", "whole pixels", "their winners slide", "quarter pixels", "quarter over whole"], rows)


def predictive(job: Job) -> str:
    curves = {}
    for name, luma in _lumas(job).items():
        intra, factored = (Curve(partial(point, luma), PREDICTIVE_QPS) for point in (_intra, _from_factoring))
        curves[name] = [intra, _ours(luma, PREDICTIVE_QPS, codec="predictive"), factored, *_peers(luma)]
    return _rates(["`auto`", "from `factor`", "AVIF", "JPEG XL"], curves)


def _paper_curves(luma: np.ndarray, params: Iterable[dict[str, Any]]) -> list[Curve]:
    """Intra coding, then the paper's codec with each of the params."""
    ours = [_ours(luma, PREDICTIVE_QPS, codec="predictive", method="paper", param=param) for param in params]
    return [Curve(partial(_intra, luma), PREDICTIVE_QPS), *ours]


def predictive_paper(job: Job) -> str:
    return _rates(["`paper`"], {name: _paper_curves(luma, [{}]) for name, luma in _lumas(job).items()})


def predictive_parts(job: Job) -> str:
    """On the middle of the first image."""
    intra, *curves = _paper_curves(_middle(next(iter(_lumas(job).values()))), ABLATIONS.values())
    rows = [
        [name, f"{curve.against(intra):+.1f}%", curve.seconds / curves[0].seconds]
        for name, curve in zip(ABLATIONS, curves)
    ]
    return table(["`paper`", "BD-rate", "time"], rows)


def scalable(job: Job) -> str:
    curves = {}
    for name, luma in _lumas(job).items():
        whole, ours = (_ours(luma, SCALABLE_QPS, codec="scalable", coverage=coverage) for coverage in (100, None))
        curves[name] = [whole, ours, Curve(partial(_intra, luma), SCALABLE_QPS), *_peers(luma)]
    return _rates(["`auto`", "x264, one layer", "AVIF, one layer", "JPEG XL, one layer"], curves)


def scalable_coverage(job: Job) -> str:
    crops = list(map(_middle, _lumas(job).values()))[::2]
    wholes, rows = [_ours(crop, SCALABLE_QPS, codec="scalable", coverage=100) for crop in crops], []
    variants = [{"restoration": name, "ridge": 16} for name in ("lle", "llm", "none")]
    for coverage in (30, 50, 70, 90):
        rates, options = [], {"codec": "scalable", "method": "paper", "coverage": coverage}
        for param in [*variants, variants[0] | {"correct": True}]:
            curves = [_ours(crop, SCALABLE_QPS, param=param, **options) for crop in crops]
            rate = np.mean([curve.against(whole) for curve, whole in zip(curves, wholes)])
            rates.append("no PSNR in common" if np.isnan(rate) else f"{rate:+.1f}%")
            if param is variants[0]:
                seconds = np.mean([curve.seconds / whole.seconds for curve, whole in zip(curves, wholes)])
        rows.append([f"{coverage}%", *rates, f"{seconds:.1f}x"])
    return table(["coverage", "E-LLE", "E-LLM", "interpolation", "E-LLE, corrected", "time of E-LLE"], rows)


PARTS = {
    "cherigui": cherigui,
    "cherigui-accuracy": cherigui_accuracy,
    "predictive": predictive,
    "predictive-paper": predictive_paper,
    "predictive-parts": predictive_parts,
    "scalable": scalable,
    "scalable-coverage": scalable_coverage,
}
