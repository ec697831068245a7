"""The extension in which a model holds its factoring: the files of an export, each in a buffer view."""

import zlib
from collections.abc import Mapping

from ..basics.files import reading
from ..basics.limits import MAX_METADATA_BYTES
from ..container.payloads import inflate
from ..errors import InputError
from ..factoring.model import Contents
from ..render.export import MANIFEST, export_files, read_export_files
from .gltf import Gltf, Json, checking, damaged
from .repack import Repacked

NAME = "EPITOME_textures"
_DATA = (".png", ".bin")
_SHADERS = (".glsl", ".wgsl")


def add_extension(model: Repacked, contents: Contents, textures: Mapping[int, str], is_required: bool) -> None:
    """`textures` has the name of each one's image."""
    files: dict[str, Json] = {}
    for name, data in export_files(contents, "ktx2").items():
        if name == MANIFEST or (name.startswith("baked-") and name.endswith(_SHADERS)):
            files[name] = {"bufferView": model.add_view(zlib.compress(data, 9)), "deflated": True}
        elif name.endswith(_DATA):
            files[name] = {"bufferView": model.add_view(data)}
    root = model.root
    root.setdefault("extensions", {})[NAME] = {"files": files}
    for index, name in textures.items():
        root["textures"][index].setdefault("extensions", {})[NAME] = {"image": name}
    root.setdefault("extensionsUsed", []).append(NAME)
    if is_required:
        root.setdefault("extensionsRequired", []).append(NAME)


def has_extension(model: Gltf) -> bool:
    return model.root.get("extensions", {}).get(NAME) is not None


def read_extension(data: bytes, max_pixels: int) -> Contents:
    """From the bytes of a .glb."""
    model = Gltf.parse(data)
    with checking():
        if not has_extension(model):
            raise InputError("the model's textures are not factored; `gpu-epitome model` does that")

    def read(name: str, most: int) -> bytes:
        with reading(name), checking():
            record = model.root["extensions"][NAME]["files"][name]
            stored = model.viewed(record)
            if stored is None or len(stored) > most:
                raise damaged("the extension does not hold it")
            return inflate(bytes(stored), MAX_METADATA_BYTES, "it") if record.get("deflated") else bytes(stored)

    # The manifest's own checksum is in its zlib stream.
    return read_export_files(read, max_pixels, needs_checksums=True)
