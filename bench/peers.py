"""What a user could keep in memory instead."""

from collections.abc import Callable

import numpy as np
from common import psnr
from PIL import Image


def _smaller(image: np.ndarray, saving: float) -> tuple[int, int]:
    return max(1, round(image.shape[1] / saving**0.5)), max(1, round(image.shape[0] / saving**0.5))


def lanczos_copy(
    image: np.ndarray, saving: float, codec: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> np.ndarray:
    """A smaller copy, through `codec`, magnified bilinearly."""
    small = codec(np.asarray(Image.fromarray(image).resize(_smaller(image, max(saving, 1)), Image.Resampling.LANCZOS)))
    return np.asarray(Image.fromarray(small).resize(image.shape[1::-1], Image.Resampling.BILINEAR))


def _magnifier(small: int, large: int) -> np.ndarray:
    at = np.clip((np.arange(large) + 0.5) * small / large - 0.5, 0, small - 1)
    return np.maximum(1 - abs(at[:, None] - np.arange(small)), 0)


def least_squares_copy(image: np.ndarray, saving: float) -> np.ndarray:
    """The smaller copy whose bilinear magnification is nearest to the image."""
    across, down = map(_magnifier, _smaller(image, saving), image.shape[1::-1])
    small = (
        np.linalg.solve(down.T @ down, down.T)
        @ image.transpose(2, 0, 1)
        @ np.linalg.solve(across.T @ across, across.T).T
    )
    return np.rint(down @ np.rint(small.clip(0, 255)) @ across.T).transpose(1, 2, 0)


def largest_saving(copy: Callable[[np.ndarray, float], np.ndarray], image: np.ndarray, target: float) -> float:
    good, bad = 1.0, 1000.0
    for _ in range(11):
        middle = (good * bad) ** 0.5
        good, bad = (middle, bad) if psnr(image, copy(image, middle)) >= target else (good, middle)
    return good


def deduplication_saving(image: np.ndarray) -> float:
    """Distinct grid blocks, perfectly packed, and 4 bytes an entry, at the best block size. Opaque alpha is free."""
    stored = image[..., :3] if image.shape[2] == 4 and image[..., 3].min() == 255 else image
    sizes = [stored.nbytes]
    for side in (4, 8, 16, 32, 64):
        padded = np.pad(stored, [(0, -length % side) for length in stored.shape[:2]] + [(0, 0)], "edge")
        blocks = padded.reshape(len(padded) // side, side, -1, side * stored.shape[2]).swapaxes(1, 2)
        rows = np.ascontiguousarray(blocks).view(np.uint8).reshape(-1, side * side * stored[0, 0].nbytes)
        sizes.append(np.unique(rows.view(f"V{rows.shape[1]}")).nbytes + 4 * len(rows))
    return image.nbytes / min(sizes)


def astc(image: np.ndarray, block: tuple[int, int], quality: float, threads: int = 1) -> np.ndarray:
    """Through Arm's astcenc; quality 60 is its medium preset and 100 its exhaustive one."""
    import astc_encoder as arm

    size, swizzle = image.shape[1::-1], arm.ASTCSwizzle()
    context = arm.ASTCContext(arm.ASTCConfig(arm.ASTCProfile.LDR, *block, 1, quality), threads)
    blocks = context.compress(
        arm.ASTCImage(arm.ASTCType.U8, *size, 1, Image.fromarray(image).convert("RGBA").tobytes()), swizzle
    )
    decoded = context.decompress(blocks, arm.ASTCImage(arm.ASTCType.U8, *size, 1), swizzle)
    return np.frombuffer(decoded.data, np.uint8).reshape(*image.shape[:2], 4)[..., :3]
