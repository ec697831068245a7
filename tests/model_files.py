"""glTF models for the tests, and a reader of the outputs that shares no code with the product."""

import base64
import io
import json
import struct

import numpy as np
from PIL import Image

CORNERS = np.float32([[0, 0], [1, 0], [0, 1], [1, 1]])
_COMPONENTS = {"uint8": 5121, "uint16": 5123, "uint32": 5125, "float32": 5126}


def encoded(pixels, form="PNG", **options):
    Image.fromarray(pixels).save(file := io.BytesIO(), form, **options)
    return file.getvalue()


def data_uri(data, kind="application/octet-stream"):
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


class Model:
    """Rectangles of 32 units a side, which fill a square of 64 in reading order."""

    def __init__(self):
        self.json, self.binary = {"asset": {"version": "2.0"}, "scenes": [{"nodes": []}], "scene": 0}, b""

    def add(self, kind, record):
        self.json.setdefault(kind, []).append(record)
        return len(self.json[kind]) - 1

    def uses(self, *extensions):
        self.json["extensionsUsed"] = sorted({*self.json.get("extensionsUsed", ()), *extensions})

    def view(self, data):
        self.binary += bytes(-len(self.binary) % 4) + data
        return self.add(
            "bufferViews", {"buffer": 0, "byteOffset": len(self.binary) - len(data), "byteLength": len(data)}
        )

    def accessor(self, array, **others):
        kind = "SCALAR" if array.ndim == 1 else f"VEC{array.shape[1]}"
        record = {"type": kind, "count": len(array), "componentType": _COMPONENTS[array.dtype.name]}
        return self.add("accessors", record | {"bufferView": self.view(array.tobytes())} | others)

    def image(self, pixels, form="PNG", **options):
        view = self.view(encoded(pixels, form, **options))
        return self.add("images", {"bufferView": view, "mimeType": f"image/{form.lower()}"})

    def slot(self, pixels, **sampler):
        """A textureInfo with a new image."""
        texture = {"source": self.image(pixels)} | ({"sampler": self.add("samplers", sampler)} if sampler else {})
        return {"index": self.add("textures", texture)}

    def painted(self, slot, **material):
        return self.add("materials", {"pbrMetallicRoughness": {"baseColorTexture": slot}} | material)

    def rectangle(self, material, *uvs):
        """Gives its primitive."""
        positions = np.pad(CORNERS * np.float32([32, -32]), ((0, 0), (0, 1)))
        bounds = {"min": positions.min(axis=0).tolist(), "max": positions.max(axis=0).tolist()}
        attributes = {"POSITION": self.accessor(positions, **bounds)}
        attributes |= {"NORMAL": self.accessor(np.float32([[0, 0, 1]] * 4))}
        attributes |= {f"TEXCOORD_{n}": self.accessor(np.float32(uv)) for n, uv in enumerate(uvs or [CORNERS])}
        indices = self.accessor(np.uint16([0, 2, 1, 1, 2, 3]))
        primitive = {"attributes": attributes, "indices": indices, "material": material}
        row, column = divmod(mesh := self.add("meshes", {"primitives": [primitive]}), 2)
        node = self.add("nodes", {"mesh": mesh, "translation": [32 * column - 32, 32 - 32 * row, 0]})
        self.json["scenes"][0]["nodes"].append(node)
        return primitive

    def variant(self, primitive, material):
        self.uses(name := "KHR_materials_variants")
        self.json.setdefault("extensions", {})[name] = {"variants": [{"name": "other"}]}
        primitive["extensions"] = {name: {"mappings": [{"material": material, "variants": [0]}]}}

    def save(self, path):
        """A .glb, or a .gltf with a .bin beside it."""
        path.parent.mkdir(parents=True, exist_ok=True)
        buffer = {"byteLength": len(self.binary)} | ({"uri": f"{path.stem}.bin"} if path.suffix == ".gltf" else {})
        text = json.dumps(self.json | {"buffers": [buffer, *self.json.get("buffers", [])]}).encode()
        if path.suffix == ".gltf":
            path.with_suffix(".bin").write_bytes(self.binary)
        else:
            chunks = {b"JSON": text + b" " * (-len(text) % 4), b"BIN\0": self.binary + bytes(-len(self.binary) % 4)}
            body = b"".join(struct.pack("<I", len(data)) + tag + data for tag, data in chunks.items())
            text = b"glTF" + struct.pack("<II", 2, 12 + len(body)) + body
        path.write_bytes(text)
        return path


class Written:
    def __init__(self, data):
        (size,) = struct.unpack_from("<I", data, 12)
        self.json, self.binary = json.loads(data[20 : 20 + size]), data[28 + size :]

    def at(self, view):
        assert view["buffer"] == 0
        return self.binary[view.get("byteOffset", 0) :][: view["byteLength"]]

    def view(self, index):
        return self.at(self.json["bufferViews"][index])

    def image(self, index):
        return self.view(self.json["images"][index]["bufferView"])
