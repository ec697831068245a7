"""A material's layers: their pictures, and each one's options."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..basics.files import is_safe_name
from ..errors import InputError, OptionError
from ..options import MOST_LAYERS, Options, Progress
from .collect import collect
from .picture import Picture

_KEYS = ("file", "kind", "texture", "psnr")
_NORMAL = re.compile(r"normal|\b(nor|norm|nrm|nrml|nml)(map)?(dx|gl)?\b|\b(dx|gl)(nor|norm|nrm)\b")
_DIRECTX = re.compile(r"direct ?x|direct ?3d|d3d|dx(?!t)")
_COLOUR = re.compile(r"colou?r|albedo|diffuse|emissi|\b(col|diff)\b")


def _kind_by_name(name: str) -> str:
    words = re.sub(r"[\W_]", " ", name).lower()
    if _NORMAL.search(words):
        return "normal-dx" if _DIRECTX.search(words) else "normal-gl"
    return "color" if _COLOUR.search(words) else "data"


def _layer_options(name: str, given: Mapping[str, Any], options: Options) -> Options:
    if not isinstance(name, str) or not is_safe_name(name):
        raise OptionError(f"{name!r} cannot name a layer")
    if "file" not in given or set(given) - set(_KEYS):
        raise OptionError(f"layer {name} takes a file, and may take kind, texture and psnr")
    if "psnr" in given and options.psnr is None:
        raise OptionError(f"layer {name} has a psnr, so the material's target must be psnr too")
    own: dict[str, Any] = {"kind": _kind_by_name(name)} | {key: value for key, value in given.items() if key != "file"}
    if own["kind"] == "labels" or options.kinds or options.kind == "labels":
        raise OptionError(f"layer {name}: a layer takes its own kind, not a pattern's, and cannot be labels")
    own |= {"default_target": options.default_target and "psnr" not in given}
    try:
        return replace(options, **own, drop_hidden=options.drop_hidden and own["kind"] == "color")
    except OptionError as error:
        raise OptionError(f"layer {name}: {error}") from None


def names_a_texture(layers: Any) -> bool:
    """Whether any asks for compressed pages."""
    records = layers.values() if isinstance(layers, Mapping) else ()
    return any(isinstance(record, Mapping) and record.get("texture", "raw") != "raw" for record in records)


def read_material(
    layers: Any, options: Options, max_pixels: int, progress: Progress
) -> tuple[list[Picture], list[Options]]:
    """`layers` maps each name to an image, or to a mapping of `_KEYS`."""
    if not isinstance(layers, Mapping) or len(layers) > MOST_LAYERS:
        raise OptionError(f"layer must map at most {MOST_LAYERS} names to images")
    if len({str(name).casefold() for name in layers}) < len(layers):
        raise OptionError("two layers have the same name")
    records = {name: given if isinstance(given, Mapping) else {"file": given} for name, given in layers.items()}
    each, pictures = [_layer_options(name, record, options) for name, record in records.items()], list[Picture]()
    for name, record in records.items():
        picture, *others = collect(record["file"], max_pixels, progress)
        label = name if picture.label == picture.name else picture.label
        if others:
            raise InputError(f"{label}: a layer is one image, not {1 + len(others)}")
        if pictures and not options.compact and picture.size != pictures[0].size:
            own, first = "{}x{}".format(*picture.size), "{}x{}".format(*pictures[0].size)
            sizes = f"the layer is {own}, but {pictures[0].label} is {first}"
            raise InputError(f"{label}: {sizes}; the direct form has one size")
        pictures.append(replace(picture, name=name, label=label, is_layer=True))
    return pictures, each
