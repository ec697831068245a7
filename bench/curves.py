"""The direct form's memory against its quality, and that of exact factorings."""

import numpy as np
import peers
from common import Job, geomean, table
from matplotlib.figure import Figure

import gpu_epitome as ge
from gpu_epitome.metrics.perceptual import perceptual

TARGETS = (27, 30, 35, 40)
METHODS = ("auto", "wang", "Lanczos copy", "least-squares copy", "de-duplication")


def _plot(job: Job, savings: dict[str, np.ndarray]) -> None:
    columns = min(4, len(savings))
    rows = -(-len(savings) // columns)
    figure = Figure((3.6 * columns, 2.9 * rows), layout="constrained")
    for index, (name, points) in enumerate(savings.items()):
        axes = figure.add_subplot(rows, columns, index + 1, xscale="log", xlabel="bits per pixel", ylabel="dB")
        axes.plot(24 / points, TARGETS, marker="o", label=METHODS)
        axes.set_title(name, parse_math=False)
    figure.axes[0].legend(fontsize="small")
    figure.savefig(job.out / "rate-distortion.png", dpi=90)


def saving(job: Job) -> str:
    savings, looks = {}, {target: [] for target in TARGETS}
    for name, image in job.photos.items():
        points, lossless = [], peers.deduplication_saving(image)
        for target in TARGETS:
            ours, wang = (ge.factor(image, psnr=target, method=method, compact=False) for method in METHODS[:2])
            copies = [peers.largest_saving(c, image, target) for c in (peers.lanczos_copy, peers.least_squares_copy)]
            points.append([ours.saving, wang.saving, *copies, lossless])
            looks[target].append(list(perceptual(image, ours.reconstruct()).values()))
        savings[name] = np.array(points)
    _plot(job, savings)
    means = np.exp(np.log(list(savings.values())).mean(axis=0))
    rows = [[f"{t} dB", *row, *(f"{v:.3f}" for v in np.mean(looks[t], axis=0))] for t, row in zip(TARGETS, means)]
    each = [[name, *points[1, :2], *points[2, :2]] for name, points in savings.items()]
    return (
        table(["target", *METHODS, "auto's SSIM", "auto's FLIP"], rows)
        + "\n\n"
        + table(["image", "auto, 30 dB", "wang, 30 dB", "auto, 35 dB", "wang, 35 dB"], each)
    )


def exact(job: Job) -> str:
    rows = [
        [name, ge.factor(image, exact=True).saving, peers.deduplication_saving(image)]
        for name, image in job.drawn.items()
    ]
    rows.append(["geometric mean", *(geomean(row[column] for row in rows) for column in (1, 2))])
    return table(["image", "`--exact`", "de-duplication", "ratio"], [[*row, row[1] / row[2]] for row in rows])


PARTS = {"saving": saving, "exact": exact}
