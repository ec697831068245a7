"""A factoring as a folder of plain textures and a manifest, and back (docs/format/exports.md)."""

import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta, Struct

from ..basics.files import Outputs, PathLike, below, open_input, reading, refuse_replacing
from ..basics.limits import MAX_BUFFER_BYTES, MAX_METADATA_BYTES
from ..basics.records import checked, parse_object
from ..container.chunks import check_version
from ..container.metadata import read_tag_records, tag_records
from ..container.payloads import decode_page, encode_png
from ..errors import InputError, OptionError
from ..factoring.description import Description, describe, to_json
from ..factoring.legacy import version_2
from ..factoring.model import Atlas, Contents
from ..factoring.schema import atlases_and_images
from ..options import one_of
from ..textures.files import HEADERS
from ..textures.formats import FORMATS
from .batches import Batch, batches_of
from .runtime import RUNTIME, THREE_RUNTIME, runtime, three_runtime
from .shaders import LANGUAGES, needs, shader, slot_rows
from .shaders.baked import baked_shader
from .uniforms import (
    IMAGE_NUMBERS,
    atlas_uniforms,
    described_compact,
    described_tiers,
    image_numbers,
    split_at_shared_page,
)

MANIFEST = "manifest.json"
NEWEST_VERSION = 3  # of a manifest
_FORMAT = "gpu-epitome"
_SHADERS = {f"epitome.{language}": language for language in LANGUAGES}
_Reader = Callable[[str, int], bytes]  # gives a file by its name, and refuses one of more bytes


def _read(folder: Path, name: str, most: int) -> bytes:
    with reading(name), open_input(folder / name) as file:
        if file.seek(0, 2) > most:
            raise InputError(f"it is over {most:,} bytes")
        file.seek(0)
        return file.read()


def _manifest(read: _Reader) -> dict[str, Any]:
    data = read(MANIFEST, MAX_METADATA_BYTES)
    with reading(MANIFEST):
        manifest = parse_object(data)
        if manifest.get("format") != _FORMAT:
            raise InputError("it is not the manifest of a gpu-epitome export")
    return manifest


def _page_files(atlas: Atlas, container: str) -> list[tuple[str, bytes]]:
    """Each page's extension and bytes."""
    if atlas.blocks is None:
        return [("png", encode_png(page)) for page in atlas.pages]
    if container == "dds" and not FORMATS[atlas.texture].dxgi:
        raise OptionError(f"DDS cannot hold {atlas.texture} pages; use ktx2")
    header = HEADERS[container](FORMATS[atlas.texture], atlas.pages.shape[2], atlas.pages.shape[1])
    return [(container, header + page.tobytes()) for page in atlas.blocks]


def for_renderers(contents: Contents) -> dict[str, Any]:
    """The description with the shaders' uniforms. The layouts' fields and `compact` are given only there."""
    description = describe(contents)
    for atlas, record in zip(contents.atlases, description["atlases"]):
        record["uniforms"] = atlas_uniforms(atlas)
        if atlas.layout:
            del record["layout"]["levels"]
        if atlas.blocks is not None:
            record["gl_format"] = FORMATS[atlas.texture].opengl
    for image, record in zip(contents.images, description["images"]):
        record["uniforms"] = image_numbers(contents, image)
        record.pop("compact", None)
    if contents.version > 1:
        description["slot_rows"] = slot_rows(contents.version, needs([contents]).shared)
    return description


def add_batches(contents: Contents, description: dict[str, Any], languages: Sequence[str]) -> dict[str, str]:
    """Lists the batches in the description, and gives their shaders by file name."""
    users: dict[int, list[Batch]] = {}
    description["batches"] = []
    for index, batch in enumerate(batches_of(contents)):
        users.setdefault(batch.shader, []).append(batch)
        description["batches"].append({"shader": batch.shader, "layers": batch.layers, "map_width": batch.map_width})
        for image in batch.images:
            description["images"][image]["batch"] = index
    return {
        f"baked-{number}.{language}": baked_shader(contents, batches, language)
        for number, batches in users.items()
        for language in languages
    }


class _Uniforms(Struct):
    uniforms: list[int]


class _Version(Struct):
    version: Annotated[int, Meta(ge=1)]


class _Profile(Struct):
    profile_file: Annotated[str, Meta(pattern=r"\Aprofile-\d+\.icc\Z")] = ""


class _Files(Struct):
    """What a manifest says of them, beside the description."""

    container: Literal["ktx2", "dds"]
    images: list[_Profile]


def _restore_from_uniforms(manifest: dict[str, Any], version: int) -> None:
    (atlases, images), is_old = atlases_and_images(manifest), version == version_2.VERSION
    for atlas in atlases:
        if isinstance(layout := atlas.get("layout"), dict):
            uniforms, of_page = split_at_shared_page(checked(atlas, _Uniforms).uniforms)
            if is_old and isinstance(page := atlas.get("shared"), dict) and isinstance(page.get("layout"), dict):
                page["layout"]["levels"] = described_tiers(of_page)
            layout["levels"] = described_tiers(uniforms)
    for image in images if version > 1 else ():
        uniforms = checked(image, _Uniforms).uniforms
        if len(uniforms) != (version_2.IMAGE_NUMBERS if is_old else IMAGE_NUMBERS):
            raise InputError("the description has a missing or impossible 'uniforms'")
        image["compact"] = version_2.compact_of_uniforms(uniforms) if is_old else described_compact(uniforms)


def export_files(contents: Contents, container: str, plain: Mapping[int, bytes] | None = None) -> dict[str, bytes]:
    """Pages and maps are numbered through all the atlases. Of the metadata, EXIF and XMP stay behind."""
    files: dict[str, bytes] = {}
    manifest = {
        "format": _FORMAT,
        "version": contents.version,
        "origin": "top-left",
        "container": container,
        **for_renderers(contents),
    }
    if tags := tag_records([image.metadata for image in contents.images]):
        manifest["tags"] = tags
    pages, maps, profiles = count(), count(), dict[bytes, int]()
    for atlas, record in zip(contents.atlases, manifest["atlases"]):
        if not atlas.shares_pages:
            own = {f"epitome-{next(pages)}.{extension}": data for extension, data in _page_files(atlas, container)}
            files |= own
        record["page_files"] = list(own)
        if len(atlas.map) and not atlas.shares_map:
            files[map_file := f"map-{next(maps)}.bin"] = atlas.map.astype("<u4").tobytes()
        if len(atlas.map):
            record["map_file"] = map_file
    for image, record in zip(contents.images, manifest["images"]):
        if profile := image.metadata.get("icc"):
            record["profile_file"] = f"profile-{profiles.setdefault(profile, len(profiles))}.icc"
            files[record["profile_file"]] = profile
    for index, data in (plain or {}).items():
        manifest["images"][index]["plain_file"] = f"plain-{index}.ktx2"
        files[f"plain-{index}.ktx2"] = data
    code = {name: shader(language, *needs([contents])) for name, language in _SHADERS.items()}
    code |= add_batches(contents, manifest, LANGUAGES) | {RUNTIME: runtime(), THREE_RUNTIME: three_runtime()}
    files |= {name: text.encode() for name, text in code.items()}
    checksums = {name: checksum_of(data) for name, data in (files | {MANIFEST: to_json(manifest)}).items()}
    return files | {MANIFEST: to_json(manifest | {"checksums": checksums})}


def checksum_of(data: bytes) -> str:
    return f"{zlib.crc32(data):08x}"


def _holds(folder: Path, name: str, checksum: object) -> bool:
    with suppress(InputError):
        return checksum_of(_read(folder, name, MAX_BUFFER_BYTES)) == checksum
    return False


def _unchanged_files(folder: Path) -> set[str]:
    """Those of an earlier export that are still as it wrote them. The manifest's checksum leaves out the checksums."""
    try:
        manifest = _manifest(partial(_read, folder))
    except InputError:
        return set()
    if not isinstance(checksums := manifest.pop("checksums", None), dict):
        return set()
    unchanged = {name for name in os.listdir(folder) if name in checksums and _holds(folder, name, checksums[name])}
    return unchanged | ({MANIFEST} if checksum_of(to_json(manifest)) == checksums.get(MANIFEST) else set())


def write_export(
    contents: Contents,
    destination: PathLike,
    container: str,
    plain: Mapping[int, bytes] | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """It replaces and removes only the unchanged files of an earlier export. `plain` has KTX2 files, by image."""
    folder, files = Path(destination), export_files(contents, one_of("container", container, list(HEADERS)), plain)
    unchanged = _unchanged_files(folder)
    for name in () if overwrite else sorted(files.keys() - unchanged):
        # One with the same bytes is from an export that was killed before its manifest, and nothing is lost with it.
        if not _holds(folder, name, checksum_of(files[name])):
            refuse_replacing(folder / name, own="from an export, or may have been edited")
    with Outputs() as outputs:
        outputs.make_folder(folder)
        for name, data in files.items():
            outputs.write(below(folder, name), data)
    for name in unchanged - files.keys():
        with suppress(OSError):
            (folder / name).unlink()
    return [folder / name for name in files]


def read_export(folder: Path, max_pixels: int) -> Contents:
    return read_export_files(partial(_read, folder), max_pixels)


def read_export_files(read: _Reader, max_pixels: int) -> Contents:
    manifest = _manifest(read)
    with reading(MANIFEST):
        version = checked(manifest, _Version).version
        check_version(version, NEWEST_VERSION)
        _restore_from_uniforms(manifest, version)
        taps = version_2.Taps(manifest) if version == version_2.VERSION else None
        description = Description(manifest, NEWEST_VERSION if taps else version, max_pixels)
        files = checked(manifest, _Files)
        tags = read_tag_records(manifest.get("tags", []), len(description.images))
    container, pages, maps = files.container, count(), count()

    def page(index: int) -> np.ndarray:
        shape = description.atlases[index]
        data = read(name := f"epitome-{next(pages)}.{container if shape.form else 'png'}", MAX_BUFFER_BYTES)
        with reading(name):
            if not shape.form:
                return decode_page(data, shape.width, shape.height, shape.planes, shape.depth)
            fits = container != "dds" or shape.form.dxgi
            if not fits or not data.startswith(header := HEADERS[container](shape.form, shape.width, shape.height)):
                raise InputError(f"it is not the {shape.width}x{shape.height} {shape.texture} page that is described")
            return shape.blocks_from(data[len(header) :])

    def words(index: int) -> np.ndarray:
        size = 4 * description.atlases[index].map_words
        if len(data := read(name := f"map-{next(maps)}.bin", size)) < size:
            raise InputError(f"{name}: the file is cut short")
        return np.frombuffer(data, "<u4")

    contents = description.contents(
        lambda index: np.stack([page(index) for _ in range(description.atlases[index].pages)]), words
    )
    images, profiles = list(contents.images), dict[str, bytes]()
    for index, record in enumerate(files.images):
        if name := record.profile_file:
            profiles[name] = profiles.get(name) or read(name, MAX_METADATA_BYTES)
            tags[index]["icc"] = profiles[name]
        images[index] = replace(images[index], metadata=tags[index])
    contents = replace(contents, images=tuple(images))
    return taps.decoded(contents) if taps else contents
