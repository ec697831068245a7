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
from .draw_batches import DrawBatch, draw_batches
from .runtime import RUNTIME, THREE_RUNTIME, runtime, three_runtime
from .shaders import LANGUAGES
from .shaders.baked import baked_shader
from .shaders.general import general_shader, needs_of
from .uniforms import (
    IMAGE_ROWS,
    atlas_uniforms,
    described_compact,
    described_tiers,
    image_uniforms,
    split_at_shared_page,
)

MANIFEST = "manifest.json"
NEWEST_VERSION = 3  # of a manifest
_FORMAT = "gpu-epitome"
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
        record["uniforms"] = image_uniforms(contents, image)
        record.pop("compact", None)
    if contents.version > 1:
        description["slot_rows"] = needs_of([contents]).slot_rows
    return description


def add_batches(contents: Contents, description: dict[str, Any], languages: Sequence[str]) -> dict[str, str]:
    """Lists the batches in the description, and gives their shaders by file name."""
    users: dict[int, list[DrawBatch]] = {}
    description["batches"] = []
    for index, batch in enumerate(draw_batches(contents)):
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
    checksums: dict[str, str] | None = None


def _restore_from_uniforms(manifest: dict[str, Any], version: int) -> None:
    """Puts back the members that `for_renderers` leaves out."""
    atlases, images = atlases_and_images(manifest)
    is_version_2 = version == version_2.VERSION
    for atlas in atlases:
        layout, page = atlas.get("layout"), atlas.get("shared")
        if isinstance(layout, dict):
            own, of_page = split_at_shared_page(checked(atlas, _Uniforms).uniforms)
            layout["levels"] = described_tiers(own)
            if is_version_2 and isinstance(page, dict) and isinstance(page.get("layout"), dict):
                page["layout"]["levels"] = described_tiers(of_page)
    if version == 1:
        return
    length = version_2.IMAGE_NUMBERS if is_version_2 else 4 * IMAGE_ROWS[NEWEST_VERSION]
    for image in images:
        uniforms = checked(image, _Uniforms).uniforms
        if len(uniforms) != length:
            raise InputError("the description has a missing or impossible 'uniforms'")
        image["compact"] = version_2.compact_of_uniforms(uniforms) if is_version_2 else described_compact(uniforms)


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
    tags = tag_records([image.metadata for image in contents.images])
    if tags:
        manifest["tags"] = tags
    pages, maps, profiles = count(), count(), dict[bytes, int]()
    for atlas, record in zip(contents.atlases, manifest["atlases"]):
        if not atlas.shares_pages:
            own = {f"epitome-{next(pages)}.{extension}": data for extension, data in _page_files(atlas, container)}
            files |= own
        record["page_files"] = list(own)
        if len(atlas.map) and not atlas.shares_map:
            map_file = f"map-{next(maps)}.bin"
            files[map_file] = atlas.map.astype("<u4").tobytes()
        if len(atlas.map):
            record["map_file"] = map_file
    for image, record in zip(contents.images, manifest["images"]):
        if profile := image.metadata.get("icc"):
            record["profile_file"] = f"profile-{profiles.setdefault(profile, len(profiles))}.icc"
            files[record["profile_file"]] = profile
    for index, data in (plain or {}).items():
        manifest["images"][index]["plain_file"] = f"plain-{index}.ktx2"
        files[f"plain-{index}.ktx2"] = data
    code = {f"epitome.{language}": general_shader(needs_of([contents]), language) for language in LANGUAGES}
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
    checksums = manifest.pop("checksums", None)
    if not isinstance(checksums, dict):
        return set()
    unchanged = {name for name in os.listdir(folder) if name in checksums and _holds(folder, name, checksums[name])}
    if checksum_of(to_json(manifest)) == checksums.get(MANIFEST):
        unchanged.add(MANIFEST)
    return unchanged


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
    for name in sorted(files.keys() - unchanged):
        # One with the same bytes is from an export that was killed before its manifest, and nothing is lost with it.
        if not overwrite and not _holds(folder, name, checksum_of(files[name])):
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
    if not (folder / MANIFEST).exists():
        raise InputError(f"it is no export, since it has no {MANIFEST}; of a batch, give the folder with index.jsonl")
    return read_export_files(partial(_read, folder), max_pixels)


def _checking(read: _Reader, checksums: dict[str, str] | None) -> _Reader:
    """Exports before version 3 have none."""

    def read_checked(name: str, most: int) -> bytes:
        data = read(name, most)
        if checksums is not None and checksum_of(data) != checksums.get(name):
            raise InputError(f"{name}: it has a wrong checksum, so it is damaged or has been changed")
        return data

    return read_checked


def read_export_files(read: _Reader, max_pixels: int, needs_checksums: bool = False) -> Contents:
    manifest = _manifest(read)
    with reading(MANIFEST):
        version = checked(manifest, _Version).version
        check_version(version, NEWEST_VERSION)
        _restore_from_uniforms(manifest, version)
        taps = version_2.Taps(manifest) if version == version_2.VERSION else None
        description = Description(manifest, NEWEST_VERSION if taps else version, max_pixels)
        files = checked(manifest, _Files)
        if needs_checksums and files.checksums is None:
            raise InputError("it has no checksums")
        tags = read_tag_records(manifest.get("tags", []), len(description.images))
    read, container, pages, maps = _checking(read, files.checksums), files.container, count(), count()

    def page(index: int) -> np.ndarray:
        shape = description.atlases[index]
        name = f"epitome-{next(pages)}.{container if shape.form else 'png'}"
        data = read(name, MAX_BUFFER_BYTES)
        with reading(name):
            if not shape.form:
                return decode_page(data, shape.width, shape.height, shape.planes, shape.depth)
            fits = container != "dds" or shape.form.dxgi
            header = HEADERS[container](shape.form, shape.width, shape.height) if fits else b""
            if not header or not data.startswith(header):
                raise InputError(f"it is not the {shape.width}x{shape.height} {shape.texture} page that is described")
            return shape.blocks_from(data[len(header) :])

    def words(index: int) -> np.ndarray:
        name, size = f"map-{next(maps)}.bin", 4 * description.atlases[index].map_words
        data = read(name, size)
        if len(data) < size:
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
