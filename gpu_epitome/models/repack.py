"""Writes a model as one .glb.

Its buffers are joined as they are, less the bytes of the images that are replaced. So every index stays, and whatever
an unknown extension keeps in a buffer view stays with it.
"""

import json
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping
from copy import deepcopy
from itertools import accumulate

from ..errors import InputError
from .gltf import BINARY_CHUNK, CHUNK, HEADER, JSON_CHUNK, SIGNATURE, Gltf, Json, damaged

_ALIGNMENT = 8  # of the widest number that an extension keeps in a buffer
_LARGEST_FILE = (1 << 32) - 1
_MESHOPT = ("EXT_meshopt_compression", "KHR_meshopt_compression")
_SIGNATURES = {
    "image/png": (0, b"\x89PNG"),
    "image/jpeg": (0, b"\xff\xd8"),
    "image/webp": (8, b"WEBP"),
    "image/avif": (4, b"ftypavi"),
    "image/ktx2": (0, b"\xabKTX 20"),
    "image/vnd-ms.dds": (0, b"DDS "),
}
_Span = tuple[int, int]


def media_type(image: bytes) -> str | None:
    return next((name for name, (start, mark) in _SIGNATURES.items() if image.startswith(mark, start)), None)


def _pointers(view: Json) -> Iterator[Json]:
    """A buffer view, and those of its extensions that point into a buffer as it does."""
    yield view
    yield from (one for one in view.get("extensions", {}).values() if isinstance(one, dict) and "buffer" in one)


def _unneeded(length: int, freed: list[_Span], kept: list[_Span]) -> list[_Span]:
    """The stretches between kept views in which a freed one lies. Taking them out changes no alignment."""
    starts, cuts, start = sorted(first for first, _ in freed), [], 0
    for first, last in [*sorted(kept), (length, length)]:
        size = first - start if first == length else (first - start) // _ALIGNMENT * _ALIGNMENT
        holds_freed = bisect_left(starts, first) > bisect_left(starts, start)
        if size > 0 and holds_freed:
            cuts.append((start, start + size))
        start = max(start, last)
    return cuts


class Repacked:
    """A copy of a model in one buffer, to which views can be added. `images` replaces some, by index."""

    def __init__(self, model: Gltf, images: Mapping[int, bytes]) -> None:
        self._model, self.root, self._binary = model, deepcopy(model.root), bytearray()
        self._views: list[Json] = self.root.setdefault("bufferViews", [])
        records = model.all("images")
        owned = {n: model.index("bufferViews", one, "bufferView") for n, one in enumerate(records) if "uri" not in one}
        freed = {owned[n] for n in images if n in owned} - {view for n, view in owned.items() if n not in images}
        self._join_buffers(freed)
        for index, record in enumerate(self.root.get("images", [])):
            if index not in images and index in owned:
                continue
            data, view = images.get(index) or model.image(index), owned.get(index)
            record.pop("uri", None)
            record["mimeType"] = media_type(data) or record.get("mimeType", "application/octet-stream")
            if view is not None and view in freed:
                freed.remove(view)
                self._views[view] |= self._appended(data)
            else:
                record["bufferView"] = self.add_view(data)

    def _join_buffers(self, freed: set[int]) -> None:
        model, records = self._model, self.root.get("buffers", [])
        model.all("bufferViews")  # which checks their shape
        views = self._views
        kept = [(one, model.span(one)) for n, view in enumerate(views) if n not in freed for one in _pointers(view)]
        gone, joined, empty = [model.span(views[n]) for n in freed], dict[str, object](), list[Json]()
        for index, record in enumerate(records):
            own = [(pointer, (start, end)) for pointer, (buffer, start, end) in kept if buffer == index]
            if (data := model.buffer(index)) is None:
                empty.append(record)
                for pointer, _ in own:
                    pointer["buffer"] = len(empty)
                continue
            cuts = _unneeded(len(data), [span[1:] for span in gone if span[0] == index], [span for _, span in own])
            starts, ends = [start for start, _ in cuts], [end for _, end in cuts]
            pieces = (data[start:end] for start, end in zip([0, *ends], [*starts, len(data)]))
            first = self._appended(b"".join(pieces))["byteOffset"]
            removed = [0, *accumulate(end - start for start, end in cuts)]
            for pointer, (start, _) in own:
                pointer["buffer"] = 0
                offset = first + start - removed[bisect_right(ends, start)]
                if offset != start:
                    pointer["byteOffset"] = offset
            # A buffer that has bytes is no longer a stand-in for those that meshopt decodes.
            extensions = {key: one for key, one in record.pop("extensions", {}).items() if key not in _MESHOPT}
            if extensions:
                record["extensions"] = extensions
            joined = record | joined
        joined.pop("uri", None)
        self.root["buffers"] = [joined, *empty]

    def _appended(self, data: bytes) -> dict[str, int]:
        self._binary += bytes(-len(self._binary) % _ALIGNMENT)
        self._binary += data
        return {"buffer": 0, "byteOffset": len(self._binary) - len(data), "byteLength": len(data)}

    def add_view(self, data: bytes) -> int:
        self._views.append(self._appended(data))
        return len(self._views) - 1

    def to_bytes(self) -> bytes:
        self.root["buffers"][0]["byteLength"] = len(self._binary)
        has_data = self._binary or len(self.root["buffers"]) > 1
        root = {key: value for key, value in self.root.items() if has_data or key not in ("buffers", "bufferViews")}
        try:
            text = json.dumps(root, separators=(",", ":"), allow_nan=False).encode()
        except ValueError:
            raise damaged("it has a number that is not finite") from None
        chunks = [(JSON_CHUNK, text + b" " * (-len(text) % 4))]
        if has_data:
            chunks.append((BINARY_CHUNK, bytes(self._binary) + bytes(-len(self._binary) % 4)))
        chunks += self._model.other_chunks
        length = HEADER.size + sum(CHUNK.size + len(data) for _, data in chunks)
        if length > _LARGEST_FILE:
            raise InputError("it would pass the 4 GiB that a .glb can hold")
        parts = (part for tag, data in chunks for part in (CHUNK.pack(len(data), tag), data))
        return b"".join([HEADER.pack(SIGNATURE, 2, length), *parts])
