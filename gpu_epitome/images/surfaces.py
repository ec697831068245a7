"""A texture's faces, layers and slices as pictures, whichever file held them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .metadata import picture_of
from .picture import Admit, Findings, Picture
from .samples import from_array, straightened
from .texels import BlockFormat, TexelFormat

FACES = ("+X", "-X", "+Y", "-Y", "+Z", "-Z")
NO_Z = "it holds only red and green; for a normal map, --kind normal-gl rebuilds Z"


@dataclass(frozen=True)
class Texture:
    """What the header of a DDS or KTX2 file declares."""

    texels: TexelFormat
    width: int
    height: int
    layers: int = 1
    faces: tuple[str, ...] = ()  # of a cube map
    slices: int = 1
    mips: int = 1
    alpha: str = "straight"  # or premultiplied, unused, or data
    tags: dict[str, bytes] = field(default_factory=dict)
    losses: tuple[str, ...] = ()
    orientation: int = 1  # as in EXIF
    # From the stored channels to the image's, where the file has a palette or a swizzle.
    arrange: Callable[[np.ndarray, Findings], np.ndarray] | None = None

    @property
    def surfaces(self) -> int:
        return self.layers * max(len(self.faces), 1) * self.slices

    @property
    def surface_bytes(self) -> int:
        return self.texels.size(self.width, self.height)

    def admit_all(self, admit: Admit) -> None:
        for _ in range(self.surfaces):
            admit(self.width, self.height)

    def _findings(self) -> Findings:
        found = Findings(tags=dict(self.tags), losses=list(self.losses))
        if self.mips > 1:
            found.losses.append("its own mip levels are left out; --mipmaps makes new ones")
        counts = {
            f"{self.layers} layers": self.layers > 1,
            f"the faces {', '.join(self.faces)}": bool(self.faces),
            f"{self.slices} slices": self.slices > 1,
        }
        if parts := [part for part, has_it in counts.items() if has_it]:
            found.notes.append(f"its images are {', each with '.join(parts)}, in that order")
        if self.texels.numeric == "SNORM":
            found.notes.append("its signed samples are shifted, so that 0 lies in the middle of the range")
        return found

    def _with_alpha_as_declared(self, pixels: np.ndarray, is_as_stored: bool, found: Findings) -> np.ndarray:
        if pixels.shape[2] % 2:
            return pixels
        # A swizzle or a palette can make alpha of any channel.
        if self.alpha == "data" or (is_as_stored and not self.texels.has_alpha):
            found.bands(pixels.shape[2], is_rgb=pixels.shape[2] == 4)
            return pixels
        if self.alpha == "unused":
            return found.without_unused(pixels)
        return straightened(pixels, found) if self.alpha == "premultiplied" else pixels

    def pictures(self, surfaces: Iterable[bytes | memoryview]) -> Iterator[Picture]:
        """From each surface's bytes at the largest mip."""
        for data in surfaces:
            found, texels = self._findings(), self.texels
            stored = texels.pixels(data, self.width, self.height)
            pixels = self.arrange(stored, found) if self.arrange else stored
            pixels = self._with_alpha_as_declared(pixels, pixels is stored, found)
            if isinstance(texels, BlockFormat) and texels.name == "BC5" and pixels.shape[2] == 3:
                found.notes.append(NO_Z)
            picture = picture_of(from_array(pixels), {}, self.orientation, found)
            if pixels is stored and self.orientation == 1 and isinstance(texels, BlockFormat) and texels.page_format:
                blocks = np.frombuffer(data, np.uint8).reshape(texels.grid(self.width, self.height))
                picture = replace(picture, blocks=(texels.page_format, blocks))
            yield picture
