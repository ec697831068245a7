"""From a model to the same model with its textures factored."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..basics.files import Outputs, PathLike, reading, refuse_replacing
from ..basics.limits import check_size
from ..device import Device, open_device
from ..encoder.margin import ignoring
from ..encoder.pipeline import factor_pictures
from ..errors import InputError, OptionError
from ..factored import Factoring
from ..factoring.model import Contents
from ..images.meaning import as_meant
from ..images.picture import Picture
from ..options import Compute, Options, Progress, one_of, whole
from .coverage import Geometry
from .extension import add_extension, has_extension
from .gltf import Gltf, checking, damaged
from .repack import Repacked
from .textures import fallback, is_readable, picture_of
from .uses import Drawn, drawn_images, members_of_extensions

FALLBACK_SIDE = 64
_OPTIONS = ("psnr", "exact", "max_error", "method", "effort", "max_side", "mipmaps")


@dataclass(frozen=True)
class FactoredModel:
    """A model as one .glb, which `factor_model` makes."""

    textures: Factoring | None  # None if it has no image that can be factored
    notes: tuple[str, ...]
    _data: bytes = field(repr=False)

    def to_bytes(self) -> bytes:
        """What `save` writes."""
        return self._data

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the .glb, atomically. Without `overwrite`, it replaces nothing."""
        if not overwrite:
            refuse_replacing(path)
        with Outputs() as outputs:
            outputs.write(path, self._data)


def _checked_fallback(given: Any) -> int | str:
    if isinstance(given, str) and given not in ("keep", "none"):
        raise OptionError(f"fallback must be a side in pixels, keep or none, not {given!r}")
    return given if isinstance(given, str) else whole("fallback", given, 1)


def suit_a_model(options: Options) -> bool:
    """It says what its images are, so the options must not; and only a residual can leave texels free."""
    if not options.compact or (options.psnr is None and not options.exact):
        return False
    own = {name: getattr(options, name) for name in _OPTIONS}
    return options == Options(**own, default_target=options.default_target)


def _pictures(
    device: Device,
    model: Gltf,
    label: str,
    drawn: dict[int, Drawn],
    options: Options,
    max_pixels: int,
    report: Progress,
) -> list[Picture]:
    geometry, pictures = Geometry(model), list[Picture]()
    for index, own in drawn.items():
        report("reading", len(pictures) / len(drawn))
        picture = picture_of(model.image(index), index, own, label, max_pixels)
        (picture,) = as_meant([picture], [replace(options, kind=own.kind)])
        check_size(*picture.size, max_pixels, sum(one.size[0] * one.size[1] for one in pictures))
        pictures.append(ignoring(picture, geometry.ignored(device, own.uses, picture.size)))
    return pictures


def _written(
    model: Gltf, drawn: dict[int, Drawn], pictures: Sequence[Picture], contents: Contents | None, side: int | str
) -> bytes:
    images, textures = dict[int, bytes](), dict[int, str]()
    for (index, own), picture in zip(drawn.items(), pictures):
        textures |= dict.fromkeys(own.textures, picture.name)
        if side == "keep":
            continue
        for image in (index, *own.stand_ins):
            old = model.image(image)
            if is_readable(old):
                images[image] = fallback(picture, side if isinstance(side, int) else 1, old)
    repacked = Repacked(model, images)
    if contents:
        add_extension(repacked, contents, textures, is_required=side == "none")
    return repacked.to_bytes()


def _outside_files(model: Gltf) -> list[str]:
    """Notes on those that only an extension names."""
    members = members_of_extensions(model.root, set())
    uris = dict.fromkeys(str(value) for path, value in members if path[-1] == "uri")
    return [f"an extension points to {uri}, which is not copied" for uri in uris if not uri.startswith("data:")]


def convert(
    device: Device, path: PathLike, options: Options, side: int | str, max_pixels: int, report: Progress
) -> tuple[bytes, Contents | None, list[str]]:
    """The .glb, its factoring, and notes. The options must `suit_a_model`."""
    options = replace(options, mipmaps=True)
    with reading(path), checking():
        model = Gltf.open(path)
        if has_extension(model):
            raise InputError("its textures are factored already; give the model that it was made from")
        drawn, left = drawn_images(model)
        for index in [index for index in drawn if not is_readable(model.image(index))]:
            left[index] = "it is not a PNG, JPEG or WebP image"
            del drawn[index]
        Repacked(model, {}).to_bytes()  # any damage shows now, before the long work
        for key in ("extensionsUsed", "extensionsRequired"):
            if not isinstance(model.root.get(key, []), list):
                raise damaged(f"its {key} is not a list")
        pictures = _pictures(device, model, os.fspath(path), drawn, options, max_pixels, report)
        notes = [f"images[{index}] stays as it is: {why}" for index, why in sorted(left.items())]
        notes += _outside_files(model)
        if not drawn:
            notes.append("it has no image to factor")
    contents = factor_pictures(device, pictures, [None] * len(pictures), options, report)[-1] if pictures else None
    with reading(path):
        return _written(model, drawn, pictures, contents, side), contents, [f"{path}: {note}" for note in notes]


def factor_model(
    model: PathLike,
    *,
    psnr: float | None = None,
    exact: bool = False,
    max_error: int | None = None,
    method: str = "auto",
    effort: str = "normal",
    max_side: int | None = None,
    fallback: int | str = FALLBACK_SIDE,
    backend: str = "auto",
    device: int | Sequence[int] | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    max_pixels: int | None = None,
    progress: Progress | None = None,
) -> FactoredModel:
    """Factor the textures of a .gltf or .glb file, and keep all else; see docs/textures.md.

    `fallback` is the side of the ordinary images that other viewers show, or "keep" or "none".
    """
    one_of("method", method, ("auto", "residual"))
    options = Options(
        psnr=psnr, exact=bool(exact), max_error=max_error, method=method, effort=effort, max_side=max_side
    )
    side = _checked_fallback(fallback)
    compute, report = Compute.of(backend, device, threads, memory, max_pixels), progress or (lambda *_: None)
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"a {type(model).__name__} is not the path of a model")
    data, contents, notes = convert(open_device(compute), model, options, side, compute.max_pixels, report)
    return FactoredModel(Factoring([contents], compute, notes) if contents else None, tuple(notes), data)
