"""Which files share an epitome. A file stays in the group that it was first put in.

Files are grouped by folder, or by their looks. A look is two short vectors, one of a thumbnail's palette and one of its
coarse layout; the index keeps it, so no file is read again. Each new file joins the open group that holds the file most
like it, if either vector is near enough, and otherwise starts a group.
"""

import base64
import posixpath
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count

import numpy as np
from PIL import Image

from ..images.picture import Picture
from .index import Entry, Source

GROUP_PIXELS = 1 << 27
_THUMBNAIL, _LAYOUT, _BINS = 48, 8, 11
_HEAD = struct.Struct("<QB")  # pixels, kind
_TERMS = _BINS**2 + _LAYOUT**2
_ALIKE = np.array([0.93, 0.8])  # in palette or in layout: a new viewpoint keeps the one, and a new light the other


def look_of(pictures: Sequence[Picture]) -> str:
    """A file's size and kind, its palette whatever the exposure, and its coarse layout, as short text."""
    pixels = pictures[0].pixels
    step, coloured = max(1, min(pixels.shape[:2]) // (4 * _THUMBNAIL)), pixels.shape[2] > 2
    few = (pixels[::step, ::step, [0, 1, 2] if coloured else [0, 0, 0]] >> 8 * (pixels.itemsize - 1)).astype(np.uint8)
    thumbnail = Image.fromarray(few).resize((_THUMBNAIL, _THUMBNAIL), Image.Resampling.BOX)
    red, green, blue = np.log(np.asarray(thumbnail).reshape(-1, 3).T + 12.0)
    axes = (red - green, blue - green) if np.ptp(red - blue) else ((green - green.mean()) / 2, 0 * green)
    across, down = np.rint(np.clip(axes, -0.6, 0.6) / 1.2 * (_BINS - 1)).astype(int) + _BINS // 2
    palette = np.sqrt(np.bincount(down * _BINS + across, minlength=_BINS**2))
    layout = np.asarray(thumbnail.convert("L").resize((_LAYOUT, _LAYOUT), Image.Resampling.BOX), float)
    parts = palette, (layout - layout.mean()).ravel()
    terms = np.concatenate([np.rint(127 * part / (np.abs(part).max() + 1e-9)) for part in parts]).astype(np.int8)
    head = _HEAD.pack(
        sum(p.pixels.shape[0] * p.pixels.shape[1] for p in pictures), 8 * pixels.itemsize + pixels.shape[2]
    )
    return base64.b64encode(head + terms.tobytes()).decode()


def _parsed(look: str) -> tuple[int, int, np.ndarray]:
    """Pixels, kind, and two unit vectors. A file that could not be read resembles nothing."""
    with suppress(ValueError):
        if len(data := base64.b64decode(look)) == _HEAD.size + _TERMS:
            parts = np.split(np.frombuffer(data, np.int8, offset=_HEAD.size).astype(np.float32), [_BINS**2])
            pixels, kind = _HEAD.unpack_from(data)
            return pixels, kind, np.concatenate([part / max(float(np.linalg.norm(part)), 1) for part in parts])
    return 0, 0, np.zeros(_TERMS, np.float32)


@dataclass
class _Group:
    """The files that will share one output, and the look of each."""

    sources: list[Source] = field(default_factory=list)
    pixels: int = 0
    kind: int = 0
    looks: np.ndarray = field(default_factory=lambda: np.zeros((0, _TERMS), np.float32))

    def add(self, source: Source) -> None:
        pixels, kind, look = _parsed(source.look)
        self.sources.append(source)
        self.pixels, self.kind, self.looks = self.pixels + pixels, self.kind or kind, np.vstack([self.looks, look])

    def likeness(self, kind: int, look: np.ndarray) -> float:
        """To its nearest member; over 0 if they are worth sharing."""
        if kind != self.kind:
            return -1
        return float(((np.add.reduceat(self.looks * look, [0, _BINS**2], axis=1) - _ALIKE) / (1 - _ALIKE)).max())


def grouped(
    sources: Sequence[Source], earlier: Iterable[Entry], how: str, size: int, suffix: str, max_pixels: int
) -> dict[str, list[Source]]:
    """By output. `how` is folder or similar."""
    waiting, groups, used = {source.name: source for source in sources}, dict[str, _Group](), set[str]()
    stem = "folder-" if how == "folder" else "similar-"
    closed = set[str]()  # these hold an image that this run could not write again
    for entry in earlier:
        used.add(entry.output)
        if (
            posixpath.basename(entry.output).startswith(stem)
            and entry.output.endswith(suffix)
            and any(s.look for s in entry.inputs)
        ):
            if any(source.name not in waiting for source in entry.held):
                closed.add(entry.output)
            for name in [source.name for source in entry.inputs if source.name in waiting][:size]:
                groups.setdefault(entry.output, _Group()).add(waiting.pop(name))
    open_groups = {
        output: group for output, group in groups.items() if len(group.sources) < size and output not in closed
    }
    for name, source in waiting.items():
        (pixels, kind, look), place = _parsed(source.look), posixpath.dirname(name) if how == "folder" else ""
        scores = {
            output: 1 if how == "folder" else group.likeness(kind, look)
            for output, group in open_groups.items()
            if posixpath.dirname(output) == place and group.pixels + pixels <= min(GROUP_PIXELS, max_pixels)
        }
        output = max(scores, key=scores.__getitem__, default="")
        if not output or scores[output] <= 0:
            output = next(new for n in count() if (new := posixpath.join(place, f"{stem}{n:04}{suffix}")) not in used)
            used.add(output)
            groups[output] = open_groups[output] = _Group()
        groups[output].add(source)
        if len(groups[output].sources) == size:
            del open_groups[output]
    return {output: group.sources for output, group in groups.items()}
