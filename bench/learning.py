"""The method em: its speed beside FFT convolution, and quality by the epitome's size."""

import resource
import time
from functools import partial

import numpy as np
from common import Job, fastest, psnr, table
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from scipy import fft

from gpu_epitome.device.cpu import CpuDevice
from gpu_epitome.learned import LearnedEpitome, learn_epitome
from gpu_epitome.methods.em.mixture import Mixture
from gpu_epitome.search.group import Group, Member

PATCH = 8
CAI_PSNRS = {64: 28.7, 128: 29.9, 256: 31.3}  # by the epitome's side


def fft_step(image: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The new means after one iteration, in single precision. Sums over patches stay in the frequency domain."""
    side, reach = len(means), len(means) - PATCH + 1

    def spectrum(planes: np.ndarray) -> np.ndarray:
        return fft.fft(fft.rfft(planes.astype(np.float32), side), side, axis=-2)  # skips the padding's rows

    mean, precision = (means.transpose(2, 0, 1) - 128) / 255, 255**2 / variances.transpose(2, 0, 1)
    terms, box = spectrum(np.concatenate([mean * precision, -precision / 2])).conj(), spectrum(np.ones((PATCH, PATCH)))
    constant = (spectrum((np.log(precision) - mean**2 * precision).sum(axis=0) / 2).conj() * box).astype(np.complex64)
    sums, weights, posterior = np.zeros_like(terms), np.zeros_like(box), np.zeros((side, side), np.float32)
    patches = sliding_window_view((image - np.float32(128)) / 255, (PATCH, PATCH), (0, 1))[:: PATCH // 2, :: PATCH // 2]
    for patch in patches.reshape(-1, *patches.shape[2:]):
        own = spectrum(np.concatenate([patch, patch**2]))
        logs = fft.irfft2(((own * terms).sum(axis=0) + constant).conj(), (side, side))[:reach, :reach]
        densities = np.exp(np.maximum(logs - logs.max(), -40))
        posterior[:reach, :reach] = densities / densities.sum()
        spread = fft.rfft2(posterior)
        sums += own * spread
        weights += spread
    return (fft.irfft2(sums, (side, side))[:3] / fft.irfft2(weights * box, (side, side))).transpose(1, 2, 0) * 255 + 128


def our_step(group: Group, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    mixture = Mixture(group, PATCH, means, variances)
    mixture.step(mixture.windows, 4.0, lambda _: None)
    return mixture.parameters()[0]


def em_speed(job: Job) -> str:
    """The first iteration, in which no weight is small enough to skip, on one core."""
    image, device, rows = np.ascontiguousarray(job.few[0][:120, :120]), CpuDevice(threads=1), []
    group = Group(device, (Member(device.upload(image)),), 3, False)
    for side in CAI_PSNRS:
        means, variances = np.random.default_rng(0).normal(128, 50, (side, side, 3)), np.full((side, side, 3), 255.0**2)
        ours, peer = partial(our_step, group, means, variances), partial(fft_step, image, means, variances)
        apart = np.median(abs(ours() - peer()))
        seconds = fastest(ours), fastest(peer)
        rows.append([side, *seconds, seconds[1] / seconds[0], f"{apart:.0e}"])
    return table(["side", "ours, s", "SciPy's FFT, s", "ratio", "median difference of the means"], rows)


def _rebuilt(learned: LearnedEpitome, shape: tuple[int, ...], every: int) -> np.ndarray:
    """The mean of the most probable patches over each pixel, of all the patches or of `every` second one."""
    x, y = learned.positions[0][::every, ::every].transpose(2, 0, 1)
    page, sums, counts = np.rint(learned.means), np.zeros(shape), np.zeros(shape)
    for j, i in np.ndindex(PATCH, PATCH):
        part = np.s_[j :: every * PATCH // 2, i :: every * PATCH // 2]
        sums[part][: x.shape[0], : x.shape[1]] += page[y + j, x + i]
        counts[part][: x.shape[0], : x.shape[1]] += 1
    return np.rint(sums / counts)


def em_quality(job: Job) -> str:
    image, rows = np.asarray(Image.fromarray(job.few[0]).resize((1024, 768), Image.LANCZOS)), []
    for side, reported in CAI_PSNRS.items():
        start = time.process_time()
        learned, seconds = learn_epitome(image, size=side), round(time.process_time() - start)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        quality = [psnr(image, _rebuilt(learned, image.shape, every)) for every in (2, 1)]
        rows.append([side, *quality, reported, seconds, peak])
    return table(["side", "dB, as blocks", "dB, overlapped", "Cai's dB", "core-seconds", "peak MiB"], rows)


PARTS = {"em-speed": em_speed, "em-quality": em_quality}
