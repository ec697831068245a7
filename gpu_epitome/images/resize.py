"""Makes images smaller, through Pillow."""

import numpy as np
from PIL import Image

Size = tuple[int, int]  # width, height
_LEAST_SEEN = 0.5  # an alpha of no more than this is rounded to 0


def fitted(size: Size, max_side: int | None) -> Size:
    """With the same shape, and no side over `max_side`."""
    if max_side is None or max(size) <= max_side:
        return size
    width, height = (max(1, round(side * max_side / max(size))) for side in size)
    return width, height


def _picked(old: int, new: int) -> np.ndarray:
    places = Image.fromarray(np.arange(old, dtype=np.int32)[None])
    return np.asarray(places.resize((new, 1), Image.Resampling.NEAREST))[0]


def nearest(pixels: np.ndarray, size: Size) -> np.ndarray:
    """Each new pixel is the old one under its centre."""
    height, width = pixels.shape[:2]
    columns, rows = _picked(width, size[0]), _picked(height, size[1])
    return np.ascontiguousarray(pixels[rows[:, None], columns])


def _filtered(plane: np.ndarray, size: Size, how: Image.Resampling = Image.Resampling.LANCZOS) -> np.ndarray:
    return np.asarray(Image.fromarray(plane.astype(np.float32)).resize(size, how))


def touched(marks: np.ndarray, size: Size) -> np.ndarray:
    """The new pixels that lie near a marked one."""
    return _filtered(marks, size, Image.Resampling.BILINEAR) > 0


def antialiased(pixels: np.ndarray, size: Size, coverage: bool) -> np.ndarray:
    """With `coverage`, colour is weighed by the last channel, so that what is hidden does not bleed.

    Where all is hidden, the colour is the plain mean, since a renderer's filter may let it show.
    """
    if pixels.dtype == np.uint8 and pixels.shape[2] == 3:
        return np.array(Image.fromarray(pixels).resize(size, Image.Resampling.LANCZOS))
    planes = [pixels[..., channel] for channel in range(pixels.shape[2])]
    if coverage:
        weights = planes[-1].astype(np.float32)
        alpha = _filtered(weights, size)
        seen = (_filtered(plane * weights, size) / np.maximum(alpha, _LEAST_SEEN) for plane in planes[:-1])
        hidden = (_filtered(plane, size) for plane in planes[:-1])
        planes = [*(np.where(alpha > _LEAST_SEEN, own, plain) for own, plain in zip(seen, hidden)), alpha]
    else:
        planes = [_filtered(plane, size) for plane in planes]
    return np.rint(np.dstack(planes)).clip(0, np.iinfo(pixels.dtype).max).astype(pixels.dtype)


def around_holes(depths: np.ndarray, size: Size) -> np.ndarray:
    """For one channel of measurements, where 0 or the peak means "no data". No mean takes such a value in."""
    holes = (depths[..., 0] == 0) | (depths[..., 0] == np.iinfo(depths.dtype).max)
    means = np.rint(_filtered(depths[..., 0], size, Image.Resampling.BILINEAR)).astype(depths.dtype)
    return np.where(touched(holes, size)[..., None], nearest(depths, size), means[..., None])
