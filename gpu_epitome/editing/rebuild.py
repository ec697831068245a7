"""The edits that rebuild part of an image from its repeats: `inpaint`, `transfer` and `generify`."""

import numpy as np

from ..device import Device
from ..errors import TargetError
from ..progress import Report
from .similar_blocks import Board, Echoes, Likeness

_KNOWN, _GUESSED = 255, 40  # trust
_LEAST_CONTEXT = 0.3  # of a block over a hole
_SOFTNESS = (1, 1.6, 2.5, 3.6, 5.2, 7.5)  # radii of two tent filters: Gaussians from none to 4.3 pixels


class _Filling:
    """The margin is filled along with the hole, since a mirror image there would mislead KLT."""

    def __init__(self, board: Board, pixels: np.ndarray, hole: np.ndarray) -> None:
        self._board, self._hole, self._unknown = board, board.placed(hole, 0) > 0, board.placed(hole, 1)
        self.image, self._trust = board.placed(pixels), board.placed(~hole * _KNOWN, 0)
        self._outside = self._unknown > self._hole

    def _rebuild(self, chosen: np.ndarray, changing: np.ndarray, barred: np.ndarray, warp: bool) -> np.ndarray:
        board, image, sums = self._board, self.image, self._board.blank_sums()
        echoes = board.find(
            image, self._trust, image, barred, board.corners[chosen], Likeness(apart=board.side // 4), warp
        )
        board.gather(
            sums, image, image, echoes, board.shares(self._trust / _KNOWN)[chosen] ** 2 / np.sqrt(echoes.errors)
        )
        self.image, reached = board.settled(sums, image, changing | self._outside)
        return reached

    def guess(self, report: Report) -> bool:
        """From the rim inwards, with plain copies of what is known."""
        board, waiting = self._board, self._hole.copy()
        inside = np.maximum(board.shares(~self._outside), 1e-9)
        while waiting.any():
            report(1 - waiting.sum() / self._hole.sum())
            context = np.where(board.shares(waiting) > 0, board.shares(self._trust > 0) / inside, 0)
            reached = (
                self._rebuild(context >= min(_LEAST_CONTEXT, context.max()), waiting, self._unknown, False) & waiting
            )
            if not reached.any():
                return False
            self._trust[reached], waiting = _GUESSED, waiting & ~reached
        return True

    def refine(self, report: Report) -> None:
        """With the guesses as context, matches can be warped, and can lie across specks and thin scratches."""
        board, self._trust[self._hole] = self._board, _GUESSED
        barred = ((board.shares_near(self._hole) > 0.5) | self._outside).astype(np.uint8)
        for done in range(3):
            report(done / 3)
            self._rebuild(board.shares(self._hole) > 0, self._hole, barred, warp=done > 0)


def inpaint(device: Device, pixels: np.ndarray, hole: np.ndarray, side: int, report: Report) -> np.ndarray:
    boards = [Board(device, pixels, side, overlap=4 if side % 4 == 0 else 2)]
    while not hole.all() and boards[-1].side >= 4:
        if (first := _Filling(boards[-1], pixels * ~hole[..., None], hole)).guess(lambda share: report(share / 2)):
            second = _Filling(boards[0], boards[-1].cropped(first.image), hole)
            second.refine(lambda share: report((1 + share) / 2))
            return boards[0].cropped(second.image)
        boards.append(Board(device, pixels, max(boards[-1].side // 4 * 2, 2)))  # smaller blocks fit between the holes
    raise TargetError("the mask leaves no clear area of 4x4 pixels to fill from")


def _confidence(echoes: Echoes, tolerance: float) -> np.ndarray:
    """Near 1 for a block that truly repeats, and near 0 for one that does not."""
    return 1 / (1 + (echoes.unexplained.min(axis=1).clip(max=9) / tolerance) ** 6)


def transfer(
    device: Device, pixels: np.ndarray, sharp: np.ndarray, coarse: np.ndarray, side: int, report: Report
) -> np.ndarray:
    """Each block takes the detail that is lost by whichever softening makes the sharp region most like it."""
    board, likeness = Board(device, pixels, side), Likeness(nearby=False, light=0.005)
    image, barred, changing = board.placed(pixels), board.placed(~sharp, 1), board.placed(coarse, 0)
    trust, corners = changing * np.uint8(_KNOWN), board.corners[board.shares(changing) > 0]
    softer = [board.softened(image, radius) for radius in _SOFTNESS]
    # Both sides are softened for the search, so that how coarse the region is matters little.
    found = board.find(softer[2], trust, softer[3], barred, corners, likeness)
    if not found.found.any():
        raise TargetError(f"the mask holds no whole block of {side} pixels; make it larger, or the block smaller")
    tried: list[Echoes] = []
    for soft in softer:
        report((len(tried) + 2) / (len(softer) + 3))
        tried.append(board.fitted(image, trust, soft, barred, corners, found.candidates, likeness))
    # Blur varies slowly, and one block's guess is noisy, so the neighbours have a say.
    votes = np.zeros((len(softer), board.down + 2, board.across + 2))
    column, row = corners.T // board.step
    votes[:, row + 1, column + 1] = np.log([np.where(found.found, echoes.errors, 1) for echoes in tried])
    best = np.sum([votes[:, row + down, column + across] for down in range(3) for across in range(3)], axis=0).argmin(
        axis=0
    )
    sums = board.blank_sums()
    for n, (soft, echoes) in enumerate(zip(softer, tried)):
        own = echoes.only(best == n)
        board.gather(sums, image, image, own, _confidence(own, 0.15), soft)
    return board.cropped(board.settled(sums, image, changing, inertia=0.3)[0])


def generify(device: Device, pixels: np.ndarray, tolerance: float, side: int, report: Report) -> np.ndarray:
    """A pixel that stands out from its repeats becomes their median, in its own light. The rest stay."""
    board, everywhere = Board(device, pixels, side), np.ones(pixels.shape[:2], bool)
    image, inside, sums = board.placed(pixels), board.placed(everywhere, 0), board.blank_sums()
    echoes = board.find(image, inside * np.uint8(_KNOWN), image, 1 - inside, board.corners, Likeness(apart=side // 2))
    report(0.7)
    board.gather(sums, image, image, echoes, _confidence(echoes, tolerance), passes=3)
    return board.cropped(board.settled(sums, image, inside, inertia=0.1)[0])
