"""Repeats what was painted on one instance at every other (kernels/editing/paint.c).

One block is laid over the stroke, and its matches are sought all over the unpainted image, at several scales. From the
best down, a match becomes an instance if it keeps the block's shape and does not overlap one that is taken. The stroke
is then warped onto each instance, and takes on its light.
"""

import numpy as np

from ..basics.progress import Report
from ..device import Device
from ..errors import TargetError
from .grid import BlockGrid
from .programs import program_for
from .similar_blocks import CONTRAST, FULL_TRUST, BlockSearch, SimilarBlocks, Similarity

LARGEST_STROKE = 192
_SCALES = (1, 0.84, 1.19, 0.7, 1.41)  # KLT bridges the gaps
_MOST_INSTANCES = 1024  # at one scale
_FAINTEST = 9.0  # squared code values of contrast; a blank block is everywhere
# KLT can bend a plain edge to fit any other, so an instance must keep its shape and much of its size.
_MOST_BEND, _LEAST_SCALE = 0.25, 0.5
_SPACING = 0.7  # between instances, of the stroke's extent; nearer matches are one instance, found again


def _matches_at_all_scales(search: BlockSearch, corner: np.ndarray, report: Report) -> SimilarBlocks:
    found: list[SimilarBlocks] = []
    for scale in _SCALES:
        report(len(found) / len(_SCALES))
        found.append(search.find(corner[None], scale=scale))
    candidates = np.concatenate([one.candidates for one in found], axis=2)
    return SimilarBlocks(corner[None], candidates, np.concatenate([one.fits for one in found], axis=1))


def _instances(matches: SimilarBlocks, tolerance: float, centre: np.ndarray, spacing: np.ndarray) -> list[int]:
    """The slots of the matches to paint, the best first. `centre` is that of the instance which is painted already."""
    warps, unexplained = matches.candidates[0].T, matches.unexplained[0]
    matrices = warps[:, 2:].reshape(-1, 2, 2)
    scales = (matrices.trace(axis1=1, axis2=2) / 2).clip(1e-6)
    bend = abs(matrices / scales[:, None, None] - np.eye(2)).max(axis=(1, 2))
    taken, centres = [], centre[None]
    for slot in np.argsort(unexplained, kind="stable"):
        clear = (abs(centres - warps[slot, :2]) > spacing).any(axis=1).all()
        if unexplained[slot] < tolerance and bend[slot] < _MOST_BEND and scales[slot] > _LEAST_SCALE and clear:
            taken.append(slot)
            centres = np.vstack([centres, warps[slot, :2]])
    return taken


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
    side = max(block, (extent * 5 // 4 + 9) // 2 * 2)  # even, with some context around the stroke
    grid = BlockGrid(pixels, side)
    image, inside = grid.padded(pixels), grid.inside()
    corner = (low + high + 1) // 2  # the margin is half a block, so this centres the block on the stroke
    centre = corner + (side - 1) / 2
    search = BlockSearch(
        device,
        side,
        Similarity(largest_gain=2, mean_weight=0.01, apart=side // 4, nearby=False, slots=_MOST_INSTANCES),
        target=image,
        trust=inside * np.uint8(FULL_TRUST),
        source=image,
        barred=np.zeros_like(inside),  # an instance that the edge cuts is still one
    )
    matches = _matches_at_all_scales(search, corner, report)
    if matches.fits[..., CONTRAST].max() < _FAINTEST:
        raise TargetError("the painted place is blank, so it has no instances to tell apart; try a larger block")
    taken = _instances(matches, tolerance, centre, np.maximum(_SPACING * (high + 1 - low), side / 4))
    if not taken:
        raise TargetError("nothing else is like the painted place; try a larger tolerance or a smaller block")
    warps = matches.candidates[0].T[taken]
    inverses = np.hstack([warps[:, :2], np.linalg.inv(warps[:, 2:].reshape(-1, 2, 2)).reshape(-1, 4)])
    out = device.empty(image.shape, image.dtype)
    program_for(device, "editing/paint", image).repaint(
        grid.width * grid.height,
        painted=device.upload(grid.padded(painted)),
        stroke=device.upload(grid.padded_mask(stroke)),
        width=grid.width,
        height=grid.height,
        centre_x=centre[0],
        centre_y=centre[1],
        radius=side / 2,
        instances=len(taken),
        inverses=device.upload(inverses, np.float32),
        fits=device.upload(matches.fits[0, taken]),
        out=out,
        cost=30 * len(taken),
    )
    return grid.cropped(device.download(out))
