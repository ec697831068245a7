"""The public face of a factoring."""

import copy
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .basics.files import PathLike, refuse_replacing
from .codecs.epz import LIST
from .container.chunks import first_tag
from .errors import InputError, OptionError
from .factoring.decode import BAD_LODS, BAD_POSITIONS, NO_MIPS, Decoder, shared_texels
from .factoring.description import is_in_runs
from .factoring.epi import from_file, to_bytes, to_pieces
from .factoring.mips import last_mip, mip_size
from .factoring.model import Contents, Placed
from .factoring.transforms import transforms_of
from .images.resize import nearest
from .options import Compute, whole
from .render.export import write_export
from .render.plain import plain_file, plain_images
from .stored import Stored, checked_region


def _floats(values: Any) -> np.ndarray | None:
    """An array of float32 or float64 is not even copied."""
    try:
        is_single = isinstance(values, np.ndarray) and values.dtype == np.float32
        return np.asarray(values, np.float32 if is_single else np.float64)
    except (TypeError, ValueError, OverflowError):
        return None


class Factoring(Stored):
    """An epitome and its transform maps, which never keeps a decoded image. `factor` and `load` make one.

    Its figures, pages and export are those of its finest level.
    """

    # The first release's pickles call this with its records, so the arguments stay as they are.
    def __init__(self, levels: Sequence[Contents], compute: Compute, notes: Sequence[str] = ()) -> None:
        self._levels, self._contents = tuple(levels), levels[-1]
        images = [image.info for image in self._contents.images]
        super().__init__(images, len(levels), compute, notes or self._contents.notes)
        self._decoders: dict[tuple[int, int], Decoder] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self.to_bytes(), asdict(self._compute), self._notes)

    def __repr__(self) -> str:
        return f"<Factoring of {len(self.images)} image(s): {self.saving:.2f}x at {self.psnr:.2f} dB>"

    @property
    def pages(self) -> tuple[np.ndarray, ...]:
        """The epitome: read-only arrays of (height, width, channels), decoded if they are block-compressed.

        Shared pages come last. They are decoded anew each time.
        """
        atlases = self._contents.atlases
        texels = sum(one.width * one.height for n in self._shared_readers if (one := atlases[n].shared))
        if is_in_runs(self._contents.settings) and texels > self._compute.max_pixels:
            raise InputError(f"its shared pages hold {texels:,} texels, which is over the limit; max_pixels raises it")
        shared = [shared_texels(self._device, atlases[image.atlas], image) for image in self._shared_readers.values()]
        for decoded in shared:
            decoded.flags.writeable = False
        return (*(page for atlas in atlases if not atlas.shares_pages for page in atlas.pages), *shared)

    @cached_property
    def _shared_readers(self) -> dict[int, Placed]:
        """An image that reads each shared page, by the first atlas that has the page."""
        contents = self._contents
        readers = {contents.page_owner(image.atlas): image for image in contents.images}
        return {index: readers[index] for index in sorted(readers) if contents.atlases[index].shared}

    @property
    def memory_bytes(self) -> int:
        """All that a shader reads: whole pages and the maps."""
        return self._contents.memory_bytes

    @property
    def saving(self) -> float:
        """The bytes of the source's arrays over `memory_bytes`."""
        return self._contents.source_bytes / self.memory_bytes

    @property
    def settings(self) -> dict[str, Any]:
        """How it was made: the options, the method's parameters and the back end."""
        return copy.deepcopy(dict(self._contents.settings))

    def _decoder(self, image: str | int | None, level: int | None) -> tuple[Decoder, Placed]:
        level = self._level(level)
        placed = self._levels[level].images[self._index(image)]
        if (key := (level, placed.atlas)) not in self._decoders:
            self._decoders[key] = Decoder(self._device, self._levels[level].atlases[placed.atlas])
        return self._decoders[key], placed

    def reconstruct(
        self,
        *,
        image: str | int | None = None,
        region: Sequence[int] | None = None,
        level: int | None = None,
        mip: int = 0,
    ) -> np.ndarray:
        """The image, or the region (x, y, width, height) of it, as (height, width) or (height, width, channels)."""
        decoder, placed = self._decoder(image, level)
        info = placed.info
        if mip and placed.mips is None and info.kind != "labels":
            raise OptionError(f"{info.name}: {NO_MIPS}")
        mip = whole("mip", mip, 0, last_mip(info.width, info.height))
        size = mip_size(info.width, info.height, mip)
        x, y, width, height = checked_region(region, info.name, *size)
        if mip and info.kind == "labels":  # a mean of labels is none, so they store no mips
            full = decoder.pixels(self._device, placed, (0, 0, info.width, info.height))
            pixels = nearest(full, size)[y : y + height, x : x + width].copy()
        else:
            pixels = decoder.pixels(self._device, placed, (x, y, width, height), mip)
        return pixels[..., 0] if info.channels == 1 else pixels

    def sample(self, xy: Any, *, image: str | int | None = None, level: int | None = None, lod: Any = 0) -> np.ndarray:
        """Filtered samples at (n, 2) positions, as float32 (n, channels). Pixel centres lie at +0.5.

        `lod` is the mip level, with its fraction: one for all, or one for each.
        """
        positions, lods = _floats(xy), _floats(lod)
        if positions is None or positions.ndim != 2 or positions.shape[1] != 2:
            raise OptionError(BAD_POSITIONS)
        if lods is None or lods.shape not in ((), (len(positions),)):
            raise OptionError(BAD_LODS)
        decoder, placed = self._decoder(image, level)
        return decoder.samples(self._device, placed, positions, 0 * lods if placed.info.kind == "labels" else lods)

    def transforms(self, *, image: str | int | None = None) -> np.recarray:
        """One record per block: x, y, side, page, affine, gain, offset and verbatim (docs/reference.md)."""
        placed = self._contents.images[self._index(image)]
        blocks = transforms_of(self._contents.atlases[placed.atlas], placed)
        *before, own = self._contents.atlases[: placed.atlas + 1]
        if own.shared:
            stored = sum(len(atlas.pages) for atlas in self._contents.atlases if not atlas.shares_pages)
            blocks["page"] = stored + list(self._shared_readers).index(self._contents.page_owner(placed.atlas))
        else:
            blocks["page"] += sum(len(one.pages) for one in (*before, own) if not one.shares_pages) - len(own.pages)
        return blocks

    def export(
        self, folder: PathLike, *, container: str = "ktx2", plain: bool = False, overwrite: bool = False
    ) -> list[Path]:
        """Write what a renderer needs, and give the files. Compressed pages go in a `container`: ktx2 or dds.

        With `plain`, each image for which the plain codec won is also written as an ordinary mipmapped KTX2.
        Without `overwrite`, it replaces only the unchanged files of an earlier export.
        """
        contents, textures = self._contents, {}
        if plain:
            for index in plain_images(contents):
                image = contents.images[index]
                textures[index] = plain_file(image, contents.atlases[image.atlas], self.reconstruct(image=index))
        return write_export(contents, folder, container, textures, overwrite)

    @staticmethod
    def _check_place(path: PathLike) -> None:
        refuse_replacing(path, lambda file: first_tag(file) != LIST, "a factoring")

    def to_bytes(self) -> bytes:
        return to_bytes(*self._levels)

    def _pieces(self) -> Iterator[bytes]:
        return to_pieces(*self._levels)

    def _metadata(self, index: int) -> Mapping[str, bytes]:
        return self._contents.images[index].metadata


def _unpickle(data: bytes, compute: dict[str, Any], notes: Sequence[str]) -> Factoring:
    """Stored pickles name this function, so it must stay here. They name nothing else of ours."""
    own = Compute(**compute)
    return Factoring(from_file(io.BytesIO(data), own.max_pixels), own, notes)
