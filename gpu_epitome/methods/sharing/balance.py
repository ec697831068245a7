"""How fine the shared page should be.

Its error reaches every reader, so the more there are the finer it should be; but where a reader needs a residual
anyway, a little more error costs it little. This weighs the two with a model of residuals, on a sample of cells: they
bring every cell's error down to a water level, for a number of bits that goes with the logarithm of how far that is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...factoring.compact import CELL
from ...options import Options
from ...search.group import Group
from ..compact.coder import CodedImage
from . import tuning
from .align import Aligner, Fitted
from .views import BLOCK, ViewBlocks, ViewGrid, Views, identities

_LADDER = 2 ** np.linspace(-5, 2, 57)  # of the page's water level, over the usual one
_CORNERS = 4  # readers whose own best level is tried as well
_BISECTIONS = 7  # for a budget: to within 4% of the mean error
_TINY = 1e-9
_ALONE_BITS = tuning.ALONE_BITS * (CELL / BLOCK) ** 2  # of a cell


@dataclass(frozen=True)
class Cells:
    """A sample of one image's, which stands for `count`."""

    errors: np.ndarray  # through a page with no error of its own
    energies: np.ndarray  # their errors with no page
    carries: np.ndarray  # the share of the page's error that reaches them
    count: float

    @classmethod
    def of(cls, facts: np.ndarray) -> "Cells":
        """From all its cells, as [fact][cell]."""
        count = facts.shape[1]
        some = np.random.default_rng(0).permutation(count)[: tuning.MODEL_CELLS]
        errors, energies, carries = facts[:, some]
        return cls(errors, energies, carries, count)

    def through(self, page_level: float) -> np.ndarray:
        return self.errors + self.carries * np.minimum(self.energies, page_level)


def cell_facts(blocks: ViewBlocks, fitted: Fitted) -> np.ndarray:
    """float[fact][block][cell]."""
    assert fitted.cells
    return blocks.download(fitted.cells).transpose(1, 2, 0)


def facts_alone(view: Views) -> np.ndarray:
    """Of one image, as [fact][row][column] of its cells."""
    blocks = ViewGrid(view, BLOCK)
    affines, side = identities(blocks.count), BLOCK // CELL
    facts = cell_facts(blocks.everything, Aligner(view, 1, 0).fit(blocks.everything, affines, with_cells=True))
    return facts.reshape(3, blocks.down[0], -1, side, side).swapaxes(2, 3).reshape(3, blocks.down[0] * side, -1)


def costs_alone(coded: Sequence[CodedImage], water_level: float) -> list[np.ndarray]:
    """What an entry has to beat in each block of each image: its cost in the model's bits, as [row][column]."""
    return [tuning.MODEL_SHARE * own.costs(water_level / tuning.RATE_SLOPE) for own in coded]


def allowed_errors(group: Group, options: Options, budget: float | None) -> np.ndarray | None:
    """What the model takes the target to be, if that is not a budget."""
    if options.psnr is not None:
        return group.allowed_errors(options.psnr)
    if budget is not None or options.tolerance is None:
        return None
    rms = tuning.RMS_BY_TOLERANCE * max(options.tolerance, 0.1) / group.code_value
    return np.array([member.area * group.channels * rms**2 for member in group.members])


def usual_water_level(group: Group, options: Options, budget: float | None) -> float:
    """At which the images would meet their target without a page."""
    errors = allowed_errors(group, options, budget)
    some = range(0, len(group.members), 1 + len(group.members) // tuning.MODEL_IMAGES)
    samples = [Cells.of(facts_alone(Views.of(group, [index])).reshape(3, -1)).energies for index in some]
    energies, count = np.concatenate(samples), group.area / CELL**2
    if errors is not None:
        water_level = water_level_for(energies, errors.sum() / count)
    else:
        water_levels = np.geomspace(1, 1e6, 100)
        fits = [bits_for(energies, count, one) + _ALONE_BITS * count <= 8 * (budget or 0) for one in water_levels]
        water_level = min(water_levels[fits], default=np.inf)
    return min(water_level, float(energies.max()) + 1)


def water_level_for(errors: np.ndarray, mean: float) -> float:
    """At which the errors come to this mean; infinite if they are under it."""
    ordered = np.sort(errors).astype(np.float64)
    water_levels = (mean * len(ordered) - ordered.cumsum() + ordered) / np.arange(len(ordered), 0, -1)
    reached = np.flatnonzero(water_levels < ordered)
    return max(float(water_levels[reached[0]]), _TINY) if len(reached) else np.inf


def bits_for(errors: np.ndarray, count: float, water_level: float) -> float:
    return float(tuning.RATE_SLOPE * count * np.log(np.maximum(errors / water_level, 1)).mean())


@dataclass(frozen=True)
class Balance:
    page_error: float  # the squared error that a texel should have
    page_bits: float
    bits: float  # of all
    water_levels: np.ndarray  # each reader's


def for_errors(
    readers: Sequence[Cells], page: Cells, errors: np.ndarray, water_level: float, map_bits: float
) -> Balance:
    """`errors` are the squared errors that the readers are allowed."""
    counts = [own.count for own in readers]
    means, some = errors / counts, slice(None, None, 1 + len(readers) // tuning.MODEL_IMAGES)

    def outcome(page_level: float, which: slice) -> tuple[float, float, np.ndarray]:
        through = [own.through(page_level) for own in readers[which]]
        levels = np.array(list(map(water_level_for, through, means[which])))
        residuals = sum(map(bits_for, through, counts[which], levels)) * len(readers) / len(levels)
        page_bits = bits_for(page.energies, page.count, page_level) + _ALONE_BITS * page.count
        return page_bits + residuals + map_bits, page_bits, levels

    # Copies need no residual from exactly where the page meets their target: a corner that a ladder would miss.
    first_few = zip(readers[:_CORNERS], means)
    corners = [water_level_for(own.energies, mean / (own.carries.mean() + _TINY)) for own, mean in first_few]
    coarsest_first = sorted([*(water_level * _LADDER), *filter(np.isfinite, corners)], reverse=True)
    page_level = min(coarsest_first, key=lambda one: outcome(one, some)[0])
    bits, page_bits, water_levels = outcome(page_level, slice(None))
    return Balance(float(np.minimum(page.energies, page_level).mean()) / CELL**2, page_bits, bits, water_levels)


def for_budget(readers: Sequence[Cells], page: Cells, budget: float, water_level: float, map_bits: float) -> Balance:
    """With one mean error for all."""
    counts, low, high = np.array([own.count for own in readers]), water_level / 64, water_level * 2
    for _ in range(_BISECTIONS):
        middle = (low * high) ** 0.5
        found = for_errors(readers, page, counts * middle, middle * 2, map_bits)
        low, high = (middle, high) if found.bits > 8 * budget else (low, middle)
    return found
