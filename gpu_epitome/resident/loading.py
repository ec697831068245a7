"""From stored factorings to packs. Most of that is Python, so a large batch's files are shared out among processes."""

import io
import multiprocessing
import os
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..basics.files import open_input, reading
from ..codecs.epz import LIST
from ..container.chunks import first_tag
from ..errors import InputError
from ..factored import Factoring
from ..factoring import epi
from ..factoring.model import Contents
from ..render.export import read_export
from ..stored import Stored
from .pack import Pack, Packer

RUN_FILES = 512  # that are packed together: some 30 MB of photographs
RUNS_FOR_A_PROCESS = 8  # fewer would not pay for starting it
_NOT_A_FACTORING = "it is compressed for disk, and this needs a factoring, an .epi"

Run = tuple[Pack, set[str]]  # and the names of its images whose last channel is no coverage
Outputs = Sequence[tuple[str, set[str]]]  # files, and the images to take from each


def _from_file(file: BinaryIO, max_pixels: int) -> Contents:
    if first_tag(file) == LIST:
        raise InputError(_NOT_A_FACTORING)
    return epi.from_file(file, max_pixels)[-1]


def contents_of(source: Any, max_pixels: int) -> Contents:
    """The finest level of a `Factoring`, an `.epi`, its bytes, or an export."""
    if isinstance(source, Factoring):
        return source._contents
    if isinstance(source, Stored):
        raise InputError(f"{source!r}: {_NOT_A_FACTORING}")
    if isinstance(source, bytes | bytearray | memoryview):
        with reading("the bytes given"):
            return _from_file(io.BytesIO(source), max_pixels)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a {type(source).__name__} is neither a path nor bytes")
    with reading(source):
        if os.path.isdir(source):
            return read_export(Path(source), max_pixels)
        with open_input(source) as file:
            return _from_file(file, max_pixels)


def packed(chosen: Iterable[tuple[Contents, set[str]]]) -> Run:
    """The images of these names, in memory."""
    packer, plain_alpha = Packer(file := io.BytesIO()), set[str]()
    for contents, names in chosen:
        packer.add(contents, lambda image, names=names: image.info.name in names)  # type: ignore[misc]
        plain = (image.info for image in contents.images if not image.coverage and image.info.channels % 2 == 0)
        plain_alpha.update(info.name for info in plain if info.name in names)
    return packer.pack([np.frombuffer(file.getbuffer(), np.uint8)]), plain_alpha


def _run_of(folder: str, outputs: Outputs, max_pixels: int) -> Run:
    return packed((contents_of(os.path.join(folder, file), max_pixels), names) for file, names in outputs)


def runs_of(folder: Path, outputs: Outputs, max_pixels: int, cores: int) -> Iterator[Run]:
    """In order, and the same however many processes make them. Only a few are held at a time."""
    runs = [outputs[first : first + RUN_FILES] for first in range(0, len(outputs), RUN_FILES)]
    processes = min(cores, len(runs) // RUNS_FOR_A_PROCESS)
    if processes < 2 or multiprocessing.current_process().daemon:  # such as a DataLoader's worker, which may start none
        yield from (_run_of(os.fspath(folder), run, max_pixels) for run in runs)
        return
    import loky  # unlike multiprocessing's, its processes do not run the caller's script again

    with loky.ProcessPoolExecutor(processes, env={"OPENBLAS_NUM_THREADS": "1"}) as executor:
        started: deque[Any] = deque()
        try:
            for run in runs:
                started.append(executor.submit(_run_of, os.fspath(folder), run, max_pixels))
                if len(started) > 2 * processes:
                    yield started.popleft().result()
            while started:
                yield started.popleft().result()
        except BrokenExecutor:
            raise InputError(f"{folder}: a process that read it died, as one does when memory runs out") from None
