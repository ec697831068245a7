"""The edits that rebuild part of an image from its repeats: `inpaint`, `transfer` and `generify`.

Each finds the matches of some blocks, and blends what those propose. They differ in which pixels are trusted, which
may be drawn from, and what a match brings. `inpaint` trusts what lies around a hole and takes whole pixels; `transfer`
draws from a sharp region and takes only detail; `generify` trusts everything, and takes the matches' median.
"""

from dataclasses import replace

import numpy as np

from ..basics.progress import Report
from ..device import Device
from ..errors import TargetError
from .blend import Blend
from .grid import BlockGrid
from .programs import program_for
from .similar_blocks import FULL_TRUST, BlockSearch, SimilarBlocks, Similarity, repeats_in

_GUESS_TRUST = 40  # a guess guides the search where nothing is known, but yields to what is
_LEAST_CONTEXT = 0.3  # of a block over a hole; less would fill faster, from worse matches
_REFINEMENTS = 3
_SMALLEST_BLOCK = 4

_BLUR_RADII = (1, 1.6, 2.5, 3.6, 5.2, 7.5)  # Gaussians from none to 4.3 pixels
_TARGET_BLUR, _SOURCE_BLUR = 2, 3  # of those, for the search; the target is coarse already
_TRANSFER_TOLERANCE = 0.15  # where unrelated blocks differ by 1
# The weight of leaving a pixel alone, which wins where no block is sure of its matches.
_TRANSFER_INERTIA, _GENERIFY_INERTIA = 0.3, 0.1
_MEDIAN_PASSES = 3


class _Filling:
    """A hole while it is filled. The margin is filled along with it, since a mirror image there would mislead KLT."""

    def __init__(self, device: Device, grid: BlockGrid, pixels: np.ndarray, hole: np.ndarray) -> None:
        self._device, self._grid, self.image = device, grid, grid.padded(pixels)
        self._hole, self._unknown = grid.padded_mask(hole) > 0, grid.padded_mask(hole, outside=1)
        self._outside = self._unknown > self._hole
        self._trust = grid.padded_mask(~hole * FULL_TRUST)

    def _rebuild(self, chosen: np.ndarray, changing: np.ndarray, barred: np.ndarray, warp: bool) -> np.ndarray:
        """Change pixels by the matches of the `chosen` blocks, and say which they reached."""
        grid, image, similarity = self._grid, self.image, Similarity(apart=self._grid.side // 4)
        search = BlockSearch(
            self._device, grid.side, similarity, target=image, trust=self._trust, source=image, barred=barred
        )
        matches = search.find(grid.corners[chosen], warp)
        known = grid.block_means(self._trust / FULL_TRUST)[chosen]
        blend = Blend(self._device, grid, image)
        blend.add(matches, known**2 / np.sqrt(matches.errors))
        self.image, reached = blend.applied(changing | self._outside)
        return reached

    def guess(self, report: Report) -> bool:
        """From the rim inwards, with plain copies of what is known. False if no block fits on what is known."""
        grid, waiting = self._grid, self._hole.copy()
        inside = np.maximum(grid.block_means(~self._outside), 1e-9)
        while waiting.any():
            report(1 - waiting.sum() / self._hole.sum())
            context = np.where(grid.block_means(waiting) > 0, grid.block_means(self._trust > 0) / inside, 0)
            chosen = context >= min(_LEAST_CONTEXT, context.max())
            reached = self._rebuild(chosen, waiting, self._unknown, warp=False) & waiting
            if not reached.any():
                return False
            self._trust[reached] = _GUESS_TRUST
            waiting &= ~reached
        return True

    def refine(self, report: Report) -> None:
        """With the guesses as context, matches can be warped, and can lie across specks and thin scratches."""
        self._trust[self._hole] = _GUESS_TRUST
        barred = ((self._grid.cell_means(self._hole) > 0.5) | self._outside).astype(np.uint8)
        chosen = self._grid.block_means(self._hole) > 0
        for done in range(_REFINEMENTS):
            report(done / _REFINEMENTS)
            self._rebuild(chosen, self._hole, barred, warp=done > 0)


def inpaint(device: Device, pixels: np.ndarray, hole: np.ndarray, side: int, report: Report) -> np.ndarray:
    """A guess, with the largest blocks that fit between the holes; then its refinement, with blocks of `side`."""
    grid = guess_grid = BlockGrid(pixels, side, overlap=4 if side % 4 == 0 else 2)
    while not hole.all() and guess_grid.side >= _SMALLEST_BLOCK:
        first = _Filling(device, guess_grid, pixels * ~hole[..., None], hole)
        if first.guess(lambda share: report(share / 2)):
            second = _Filling(device, grid, guess_grid.cropped(first.image), hole)
            second.refine(lambda share: report((1 + share) / 2))
            return grid.cropped(second.image)
        guess_grid = BlockGrid(pixels, max(guess_grid.side // 4 * 2, 2))  # half the side, and even
    raise TargetError("the mask leaves no clear area of 4x4 pixels to fill from")


def _confidence(matches: SimilarBlocks, tolerance: float) -> np.ndarray:
    """Near 1 for a block that truly repeats, and near 0 for one that does not."""
    unexplained = matches.unexplained.min(axis=1).clip(max=9)  # the power of NEVER would overflow
    return 1 / (1 + (unexplained / tolerance) ** 6)


def _blurred(device: Device, image: np.ndarray, radius: float) -> np.ndarray:
    """Nearly Gaussian: a tent that falls to 0 at `radius`, twice along each axis. A radius of 1 changes nothing."""
    program, (height, width, _) = program_for(device, "editing/blur", image), image.shape
    buffer = device.upload(image)
    for vertical in (False, True, False, True):
        out = device.empty(image.shape, image.dtype)
        program.tent_filter(
            width * height,
            image=buffer,
            width=width,
            height=height,
            vertical=vertical,
            radius=radius,
            out=out,
            cost=60 * radius,
        )
        buffer = out
    return device.download(buffer)


def _best_blurs(grid: BlockGrid, corners: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each block's blur, from errors[blur][block]. Blur varies slowly and one guess is noisy, so neighbours vote."""
    votes = np.zeros((len(errors), grid.down + 2, grid.across + 2))
    column, row = corners.T // grid.step
    votes[:, row + 1, column + 1] = np.log(errors)
    around = [votes[:, row + down, column + across] for down in range(3) for across in range(3)]
    return np.sum(around, axis=0).argmin(axis=0)


def transfer(
    device: Device, pixels: np.ndarray, sharp: np.ndarray, coarse: np.ndarray, side: int, report: Report
) -> np.ndarray:
    """Each block takes the detail that is lost by whichever blur makes the sharp region most like it."""
    grid = BlockGrid(pixels, side)
    image, changing = grid.padded(pixels), grid.padded_mask(coarse)
    corners = grid.corners[grid.block_means(changing) > 0]
    blurs = [_blurred(device, image, radius) for radius in _BLUR_RADII]
    # Both sides are blurred for the search, so that how coarse the region is matters little.
    search = BlockSearch(
        device,
        side,
        Similarity(nearby=False, mean_weight=0.005),
        target=blurs[_TARGET_BLUR],
        trust=changing * np.uint8(FULL_TRUST),
        source=blurs[_SOURCE_BLUR],
        barred=grid.padded_mask(~sharp, outside=1),
    )
    rough = search.find(corners)
    if not rough.found.any():
        raise TargetError(f"the mask holds no whole block of {side} pixels; make it larger, or the block smaller")
    tried: list[SimilarBlocks] = []
    for blurred in blurs:
        report((len(tried) + 2) / (len(blurs) + 3))
        tried.append(replace(search, target=image, source=blurred).measure(corners, rough.candidates))
    best = _best_blurs(grid, corners, np.array([np.where(rough.found, matches.errors, 1) for matches in tried]))
    blend = Blend(device, grid, image)
    for index, (blurred, matches) in enumerate(zip(blurs, tried)):
        own = matches.only(best == index)
        blend.add(own, _confidence(own, _TRANSFER_TOLERANCE), blurred)
    return grid.cropped(blend.applied(changing, _TRANSFER_INERTIA)[0])


def generify(device: Device, pixels: np.ndarray, tolerance: float, side: int, report: Report) -> np.ndarray:
    """A pixel that stands out from its repeats becomes their median, in its own light. The rest stay."""
    grid = BlockGrid(pixels, side)
    image, inside = grid.padded(pixels), grid.inside()
    matches = repeats_in(device, grid, image, Similarity(apart=side // 2))
    report(0.7)
    blend = Blend(device, grid, image)
    blend.add(matches, _confidence(matches, tolerance), passes=_MEDIAN_PASSES)
    return grid.cropped(blend.applied(inside, _GENERIFY_INERTIA)[0])
