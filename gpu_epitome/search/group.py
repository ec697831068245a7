"""The input of every method: images of one kind, on a device, and what must hold for them."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ..basics.limits import PAGE_SIDE
from ..device import Buffer, Device
from ..device.travel import Runner
from ..factoring.model import Atlas, Contents
from ..metrics.error import COVERAGE, EXACT_COVERAGE, NO_COVERAGE
from ..textures.formats import Format

# A pixel of an `ignored` mask, as in care.h. A residual may leave an unseen one as it comes. The margin is what filters
# reach from the counted pixels: it is coded like them, but its error counts for no target.
COUNTED, UNSEEN, MARGIN = range(3)


def image_arguments(pixels: Buffer) -> dict[str, Buffer | int]:
    """For a kernel that reads [y][x][channel]."""
    height, width, channels = pixels.shape
    return {"image": pixels, "width": width, "height": height, "channels": channels}


@dataclass(frozen=True)
class Member:
    pixels: Buffer  # [y][x][channel]; it may end in an opaque alpha that the group leaves out
    protect: Buffer | None = None
    blocks: np.ndarray | None = None  # the source itself, if it came compressed in the pages' format
    importance: np.ndarray | None = None  # of a shared page: what each block's error counts for, with a mean of 1
    ignored: Buffer | None = None  # uint8 [y][x]: COUNTED, UNSEEN or MARGIN
    uncounted: int = 0  # how many of those are not COUNTED

    @property
    def size(self) -> tuple[int, int]:
        return self.pixels.shape[1], self.pixels.shape[0]

    @property
    def area(self) -> int:
        return self.pixels.shape[0] * self.pixels.shape[1]

    @property
    def counted(self) -> int:
        """The pixels on which its target must hold."""
        return self.area - self.uncounted


@dataclass(frozen=True)
class Earlier:
    """The factoring that a result will join, whose images new views may read."""

    contents: Contents
    grown: set[int] = field(default_factory=set)  # the owners of maps that have been added to, which one atlas may do


@dataclass(frozen=True)
class Group:
    """Images that can share an atlas."""

    device: Device
    members: tuple[Member, ...]
    colours: int
    alpha: bool
    coverage: bool = False  # it has alpha, and that is coverage
    shows_hidden: bool = False  # colour under a coverage of 0 is coded like the rest, though its error does not count
    coloured: bool = True  # false if red, green and blue are equal throughout
    value_range: tuple[float, float] = (0, 255)  # of the darkest and the brightest sample, scaled to 8 bits
    max_error: int | None = None
    tolerance: float | None = None
    page_side: int = PAGE_SIDE
    normals: bool = False
    straight: bool = False  # its colour is never premultiplied, as a residual has no need of that
    page_format: Format | None = None  # of compressed pages
    base: Atlas | None = None  # an existing epitome to draw from
    earlier: Earlier | None = None
    runner: Runner | None = None  # for the parts of a large input; by default they take turns on `device`

    @classmethod
    def of_image(cls, device: Device, pixels: Buffer) -> "Group":
        """One grey or colour image, with no alpha and no guards."""
        return cls(device, (Member(pixels),), pixels.shape[2], False)

    def subset(self, indices: Iterable[int]) -> "Group":
        return replace(self, members=tuple(self.members[index] for index in indices))

    def share_of(self, budget: float | None, indices: Iterable[int]) -> float | None:
        """What falls to these members, by their area."""
        return budget and budget * self.subset(indices).area / self.area

    @property
    def dtype(self) -> np.dtype:
        return self.members[0].pixels.dtype

    @property
    def depth(self) -> int:
        return 8 * self.dtype.itemsize

    @property
    def code_value(self) -> int:
        """One 8-bit step, in the units of its samples."""
        return 1 << (self.depth - 8)

    @property
    def channels(self) -> int:
        return self.colours + self.alpha

    @property
    def page_colours(self) -> int:
        """The most that its pages need. Grey gets one plane, since a texture format would round three apart."""
        return self.colours if self.coloured else 1

    @property
    def area(self) -> int:
        return sum(member.area for member in self.members)

    @property
    def guarded(self) -> bool:
        return self.max_error is not None or self.tolerance is not None or any(m.protect for m in self.members)

    @property
    def premultiplied(self) -> bool:
        """Guards speak of straight samples, which premultiplying would round; and blocks that are kept are straight."""
        is_free = self.coverage and not self.straight and not self.guarded
        return is_free and all(member.blocks is None for member in self.members)

    @property
    def coverage_rule(self) -> int:
        """For the kernels. Only raw pages can promise to keep clear and opaque."""
        if not self.coverage:
            return NO_COVERAGE
        return COVERAGE if self.page_format else EXACT_COVERAGE

    def constants(self, page_colours: int) -> dict[str, int]:
        """For kernels that include sampling.h."""
        return {"DEPTH": self.depth, "COLOURS": self.colours, "PAGE_COLOURS": page_colours, "ALPHA": self.alpha}

    def allowed_errors(self, psnr: float) -> np.ndarray:
        """Each image's squared error, in 8-bit code values, at this PSNR; a hair under, for the rounding of sums."""
        peak = ((1 << self.depth) - 1) / self.code_value
        return np.array([m.counted * self.channels for m in self.members]) * peak**2 * 10 ** (-(psnr + 0.001) / 10)
