"""Rebuilds pixels from the matches of the blocks over them (kernels/editing/blend.c).

A pixel lies in several blocks, and each block has several matches. Each match proposes a change: to its own pixel at
that place, with the block's mean and contrast. The pixel takes their weighted mean. A proposal weighs more near its
block's centre, which hides the seams, and less the worse it is than the block's best match.
"""

import numpy as np

from ..device import Device
from .grid import BlockGrid
from .programs import program_for
from .similar_blocks import SimilarBlocks

_NO_INERTIA = 1e-18  # only keeps a pixel that no match reaches from dividing by 0


class Blend:
    """The weighted sums of the changes proposed so far for each pixel of a padded image."""

    def __init__(self, device: Device, grid: BlockGrid, image: np.ndarray) -> None:
        self._device, self._grid, self._image = device, grid, device.upload(image)
        self._program = program_for(device, "editing/blend", image)
        self._sums = device.zeros((grid.height, grid.width, image.shape[2] + 1), np.float32)

    def add(
        self, matches: SimilarBlocks, weights: np.ndarray, blurred: np.ndarray | None = None, passes: int = 1
    ) -> None:
        """Each block has one of `weights`. With `blurred`, its matches bring only the detail which that lacks.

        More `passes` take the proposals' median in place of their mean, and change only a pixel that stands out.
        """
        if not matches.found.any():
            return
        device, grid, slots = self._device, self._grid, matches.candidates.shape[2]
        blocks = np.full((grid.down, grid.across), -1, np.int32)
        column, row = matches.corners[matches.found].T // grid.step
        blocks[row, column] = np.flatnonzero(matches.found)
        blocks_over_a_pixel = (grid.side // grid.step) ** 2 * len(weights) / blocks.size
        self._program.add_changes(
            grid.width * grid.height,
            image=self._image,
            blurred=None if blurred is None else device.upload(blurred),
            width=grid.width,
            height=grid.height,
            blocks=device.upload(blocks),
            across=grid.across,
            down=grid.down,
            step=grid.step,
            side=grid.side,
            slots=slots,
            candidates=device.upload(matches.candidates),
            fits=device.upload(matches.fits),
            block_weights=device.upload(weights, np.float32),
            best_errors=device.upload(matches.errors, np.float32),
            passes=passes,
            sums=self._sums,
            cost=100 + 100 * passes * slots * blocks_over_a_pixel,
        )

    def applied(self, changing: np.ndarray, inertia: float = _NO_INERTIA) -> tuple[np.ndarray, np.ndarray]:
        """The image, changed under a mask, and where any match has reached. `inertia` is the weight of no change."""
        device = self._device
        out, reached = device.empty(self._image.shape, self._image.dtype), device.empty(changing.shape, np.uint8)
        self._program.apply_changes(
            changing.size,
            image=self._image,
            changing=device.upload(changing, np.uint8),
            sums=self._sums,
            inertia=inertia,
            out=out,
            reached=reached,
        )
        return device.download(out), device.download(reached) > 0
