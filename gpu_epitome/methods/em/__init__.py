"""Cai's epitome (2016, after Jojic): means and variances learned by EM, and each block's most probable place."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...errors import OptionError
from ...factoring.layout import MATRIX_ONE, TEXEL, Field, Layout, X, Y, all_fields
from ...factoring.model import Atlas
from ...options import Options, number, one_of, whole
from ...params import Knobs
from ...progress import Report, part_of
from ...search.group import Group
from ..result import Built
from .mixture import Mixture

KNOBS: Knobs = {
    "iterations": (10, partial(whole, least=1, most=1000)),
    "seed": (0, partial(whole, least=0, most=2**32 - 1)),
    "start": ("noise", partial(one_of, allowed=("noise", "patches"))),
    "least_variance": (4.0, partial(number, least=0.1, most=255**2)),
    "share": (1.0, partial(number, least=1e-6, most=1)),
}
PATCH, LARGEST_PATCH = 8, 16
_SURVEYED = 1 << 20  # pixels of each image, for the start


@dataclass(frozen=True, eq=False)
class LearnedEpitome:
    """What EM has learned. Means and variances are in the units of the images' samples."""

    means: np.ndarray  # float32 (size, size, channels)
    variances: np.ndarray
    log_likelihoods: tuple[float, ...]  # the mean over the patches learned from: at the start, and after each iteration
    patch_log_likelihoods: tuple[np.ndarray, ...]  # for each image, (rows, columns) of patches half a patch apart
    positions: tuple[np.ndarray, ...]  # for each image, (rows, columns, 2): a patch's most probable top-left x, y


def check_sizes(size: int, patch: int) -> None:
    if patch % 2 or patch > min(size, LARGEST_PATCH):
        raise OptionError(f"em needs an even block of at most {min(size, LARGEST_PATCH)} here, not {patch}")


def _start(
    group: Group, size: int, patch: int, kind: str, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    images = [group.device.download(member.pixels)[..., : group.channels] for member in group.members]
    level, shape = np.iinfo(group.dtype).max / 255, (size, size, group.channels)
    pixels = np.concatenate([image.reshape(-1, shape[2])[:: 1 + image.size // _SURVEYED] for image in images]) / level
    if kind == "noise":  # the slides' variance of 1 is of samples from 0 to 1
        return random.normal(pixels.mean(axis=0), pixels.std(axis=0), shape), np.full(shape, 255.0**2)
    means, side = np.empty(shape), 2 * patch
    areas = np.array([member.area for member in group.members])
    for top, left in np.ndindex(-(-size // side), -(-size // side)):
        image, piece = images[random.choice(len(images), p=areas / group.area)], means[top * side :, left * side :]
        rows, columns = (
            np.minimum(random.integers(max(have - side, 0) + 1) + np.arange(min(side, room)), have - 1)
            for have, room in zip(image.shape[:2], piece.shape)
        )
        piece[:side, :side] = image[rows[:, None], columns] / level
    return means, np.broadcast_to(pixels.var(axis=0), shape)


def learn(group: Group, size: int, patch: int, params: Mapping[str, Any], report: Report) -> LearnedEpitome:
    check_sizes(size, patch)
    random, least, rounds = np.random.default_rng(params["seed"]), params["least_variance"], params["iterations"]
    means, variances = _start(group, size, patch, params["start"], random)
    mixture = Mixture(group, patch, means, np.maximum(variances, least))
    chosen = np.sort(random.permutation(len(mixture.windows))[: math.ceil(params["share"] * len(mixture.windows))])
    windows, history = [mixture.windows[index] for index in chosen], []
    for done in range(rounds + 1):
        own = part_of(report, done, rounds + 1)
        likelihoods, positions = (
            mixture.step(windows, least, own) if done < rounds else mixture.step(mixture.windows, None, own)
        )
        parts = [likelihoods[w.image][w.row : w.row + w.down, w.column : w.column + w.across].ravel() for w in windows]
        history.append(float(np.concatenate(parts).mean()))
    means, variances = mixture.parameters()
    level = np.iinfo(group.dtype).max // 255
    shift = patch * patch * group.channels * math.log(level)  # densities are per unit of the samples
    return LearnedEpitome(
        means * level,
        variances * level**2,
        tuple(value - shift for value in history),
        tuple(own - shift for own in likelihoods),
        tuple(positions),
    )


def copying_layout(block: int, size: int) -> Layout:
    """An entry is the top-left texel of a plain copy."""
    position, one = Field(max(1, (size - 1).bit_length()), (block - 1) * TEXEL // 2, TEXEL), Field(base=MATRIX_ONE)
    gains = {f"gain{term}": Field(base=TEXEL) for term in range(4)}
    return Layout(block, 1, (all_fields({"x": position, "y": position, "xx": one, "yy": one} | gains),))


def factor(group: Group, options: Options, params: Mapping[str, Any], budget: float | None, report: Report) -> Built:
    size, block = options.epitome_size, options.block or PATCH
    assert size
    if group.guarded:
        raise OptionError("em draws every block from what it has learned, so it cannot protect any pixel")
    if group.coverage:
        raise OptionError("em cannot keep clear and opaque pixels exact; give --alpha data, or use another method")
    if size > options.page_side:
        raise OptionError(f"an epitome_size of {size} does not fit a page_size of {options.page_side}")
    learned, layout = learn(group, size, block, params, report), copying_layout(block, size)
    corners = np.concatenate([own[::2, ::2].reshape(-1, 2) for own in learned.positions])
    words = (corners << layout.table[0, [X, Y], 0]).sum(axis=1)
    page = np.rint(learned.means).clip(0, np.iinfo(group.dtype).max).astype(group.dtype)
    atlas = Atlas(page[None], words, layout, page_colours=group.colours, map_side=options.page_side)
    return Built.of([atlas], group, {"method": "em", "log_likelihoods": [round(v, 3) for v in learned.log_likelihoods]})
