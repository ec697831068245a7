"""A shared page, for views of one scene that differ by a shift, a mirror and their exposure."""

import numpy as np

from ...basics.progress import silent
from ...device import Device
from ...factoring.decode import Decoder
from ...methods.sharing import factor_shared
from ...options import Options
from ...search.group import Group, Member

_SIDE = 64
_PSNR = 34


def _views() -> list[np.ndarray]:
    coarse = np.random.default_rng(2).uniform(30, 225, (_SIDE // 3 + 4, _SIDE // 3 + 4, 3))
    scene = coarse.repeat(3, axis=0).repeat(3, axis=1)
    scene = (scene[1:, 1:] + scene[:-1, 1:] + scene[1:, :-1] + scene[:-1, :-1]) / 4
    views = scene[:_SIDE, :_SIDE], 0.8 * scene[2 : _SIDE + 2, 1 : _SIDE + 1], scene[:_SIDE, _SIDE - 1 :: -1]
    return [view.round().astype(np.uint8) for view in views]


def _factored(device: Device, images: list[np.ndarray]) -> tuple[bool, str]:
    """All read a shared page and meet their target, in clearly less memory than alone."""
    group = Group(device, tuple(Member(device.upload(image)) for image in images), 3, False)
    built = factor_shared(group, Options(_PSNR, effort="fast"), None, silent)
    if not built or len(built.atlases) > 1 or not built.atlases[0].shared:
        return False, "no page"
    decoder, (height, width, _) = Decoder(device, built.atlases[0]), images[0].shape
    drawn = [decoder.pixels(device, image, (0, 0, width, height)) for image in built.placed([group])]
    errors, gain = ((np.array(drawn, float) - images) ** 2).mean(axis=(1, 2, 3)), built.facts["sharing"]["gain"]
    return errors.max() <= 255**2 / 10 ** (_PSNR / 10) and gain > 1.3, f"{gain:.1f}x"


def _shared_page(device: Device) -> tuple[bool, str]:
    return _factored(device, _views())


def _within_an_image(device: Device) -> tuple[bool, str]:
    first, second, _ = _views()
    return _factored(device, [np.vstack([np.hstack([first, second]), np.hstack([second, first])])])


JOBS = {"shared page": _shared_page, "repeats within an image": _within_an_image}
