"""SSIM and FLIP, from their reference libraries; and a normal map's error as an angle."""

import numpy as np

from ..errors import EpitomeError

_SSIM_WINDOW = 11  # pixels that a Gaussian of sigma 1.5 spans in scikit-image


def _as_shown(pixels: np.ndarray, coverage: bool) -> np.ndarray:
    """Colour from 0 to 1, over black where alpha is coverage."""
    scaled = np.atleast_3d(pixels).astype(np.float32) / np.iinfo(pixels.dtype).max
    colour = scaled[..., :3] if scaled.shape[2] > 2 else scaled[..., :1].repeat(3, axis=2)
    return np.ascontiguousarray(colour * scaled[..., -1:] if coverage and scaled.shape[2] % 2 == 0 else colour)


def require_libraries() -> None:
    try:
        import flip_evaluator  # noqa: F401
        import skimage  # noqa: F401
    except ImportError:
        raise EpitomeError("SSIM and FLIP need the extra gpu-epitome[metrics]") from None


def normal_angle(source: np.ndarray, decoded: np.ndarray) -> float:
    """The mean angle between two normal maps' directions, in degrees."""
    a, b = (pixels[..., :3].astype(np.float32) - np.iinfo(pixels.dtype).max / 2 for pixels in (source, decoded))
    return float(np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=2), (a * b).sum(axis=2))).mean())


def perceptual(source: np.ndarray, decoded: np.ndarray, coverage: bool = True) -> dict[str, float | None]:
    """Mean SSIM (1 is equal; None for an image smaller than its window) and mean FLIP (0 is equal)."""
    require_libraries()
    import flip_evaluator
    from skimage.metrics import structural_similarity

    a, b = _as_shown(source, coverage), _as_shown(decoded, coverage)
    ssim = None
    if min(a.shape[:2]) >= _SSIM_WINDOW:
        settings = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
        ssim = float(structural_similarity(a, b, data_range=1, channel_axis=2, **settings))
    return {"ssim": ssim, "flip": float(flip_evaluator.evaluate(a, b, "LDR", applyMagma=False)[1])}
