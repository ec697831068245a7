"""Opens whatever was stored. It needs nothing of the encoder."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

from .basics.files import PathLike, open_input, reading
from .codecs import epz
from .compressed import Compressed
from .container.chunks import first_tag
from .errors import InputError
from .factored import Factoring
from .factoring import epi
from .images.decoding import peek
from .models import gltf
from .models.extension import read_extension
from .options import Compute, whole
from .render.export import read_export


def load(
    source: PathLike | bytes,
    *,
    level: int | None = None,
    backend: str = "auto",
    device: int | Sequence[int] | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    max_pixels: int | None = None,
) -> Factoring | Compressed:
    """Open an `.epi`, `.epz` or `.glb` file, its bytes, or an export's folder. Every checksum and size is checked.

    With `level`, only the levels up to that one are read, and the start of a file is enough.
    """
    compute = Compute.of(backend, device, threads, memory, max_pixels)
    last = None if level is None else whole("level", level, 0)

    def parse(file: BinaryIO, label: str) -> Factoring | Compressed:
        if peek(file, 0, len(gltf.SIGNATURE)) == gltf.SIGNATURE:
            return Factoring([read_extension(peek(file), compute.max_pixels)], compute)
        if first_tag(file) == epz.LIST:
            return Compressed(epz.from_file(file, compute.max_pixels, last), compute, label)
        return Factoring(epi.from_file(file, compute.max_pixels, last), compute)

    if isinstance(source, bytes | bytearray | memoryview):
        with reading(label := "the bytes given"):
            loaded = parse(io.BytesIO(source), label)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"a {type(source).__name__} is neither a path nor bytes")
    elif os.path.isdir(source):
        with reading(source):
            loaded = Factoring([read_export(Path(source), compute.max_pixels)], compute)
    else:
        with reading(source), open_input(source) as file:
            loaded = parse(file, str(source))
    loaded._level(last)
    return loaded


def load_factoring(source: Factoring | PathLike | bytes, **options: Any) -> Factoring:
    loaded = source if isinstance(source, Factoring | Compressed) else load(source, **options)
    if isinstance(loaded, Compressed):
        raise InputError(f"{loaded._label}: it is compressed for disk, and this needs a factoring, an .epi")
    return loaded
