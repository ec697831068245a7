"""Cai's epitome (2016, after Jojic): means and variances learned by EM, and each block's most probable place.

The epitome is a statistical model, not pieces of the images. Each texel has a mean and a variance, and each position of
a patch in it is one Gaussian of a mixture. An iteration finds how likely each of the images' patches is to have come
from each position, and then refits every texel to the pixels that fell on it, with those weights. At the end the means
become the page, and each block is a plain copy from its most probable position.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ...basics.params import Knobs
from ...basics.progress import Report, part_of
from ...errors import OptionError
from ...factoring.layout import MATRIX_ONE, TEXEL, Field, Layout, X, Y, all_fields
from ...factoring.model import Atlas
from ...options import Options, number, one_of, whole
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


def _code_value(group: Group) -> int:
    """One 8-bit code value, in the units of the group's samples."""
    return int(np.iinfo(group.dtype).max) // 255


def _random_pieces(images: list[np.ndarray], size: int, side: int, random: np.random.Generator) -> np.ndarray:
    """A square of `size`, tiled with squares of `side` from anywhere in the images. An image's edge repeats."""
    pieces, areas = np.empty((size, size, images[0].shape[2])), np.array([image[..., 0].size for image in images])
    for top, left in product(range(0, size, side), repeat=2):
        image = images[random.choice(len(images), p=areas / areas.sum())]
        piece = pieces[top : top + side, left : left + side]
        y, x = (random.integers(max(length - side, 0) + 1) for length in image.shape[:2])
        rows = np.minimum(y + np.arange(piece.shape[0]), image.shape[0] - 1)
        columns = np.minimum(x + np.arange(piece.shape[1]), image.shape[1] - 1)
        piece[:] = image[rows[:, None], columns]
    return pieces


def _start(
    group: Group, size: int, patch: int, kind: str, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The first means and variances, in code values."""
    images = [group.device.download(member.pixels)[..., : group.channels] for member in group.members]
    unit, shape = _code_value(group), (size, size, group.channels)
    pixels = np.concatenate([image.reshape(-1, shape[2])[:: 1 + image.size // _SURVEYED] for image in images]) / unit
    if kind == "noise":  # Cai's variance of 1 is of samples from 0 to 1
        return random.normal(pixels.mean(axis=0), pixels.std(axis=0), shape), np.full(shape, 255.0**2)
    return _random_pieces(images, size, 2 * patch, random) / unit, np.broadcast_to(pixels.var(axis=0), shape)


def learn(group: Group, size: int, patch: int, params: Mapping[str, Any], report: Report) -> LearnedEpitome:
    check_sizes(size, patch)
    random, least, iterations = np.random.default_rng(params["seed"]), params["least_variance"], params["iterations"]
    means, variances = _start(group, size, patch, params["start"], random)
    mixture = Mixture(group, patch, means, np.maximum(variances, least))
    chosen = np.sort(random.permutation(len(mixture.windows))[: math.ceil(params["share"] * len(mixture.windows))])
    windows, history = [mixture.windows[index] for index in chosen], []
    for done in range(iterations + 1):
        own_report = part_of(report, done, iterations + 1)
        if done < iterations:
            likelihoods, positions = mixture.step(windows, least, own_report)
        else:  # the last step only maps, and maps every patch
            likelihoods, positions = mixture.step(mixture.windows, None, own_report)
        learned_from = [window.within(likelihoods).ravel() for window in windows]
        history.append(float(np.concatenate(learned_from).mean()))
    means, variances = mixture.parameters()
    unit = _code_value(group)
    shift = patch * patch * group.channels * math.log(unit)  # densities are per unit of the samples
    return LearnedEpitome(
        means * unit,
        variances * unit**2,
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
    # Patches lie half a block apart, so every second one is a block.
    corners = np.concatenate([own[::2, ::2].reshape(-1, 2) for own in learned.positions])
    shifts = layout.table[0, [X, Y], 0]
    words = (corners << shifts).sum(axis=1)
    page = np.rint(learned.means).clip(0, np.iinfo(group.dtype).max).astype(group.dtype)
    atlas = Atlas(page[None], words, layout, page_colours=group.colours, map_side=options.page_side)
    return Built.of([atlas], group, {"method": "em", "log_likelihoods": [round(v, 3) for v in learned.log_likelihoods]})
