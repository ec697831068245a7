"""The compact form, on an image whose detail only a residual can draw."""

import numpy as np

from ...device import Device
from ...encoder.pipeline import factor_pictures
from ...encoder.separate import factor_separately
from ...factoring.decode import Decoder
from ...images.picture import Picture
from ...options import Options

_SIDE = 160
_PSNR = 40


def _grainy_gradient() -> np.ndarray:
    y, x = np.indices((_SIDE, _SIDE))
    grain = np.random.default_rng(1).normal(0, 4, (_SIDE, _SIDE, 1))
    waves = 6 * np.sin(x / 3 + y / 5)[..., None]
    return (np.dstack([40 + x, 200 - y, 60 + (x + y) / 3]) + grain + waves).round().astype(np.uint8)


def _instant(device: Device) -> tuple[bool, str]:
    """It meets its target in little memory, and a drawn mip and a stored one are near the pixels' means."""
    pixels, options = _grainy_gradient(), Options(psnr=_PSNR, effort="instant", mipmaps=True)
    (contents,) = factor_pictures(device, [Picture(pixels, "test")], [None], options, lambda *_: None)
    decoder, image, half = Decoder(device, contents.atlases[0]), contents.images[0], _SIDE // 2
    error = decoder.pixels(device, image, (0, 0, _SIDE, _SIDE)).astype(float) - pixels
    mip_error = decoder.pixels(device, image, (0, 0, half, half), 1) - pixels.reshape(half, 2, half, 2, 3).mean((1, 3))
    stored_error = decoder.pixels(device, image, (0, 0, 5, 5), 5) - pixels.reshape(5, 32, 5, 32, 3).mean((1, 3))
    saving, are_means = contents.source_bytes / contents.memory_bytes, max(mip_error.std(), stored_error.std()) < 3
    return (error**2).mean() <= 255**2 / 10 ** (_PSNR / 10) and are_means and saving > 8, f"{saving:.1f}x"


def _shared_launches(device: Device) -> tuple[bool, str]:
    """An image gets the map that it gets alone, and the error that the ordinary decoder finds."""
    pixels, options = _grainy_gradient(), Options(psnr=_PSNR, effort="instant")
    pictures = [Picture(pixels[:40, :70].copy(), "wide"), Picture(pixels[90:, 100:].copy(), "tall")]
    together = factor_separately(device, pictures, options)[-1]
    (alone,) = factor_pictures(device, pictures[-1:], [None], options, lambda *_: None)
    if not together:
        return False, "no result"
    is_same = together.images == alone.images and np.array_equal(together.atlases[0].map, alone.atlases[0].map)
    return is_same, f"{together.images[0].info.psnr:.2f} dB"


def _exact(device: Device) -> tuple[bool, str]:
    """Samples in place of the transform."""
    pixels = _grainy_gradient()[:48, :48].copy()
    (contents,) = factor_pictures(
        device, [Picture(pixels, "test")], [None], Options(exact=True, method="residual"), lambda *_: None
    )
    decoded = Decoder(device, contents.atlases[0]).pixels(device, contents.images[0], (0, 0, 48, 48))
    saving = contents.source_bytes / contents.memory_bytes
    return np.array_equal(decoded, pixels) and saving > 2, f"{saving:.1f}x"


JOBS = {"instant and its mips": _instant, "shared launches": _shared_launches, "exact residual": _exact}
