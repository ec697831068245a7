"""Which texels of an image a model's triangles cover (kernels/models/coverage.c).

A texel is covered if a triangle touches it at all. Each row of each triangle only notes how far it reaches from its
first texel, and one pass along the image's rows then fills those spans in. So a triangle costs only its height.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ..device import Device
from ..encoder.margin import ignored_around
from ..search.group import COUNTED, MARGIN, UNSEEN
from .gltf import Gltf, Json, count_of, damaged
from .uses import CLAMP, MIRROR, REPEAT, Use

_TRANSFORM = "KHR_texture_transform"
_POINTS, _LINES, _LINE_LOOP, _LINE_STRIP, _TRIANGLES, _STRIP, _FAN = range(7)
_WRAPS = {CLAMP: 0, REPEAT: 1, MIRROR: 2}  # as in coverage.c
_FINE = 64  # parts of a texel, in which corners lie
_FARTHEST = 1 << 29  # of a corner, in those parts; the kernel multiplies two differences
_MOST_TURNS = 4  # of a triangle around an image that repeats down; one that is taller counts as the box around it
_LAUNCH_ROWS = 1 << 24


def _corners(vertices: np.ndarray, mode: int) -> np.ndarray:
    """[triangle][corner]. A line or a point is a triangle with no area."""
    if mode in (_TRIANGLES, _LINES, _POINTS):
        each = {_TRIANGLES: 3, _LINES: 2, _POINTS: 1}[mode]
        return vertices[: len(vertices) // each * each].reshape(-1, each)[:, np.minimum(np.arange(3), each - 1)]
    following = np.roll(vertices, -1)
    if mode in (_LINE_LOOP, _LINE_STRIP):
        lines = np.column_stack([vertices, following, following])
        return lines if mode == _LINE_LOOP else lines[:-1]
    if mode == _STRIP:
        return np.column_stack([vertices, following, np.roll(vertices, -2)])[:-2]
    if mode == _FAN:
        return np.column_stack([vertices, following, np.full_like(vertices, vertices[0])])[:-1]
    raise damaged(f"a primitive's mode is {mode!r:.40}")


def _triangles(model: Gltf, primitive: Json, slot: Json) -> np.ndarray | None:
    """[triangle][corner][u, v], or None if that cannot be told."""
    extensions = slot.get("extensions", {})
    moved = extensions.get(_TRANSFORM, {})
    name = f"TEXCOORD_{count_of(moved, 'texCoord', count_of(slot, 'texCoord', 0))}"
    is_morphed = any(name in target for target in primitive.get("targets", []))
    if name not in primitive["attributes"] or is_morphed or extensions.keys() - {_TRANSFORM}:
        return None
    if (uv := model.array(model.item("accessors", primitive["attributes"], name))) is None:
        return None
    vertices: np.ndarray | None = np.arange(len(uv))
    if "indices" in primitive:
        vertices = model.array(model.item("accessors", primitive, "indices"))
    if vertices is None:
        return None
    if vertices.min() < 0 or vertices.max() >= len(uv) or uv.shape[1] != 2:
        raise damaged(f"a primitive's indices and its {name} disagree")
    cos, sin = math.cos(moved.get("rotation", 0)), math.sin(moved.get("rotation", 0))
    scale, offset = np.array(moved.get("scale", [1, 1]), float), np.array(moved.get("offset", [0, 0]), float)
    with np.errstate(all="ignore"):
        uv = uv * scale @ np.array([[cos, -sin], [sin, cos]]) + offset
    return uv[_corners(vertices.ravel(), primitive.get("mode", _TRIANGLES))]


class Spans:
    """The texels of one image that triangles have covered so far."""

    def __init__(self, device: Device, size: tuple[int, int]) -> None:
        self._device, self._program = device, device.program("models/coverage")
        self._size = {"width": size[0], "height": size[1]}
        self._gaps = device.upload(np.full(size[::-1], size[0], np.uint32))

    def add(self, triangles: np.ndarray, wraps: Sequence[int]) -> bool:
        """False if some lie too far out to tell where they fall."""
        size = np.array(list(self._size.values()))
        with np.errstate(all="ignore"):
            # Every second turn is the same under either kind of repeat.
            turns = np.floor(triangles.min(axis=1, keepdims=True) / 2) * 2
            turns[..., [wrap == CLAMP for wrap in wraps]] = 0
            fine = np.rint((triangles - turns) * size * _FINE)
        if not (abs(fine) < _FARTHEST).all():
            return False
        corners = fine.astype(np.int32)
        tops = corners[..., 1].min(axis=1) // _FINE
        bottoms = np.maximum((corners[..., 1].max(axis=1) - 1) // _FINE, tops)
        if wraps[1] == CLAMP:
            tops, bottoms = tops.clip(0, size[1] - 1), bottoms.clip(0, size[1] - 1)
        is_boxed = bottoms - tops >= _MOST_TURNS * size[1]
        rows = np.where(is_boxed, 2 * size[1], bottoms - tops + 1).astype(np.int64)
        table = np.column_stack([corners.reshape(-1, 6), tops, is_boxed])
        firsts = rows.cumsum() - rows
        for some in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(firsts // _LAUNCH_ROWS)) + 1):
            if len(some):
                self._program.note_spans(
                    int(rows[some].sum()),
                    triangles=self._device.upload(table[some], np.int32),
                    firsts=self._device.upload(firsts[some] - firsts[some[0]], np.int32),
                    count=len(some),
                    **self._size,
                    wrap_across=_WRAPS[wraps[0]],
                    wrap_down=_WRAPS[wraps[1]],
                    gaps=self._gaps,
                    cost=600,
                )
        return True

    def covered(self) -> np.ndarray:
        """bool[y][x]."""
        height, width = self._gaps.shape
        covered = self._device.empty((height, width), np.uint8)
        self._program.fill_spans(height, gaps=self._gaps, width=width, covered=covered, cost=5 * width)
        return self._device.download(covered).astype(bool)


def _pointers(model: Gltf) -> Iterator[str]:
    """What its animations move."""
    for animation in model.all("animations"):
        for channel in animation["channels"]:
            if pointer := channel["target"].get("extensions", {}).get("KHR_animation_pointer"):
                yield pointer["pointer"]


class Geometry:
    """A model's primitives, by the materials that may draw them."""

    def __init__(self, model: Gltf) -> None:
        self._model, self._primitives = model, defaultdict[int, list[Json]](list)
        for primitive in (primitive for mesh in model.all("meshes") for primitive in mesh["primitives"]):
            variants = primitive.get("extensions", {}).get("KHR_materials_variants", {}).get("mappings", [])
            owners = [owner for owner in (primitive, *variants) if "material" in owner]
            for material in {model.index("materials", owner, "material") for owner in owners}:
                self._primitives[material].append(primitive)
        sliding = {pointer.split("/")[2] for pointer in _pointers(model) if _TRANSFORM in pointer}
        lods = (material.get("extensions", {}).get("MSFT_lod", {}) for material in model.all("materials"))
        self._may_draw_any_texel = sliding | {str(index) for lod in lods for index in lod.get("ids", [])}

    def _covered(self, device: Device, uses: Sequence[Use], size: tuple[int, int]) -> np.ndarray | None:
        spans, done = Spans(device, size), set[object]()
        for use in uses:
            if str(use.material) in self._may_draw_any_texel:
                return None
            reading = use.wraps, use.slot.get("texCoord", 0), repr(use.slot.get("extensions"))
            for primitive in self._primitives[use.material]:
                if (id(primitive), reading) in done:
                    continue
                done.add((id(primitive), reading))
                triangles = _triangles(self._model, primitive, use.slot)
                if triangles is None or not spans.add(triangles, use.wraps):
                    return None
        return spans.covered()

    def ignored(self, device: Device, uses: Sequence[Use], size: tuple[int, int]) -> np.ndarray:
        """A `Member.ignored` for an image with these uses. Where the triangles cannot be told, every texel counts."""
        covered = self._covered(device, uses, size)
        if covered is None or not covered.any():
            return np.full(size[::-1], COUNTED, np.uint8)
        ignored = ignored_around(device, covered, any(REPEAT in use.wraps for use in uses), mipmaps=True)
        if not all(self._primitives[use.material] for use in uses):  # a program may put that material on anything
            return np.where(ignored == UNSEEN, np.uint8(MARGIN), ignored)
        return ignored
