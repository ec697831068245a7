"""Reads glTF 2.0: its JSON as it is, and the bytes that it points to."""

import base64
import json
import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote, unquote_to_bytes

import numpy as np

from ..basics.files import PathLike, open_input, reading
from ..errors import InputError

Json = dict[str, Any]

EXTENSIONS = (".gltf", ".glb")
SIGNATURE, JSON_CHUNK, BINARY_CHUNK = b"glTF", b"JSON", b"BIN\0"
HEADER, CHUNK = struct.Struct("<4sII"), struct.Struct("<I4s")
_COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_TYPES = {"SCALAR": 1, "VEC2": 2}
_SCHEME = re.compile(r"[a-z][a-z0-9+.-]*:|[/\\]", re.IGNORECASE)  # or a root


def damaged(cause: str) -> InputError:
    return InputError(f"the model is damaged: {cause}")


@contextmanager
def checking() -> Iterator[None]:
    """For code that walks a model's JSON as if it had the right shape."""
    try:
        yield
    except KeyError as error:
        raise damaged(f"{error} is missing or unknown") from error
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError, RecursionError) as error:
        raise damaged(f"a value is of the wrong kind ({error})") from error


def count_of(owner: Json, key: str, default: int | None = None) -> int:
    """A member that is a whole number, and not negative."""
    value = owner.get(key, default)
    if isinstance(value, bool) or not isinstance(value, int | float) or value < 0 or value != int(value):
        raise damaged(f"{key} is {value!r:.40}")
    return int(value)


def _chunks(data: bytes) -> list[tuple[bytes, bytes]]:
    if len(data) < HEADER.size:
        raise InputError("the file is cut short")
    _, version, length = HEADER.unpack_from(data)
    if version != 2:
        raise InputError(f"it is of glTF {version}, and only 2 is read")
    if length > len(data):
        raise InputError(f"the file is cut short: it has {len(data):,} of its {length:,} bytes")
    chunks, start = [], HEADER.size
    while start + CHUNK.size <= length:
        size, tag = CHUNK.unpack_from(data, start)
        if (end := start + CHUNK.size + size) > length:
            raise damaged("a chunk leaves the file")
        chunks.append((tag, data[end - size : end]))
        start = end
    if not chunks or chunks[0][0] != JSON_CHUNK:
        raise damaged("it does not start with its JSON")
    return chunks


def _parsed(text: bytes) -> Json:
    try:
        root = json.loads(text.rstrip(b"\0"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not a glTF model, or its JSON is damaged: {error}") from None
    if not isinstance(root, dict) or not isinstance(root.get("asset"), dict):
        raise InputError("it is not a glTF model: it has no asset")
    if not (version := str(root["asset"].get("version"))).startswith("2."):
        raise InputError(f"it is of glTF {version:.20}, and only 2 is read")
    return root


@dataclass
class Gltf:
    """A model. The files that it names are read when they are first needed."""

    root: Json
    folder: Path | None = None  # in which its URIs lie
    binary: bytes | None = None  # a .glb's own buffer
    other_chunks: list[tuple[bytes, bytes]] = field(default_factory=list)
    _buffers: dict[int, bytes | None] = field(default_factory=dict)

    @classmethod
    def parse(cls, data: bytes, folder: Path | None = None) -> "Gltf":
        if not data.startswith(SIGNATURE):
            return cls(_parsed(data), folder)
        (_, text), *rest = _chunks(data)
        binary = rest.pop(0)[1] if rest and rest[0][0] == BINARY_CHUNK else None
        return cls(_parsed(text), folder, binary, rest)

    @classmethod
    def open(cls, path: PathLike) -> "Gltf":
        with open_input(path) as file:
            return cls.parse(file.read(), Path(path).parent)

    def all(self, kind: str) -> list[Json]:
        """One of its top arrays, such as "images"."""
        items = self.root.get(kind, [])
        if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
            raise damaged(f"its {kind} are not a list of objects")
        return items

    def index(self, kind: str, owner: Json, key: str) -> int:
        """The place in such an array that a member points to."""
        if (index := count_of(owner, key)) >= len(self.root.get(kind, [])):
            raise damaged(f"it points to {kind}[{index}], which does not exist")
        return index

    def item(self, kind: str, owner: Json, key: str) -> Json:
        return self.root[kind][self.index(kind, owner, key)]

    def path_of(self, uri: str) -> Path:
        """Neither the URI nor a link on its way may lead out of the model's folder."""
        name = unquote(uri)
        if self.folder is None:
            raise InputError("the model is not a file, so it has no folder")
        if not _SCHEME.match(uri) and "\0" not in name:
            path = self.folder / name
            if Path(os.path.realpath(path)).is_relative_to(os.path.realpath(self.folder)):
                return path
        raise InputError("it leads outside the model's folder, so it is not read")

    def _fetch(self, uri: str) -> bytes:
        if not uri.startswith("data:"):
            with reading(f"{uri:.200}"), open_input(self.path_of(uri)) as file:
                return file.read()
        head, _, text = uri.partition(",")
        try:
            data = unquote_to_bytes(text)
            return base64.b64decode(data, validate=True) if head.endswith(";base64") else data
        except ValueError:
            raise damaged("a data URI is not base64") from None

    def buffer(self, index: int) -> bytes | None:
        """None for one that has no bytes, such as the one into which meshopt decodes."""
        if index not in self._buffers:
            record = self.root["buffers"][index]
            data = self.binary if index == 0 else None
            if "uri" in record:
                data = self._fetch(record["uri"])
            length = count_of(record, "byteLength")
            if data is None and not record.get("extensions"):
                raise damaged(f"buffers[{index}] has no data")
            if data is not None and len(data) < length:
                raise damaged(f"buffers[{index}] has {len(data):,} of its {length:,} bytes")
            self._buffers[index] = data and data[:length]
        return self._buffers[index]

    def span(self, view: Json) -> tuple[int, int, int]:
        """The buffer, start and end of a buffer view, or of an extension that is laid out as one."""
        buffer, start = self.index("buffers", view, "buffer"), count_of(view, "byteOffset", 0)
        end = start + count_of(view, "byteLength")
        if end > count_of(self.root["buffers"][buffer], "byteLength"):
            raise damaged(f"a buffer view leaves buffers[{buffer}]")
        return buffer, start, end

    def viewed(self, owner: Json) -> memoryview | None:
        """The bytes of its `bufferView`, if it has any that are not compressed."""
        if "bufferView" not in owner:
            return None
        buffer, start, end = self.span(self.item("bufferViews", owner, "bufferView"))
        data = self.buffer(buffer)
        return None if data is None else memoryview(data)[start:end]

    def image(self, index: int) -> bytes:
        record = self.root["images"][index]
        data = self._fetch(record["uri"]) if "uri" in record else self.viewed(record)
        if data is None:
            raise damaged(f"images[{index}] has no data")
        return bytes(data)

    def _elements(self, owner: Json, component: int, count: int, width: int) -> np.ndarray | None:
        if (data := self.viewed(owner)) is None:
            return None
        dtype, start = np.dtype(_COMPONENTS[component]), count_of(owner, "byteOffset", 0)
        size = width * dtype.itemsize
        stride = count_of(self.item("bufferViews", owner, "bufferView"), "byteStride", 0) or size
        if not count or start + (count - 1) * stride + size > len(data):
            raise damaged("an accessor is empty, or leaves its buffer view")
        return np.ndarray((count, width), dtype, data, start, (stride, dtype.itemsize))

    def array(self, accessor: Json) -> np.ndarray | None:
        """[element][component], of scalars or pairs. None if it is compressed."""
        component, width = accessor["componentType"], _TYPES[accessor["type"]]
        values = self._elements(accessor, component, count_of(accessor, "count"), width)
        if values is not None and (sparse := accessor.get("sparse")):
            places = self._elements(sparse["indices"], sparse["indices"]["componentType"], count_of(sparse, "count"), 1)
            changed = self._elements(sparse["values"], component, count_of(sparse, "count"), width)
            if places is None or changed is None:
                return None
            values = values.copy()
            values[places[:, 0]] = changed
        if values is not None and accessor.get("normalized"):
            return np.maximum(values / np.iinfo(values.dtype).max, -1)
        return values


def is_model(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(EXTENSIONS)


def files_of(path: PathLike) -> list[Path]:
    """A model's own file, and those that it names in its folder. Any damage is left for its reader to report."""
    files = [Path(path)]
    with suppress(InputError, OSError, struct.error), checking(), open_input(path) as file:
        text = file.read(HEADER.size + CHUNK.size)
        if text.startswith(SIGNATURE):  # of a .glb, only the JSON is read
            size, _ = CHUNK.unpack_from(text, HEADER.size)
            text = file.read(size)
        else:
            text += file.read()
        model = Gltf(_parsed(text), files[0].parent)
        for item in (*model.all("buffers"), *model.all("images")):
            with suppress(InputError, KeyError):
                files.append(model.path_of(item["uri"]))
    return [files[0], *filter(os.path.isfile, dict.fromkeys(files[1:]))]
