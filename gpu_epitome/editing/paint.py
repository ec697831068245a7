"""Repeats what was painted on one instance at every other."""

import numpy as np

from ..device import Device
from ..errors import TargetError
from ..progress import Report
from .similar_blocks import CONTRAST, Board, Echoes, Likeness

LARGEST_STROKE = 192
_SCALES = (1, 0.84, 1.19, 0.7, 1.41)  # KLT bridges the gaps
_MOST_INSTANCES = 1024  # at one scale
_FAINTEST = 9.0  # squared code values of contrast; a blank block is everywhere


def paint(
    device: Device, pixels: np.ndarray, painted: np.ndarray, tolerance: float, block: int, report: Report
) -> np.ndarray:
    """`block` is the least context that must match."""
    stroke = (pixels != painted).any(axis=2)
    if not stroke.any():
        raise TargetError("the painted image is the same as the original")
    low, high = np.array([np.flatnonzero(stroke.any(axis=axis))[[0, -1]] for axis in (0, 1)]).T
    if (extent := int((high - low).max()) + 1) > LARGEST_STROKE:
        raise TargetError(
            f"the changes span {extent} pixels; paint one instance of at most {LARGEST_STROKE}, and save it losslessly"
        )
    board = Board(device, pixels, max(block, (extent * 5 // 4 + 9) // 2 * 2))
    image, inside, side = board.placed(pixels), board.placed(np.ones_like(stroke), 0), board.side
    corner = (low + high + 1)[None] // 2  # the margin is half a block
    likeness, found = Likeness(2, 0.01, side // 4, nearby=False, slots=_MOST_INSTANCES), list[Echoes]()
    for scale in _SCALES:
        report(len(found) / len(_SCALES))
        # An instance that the edge cuts is still one, so nothing is barred.
        found.append(board.find(image, inside * np.uint8(255), image, 0 * inside, corner, likeness, scale=scale))
    warps, fits = np.hstack([one.candidates[0] for one in found]).T, np.vstack([one.fits[0] for one in found])
    unexplained, centre = np.hstack([one.unexplained[0] for one in found]), corner[0] + (side - 1) / 2
    if fits[:, CONTRAST].max() < _FAINTEST:
        raise TargetError("the painted place is blank, so it has no instances to tell apart; try a larger block")
    matrices = warps[:, 2:].reshape(-1, 2, 2)
    # KLT can bend a plain edge to fit any other, so an instance must keep its shape.
    sizes = (matrices.trace(axis1=1, axis2=2) / 2).clip(1e-6)
    bend = abs(matrices / sizes[:, None, None] - np.eye(2)).max(axis=(1, 2))
    taken, centres = [], centre[None]
    for index in np.argsort(unexplained, kind="stable"):
        clear = (abs(centres - warps[index, :2]) > np.maximum(0.7 * (high + 1 - low), side / 4)).any(axis=1).all()
        if unexplained[index] < tolerance and bend[index] < 0.25 and sizes[index] > 0.5 and clear:
            taken.append(index)
            centres = np.vstack([centres, warps[index, :2]])
    if not taken:
        raise TargetError("nothing else is like the painted place; try a larger tolerance or a smaller block")
    inverses, out = (
        np.hstack([warps[taken, :2], np.linalg.inv(matrices[taken]).reshape(-1, 4)]),
        device.empty(image.shape, image.dtype),
    )
    board.program("editing/rebuild").repaint(
        board.width * board.height,
        *(device.upload(board.placed(painted)), device.upload(board.placed(stroke, 0)), board.width, board.height),
        *(*centre, side / 2, len(taken), device.upload(inverses, np.float32), device.upload(fits[taken]), out),
        cost=30 * len(taken),
    )
    return board.cropped(device.download(out))
