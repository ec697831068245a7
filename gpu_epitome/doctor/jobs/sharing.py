"""A shared page, for views of one scene that differ by a shift, a mirror and their exposure."""

import numpy as np

from ...device import Device
from ...factoring.decode import Decoder
from ...methods.sharing.new_page import on_new_page
from ...options import Options
from ...progress import silent
from ...search.group import Group, Member

_SIDE = 64
_PSNR = 34


def _views() -> list[np.ndarray]:
    coarse = np.random.default_rng(2).uniform(30, 225, (_SIDE // 3 + 4, _SIDE // 3 + 4, 3))
    scene = coarse.repeat(3, axis=0).repeat(3, axis=1)
    scene = (scene[1:, 1:] + scene[:-1, 1:] + scene[1:, :-1] + scene[:-1, :-1]) / 4
    views = scene[:_SIDE, :_SIDE], 0.8 * scene[2 : _SIDE + 2, 1 : _SIDE + 1], scene[:_SIDE, _SIDE - 1 :: -1]
    return [view.round().astype(np.uint8) for view in views]


def _shared_page(device: Device) -> tuple[bool, str]:
    """All read it and meet their target, and the page is hardly larger than one of them."""
    views = _views()
    group = Group(device, tuple(Member(device.upload(view)) for view in views), 3, False)
    found = on_new_page(group, Options(_PSNR, effort="fast", compact=True), None, silent)
    if not found or len(found.indices) < len(views) or not (page := found.built.atlases[0].shared):
        return False, ""
    decoder = Decoder(device, found.built.atlases[0])
    drawn = [decoder.pixels(device, image, (0, 0, _SIDE, _SIDE)) for image in found.built.placed([group])]
    errors = ((np.array(drawn, float) - views) ** 2).mean(axis=(1, 2, 3))
    is_right = errors.max() <= 255**2 / 10 ** (_PSNR / 10) and page.width * page.height < 2 * _SIDE**2
    return is_right, f"{found.gain:.1f}x"


JOBS = {"shared page": _shared_page}
