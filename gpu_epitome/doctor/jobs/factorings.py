"""Jobs that factor an image in each form and by each method, and read it back."""

import io
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from ...basics.progress import silent
from ...device import Device
from ...device.exchange import host_array
from ...encoder.pipeline import factor_pictures
from ...encoder.separate import factor_separately
from ...factoring.decode import Decoder
from ...factoring.mips import mip_size
from ...factoring.model import Contents
from ...images.picture import Picture
from ...methods.sharing import factor_shared
from ...options import Options
from ...resident.pack import Packer
from ...resident.reads import Resident
from ...resident.resizing import Resizing
from ...search.group import Group, Member
from .engine import noise, speed

_SIDE = 128
_WALL_UNIT = 192  # pixels, for nine bricks
_PERIOD = 27
_INSTANT = Options(psnr=40, effort="instant")
_VIEW_SIDE, _CROP, _HALF, _CROPS, _POINTS = 64, 37, 18, 8, 5000


def _wall(side: int = _SIDE) -> np.ndarray:
    """Soft coloured bricks in perspective, under uneven light. They have one size, whatever the wall's."""
    y, x = np.indices((side, side)) / _WALL_UNIT
    u, v = 9 * x / (1 + 0.3 * x) + 0.4 * y, 12 * y / (1 + 0.3 * x)
    brick = np.minimum(4 * abs(np.sin(np.pi * (u + np.floor(v) / 2)) * np.sin(np.pi * v)), 1)
    colour = brick[..., None] * [-20, -110, -130] + [200, 195, 180]
    return (colour * (0.6 + 0.4 * y[..., None])).astype(np.uint8)


def _grainy_gradient(side: int = 160) -> np.ndarray:
    """Its detail is what only a residual can draw."""
    y, x = np.indices((side, side))
    grain = np.random.default_rng(1).normal(0, 4, (side, side, 1))
    waves = 6 * np.sin(x / 3 + y / 5)[..., None]
    return (np.dstack([40 + x, 200 - y, 60 + (x + y) / 3]) + grain + waves).round().astype(np.uint8)


def _views() -> list[np.ndarray]:
    """Of one scene. They differ by a shift, a mirror and their exposure."""
    side = _VIEW_SIDE
    coarse = np.random.default_rng(2).uniform(30, 225, (side // 3 + 4, side // 3 + 4, 3))
    scene = coarse.repeat(3, axis=0).repeat(3, axis=1)
    scene = (scene[1:, 1:] + scene[:-1, 1:] + scene[1:, :-1] + scene[:-1, :-1]) / 4
    views = scene[:side, :side], 0.8 * scene[2 : side + 2, 1 : side + 1], scene[:side, side - 1 :: -1]
    return [view.round().astype(np.uint8) for view in views]


def _factor(device: Device, pixels: np.ndarray, options: Options) -> tuple[Contents, str]:
    start = time.perf_counter()
    (contents,) = factor_pictures(device, [Picture(pixels, "test")], [None], options, lambda *_: None)
    return contents, f"{_saving(contents):.1f}x, {speed(pixels[..., 0].size, start)}"


def _saving(contents: Contents) -> float:
    return contents.source_bytes / contents.memory_bytes


def _decoded(device: Device, contents: Contents, mip: int = 0) -> np.ndarray:
    """The first image."""
    image = contents.images[0]
    size = mip_size(image.info.width, image.info.height, mip)
    return Decoder(device, contents.atlases[0]).pixels(device, image, (0, 0, *size), mip)


def _mip_error(device: Device, contents: Contents, pixels: np.ndarray, mip: int) -> float:
    """Against the means of the pixels."""
    side = len(pixels) >> mip
    return float((_decoded(device, contents, mip) - pixels.reshape(side, 2**mip, side, 2**mip, 3).mean((1, 3))).std())


def _meets(decoded: np.ndarray, pixels: np.ndarray, psnr: float) -> bool:
    return bool(np.square(decoded.astype(float) - pixels).mean() <= 255**2 / 10 ** (psnr / 10))


def _tiling(device: Device) -> tuple[bool, str]:
    """A tiling must shrink to a few periods and come back whole; halfway between pixels lies their mean."""
    pixels = np.tile(noise(_PERIOD, _PERIOD, 3), (8, 8, 1))[:_SIDE, :_SIDE].copy()
    contents, detail = _factor(device, pixels, Options(exact=True, compact=False))
    between = np.stack([np.arange(1, _SIDE), np.full(_SIDE - 1, 0.5)], axis=1)
    samples = Decoder(device, contents.atlases[0]).samples(device, contents.images[0], between)
    blended = np.allclose(samples, pixels[0, 1:] / 2 + pixels[0, :-1] / 2)
    return np.array_equal(_decoded(device, contents), pixels) and blended and _saving(contents) > 8, detail


def _direct(method: str, least_saving: float, side: int, device: Device) -> tuple[bool, str]:
    contents, detail = _factor(device, _wall(side), Options(psnr=34, method=method, effort="fast", compact=False))
    return _meets(_decoded(device, contents), _wall(side), 34) and _saving(contents) > least_saving, detail


def _material(device: Device) -> tuple[bool, str]:
    """Two layers each meet their target, and a mip level is near the means of the pixels."""
    pixels, options = _wall(), Options(psnr=34, effort="fast", compact=False, mipmaps=True, kind="data")
    pictures = [Picture(pixels, "a"), Picture(255 - pixels[..., 1:2], "b")]
    (contents,) = factor_pictures(device, pictures, [None] * 2, options, lambda *_: None, [options] * 2)
    is_near = _mip_error(device, contents, pixels, 1) < 2 * contents.images[0].info.rms  # on sound kernels, about equal
    return is_near and contents.atlases[1].shares_map, f"{_saving(contents):.1f}x"


def _instant(device: Device) -> tuple[bool, str]:
    """It meets its target in little memory, and a drawn mip and a stored one are near the pixels' means."""
    pixels = _grainy_gradient()
    contents, detail = _factor(device, pixels, Options(psnr=40, effort="instant", mipmaps=True))
    are_means = all(_mip_error(device, contents, pixels, mip) < 3 for mip in (1, 5))
    return _meets(_decoded(device, contents), pixels, 40) and are_means and _saving(contents) > 8, detail


def _shared_launches(device: Device) -> tuple[bool, str]:
    """An image gets the map that it gets alone, and the error that the ordinary decoder finds."""
    wide, tall = _grainy_gradient()[:40, :70].copy(), _grainy_gradient()[90:, 100:].copy()
    together = factor_separately(device, [Picture(wide, "wide"), Picture(tall, "test")], _INSTANT)[-1]
    alone, _ = _factor(device, tall, _INSTANT)
    if not together:
        return False, "no result"
    is_same = together.images == alone.images and np.array_equal(together.atlases[0].map, alone.atlases[0].map)
    return is_same, f"{together.images[0].info.psnr:.2f} dB"


def _exact(device: Device) -> tuple[bool, str]:
    """Samples in place of the transform."""
    pixels = _grainy_gradient()[:48, :48].copy()
    contents, detail = _factor(device, pixels, Options(exact=True, method="residual"))
    return np.array_equal(_decoded(device, contents), pixels) and _saving(contents) > 2, detail


def _sharing(device: Device, images: list[np.ndarray]) -> tuple[bool, str]:
    """All read a shared page and meet their target, in clearly less memory than alone."""
    group = Group(device, tuple(Member(device.upload(image)) for image in images), 3, False)
    built = factor_shared(group, Options(psnr=34, effort="fast"), None, silent)
    if not built or len(built.atlases) > 1 or not built.atlases[0].shared:
        return False, "no page"
    are_met = all(_meets(device.download(drawn), image, 34) for drawn, image in zip(built.decoded([group]), images))
    gain = built.facts["sharing"]["gain"]
    return are_met and gain > 1.3, f"{gain:.1f}x"


def _within_an_image(device: Device) -> tuple[bool, str]:
    first, second, _ = _views()
    return _sharing(device, [np.vstack([np.hstack([first, second]), np.hstack([second, first])])])


def _collection(device: Device) -> tuple[bool, str]:
    """Its pixels, samples and crops, beside the same images decoded one by one."""
    packer, images = Packer(file := io.BytesIO()), []
    for pixels in (_wall(_VIEW_SIDE), 255 - _wall(_VIEW_SIDE)):
        contents, _ = _factor(device, pixels, Options(psnr=34, effort="instant"))
        images.append(_decoded(device, contents))
        packer.add(contents)
    resident, truth = Resident(device, packer.pack([np.frombuffer(file.getvalue(), np.uint8)])), np.stack(images)

    random = np.random.default_rng(0)
    ids, xy = random.integers(0, len(truth), _POINTS), random.integers(0, _VIEW_SIDE - _CROP, (_POINTS, 2))
    pixels = host_array(resident.points(device, ids, xy, filters=False), "pixels")
    between = host_array(resident.points(device, ids, xy + np.array([1, 0.5]), filters=True), "samples")
    crops = host_array(resident.crops(device, ids[:_CROPS], xy[:_CROPS], (_CROP, _CROP), "float16"), "crops")
    doubled = Resizing(extent=np.tile([2 * _HALF, _HALF], (_CROPS, 1)), flip=True)
    resized = resident.crops(device, ids[:_CROPS], xy[:_CROPS], (_HALF, _HALF), "float32", resizing=doubled)

    left, right = (truth[ids, xy[:, 1], xy[:, 0] + step] for step in (0, 1))
    wanted = np.stack([truth[n, y : y + _CROP, x : x + _CROP] for n, (x, y) in zip(ids[:_CROPS], xy)])
    is_right = np.array_equal(pixels, left) and np.allclose(between, left / 2 + right / 2)
    # Away from its edges, halving weighs four pixels by 1, 3, 3 and 1.
    halved = sum(
        weight * wanted[:, :_HALF, 1 + n :: 2][:, :, : _HALF - 2] for n, weight in enumerate(np.array([1, 3, 3, 1]) / 8)
    )
    is_right = is_right and np.allclose(host_array(resized, "resized crops")[:, :, -2:0:-1], halved / 255, atol=1e-5)
    return is_right and np.abs(crops - wanted / 255).max() < 1 / 2048, f"{_POINTS} pixels and {_CROPS} crops"


JOBS: dict[str, Callable[[Device], tuple[bool, str]]] = {
    "exact and decoding": _tiling,
    "method auto": partial(_direct, "auto", 12, _SIDE),
    "material and mips": _material,
    "method wang": partial(_direct, "wang", 4, _SIDE),
    "method cherigui": partial(_direct, "cherigui", 1.5, 64),
    "instant and its mips": _instant,
    "shared launches": _shared_launches,
    "exact residual": _exact,
    "shared page": lambda device: _sharing(device, _views()),
    "repeats within an image": _within_an_image,
    "a resident collection": _collection,
}
