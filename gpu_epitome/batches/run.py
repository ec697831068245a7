"""The public `batch`."""

import inspect
import os
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..api import existing_epitome
from ..codecs.pipeline import codec_params
from ..errors import InputError, OptionError
from ..files import PathLike, refuse_overwriting
from ..methods.papers import method_params
from ..options import CodecOptions, Compute, Options, Progress, number, one_of, whole
from .grouping import grouped
from .index import Entry, held
from .plan import drop_superseded, find_sources, is_current, listed_in, options_digest, recall
from .work import Recipe, look_at, produce

if TYPE_CHECKING:
    from .dispatch import Dispatcher

_COMPUTE = tuple(inspect.signature(Compute.of).parameters)
_LOOKS_AT_ONCE = 4


@dataclass(frozen=True)
class BatchResult:
    """The sizes are those of every output that is now up to date, whichever run wrote it."""

    written: int
    kept: int
    left: int  # outputs that `sample` has left for later
    failures: tuple[str, ...]  # one line each, naming the file
    notes: tuple[str, ...]
    seconds: float
    source_bytes: int
    memory_bytes: int
    disk_bytes_in: int
    disk_bytes_out: int
    projected_seconds: float | None = None  # with `sample`: for what is left
    projected_disk_bytes: int | None = None  # and for all the outputs


def _recipe(folder: Path, codec: str | None, given: dict[str, Any], compute: Compute) -> Recipe:
    strip, kind = bool(given.pop("strip", False)), Options if codec is None else CodecOptions
    files = [given.pop(name, None) for name in ("protect", "epitome")] if codec is None else [None, None]
    if not all(file is None or isinstance(file, str | os.PathLike) for file in files):
        raise OptionError("a batch takes protect and epitome as paths, which its workers read")
    params = given.pop("param", None) or {}
    if unknown := set(given) - ({member.name for member in fields(kind)} - {"params"}):
        raise OptionError(f"a batch {'with' if codec else 'without'} a codec takes no {min(unknown)}")
    protect, epitome = (None if file is None else os.path.abspath(file) for file in files)
    if given.get("coverage") == "auto":
        del given["coverage"]
    if codec is None:
        options = Options(**given, params=params)
        method_params(options)
        existing_epitome(epitome, options, False, compute)
        return Recipe(folder, options, strip, protect, epitome)
    coded = CodecOptions(codec, **given, params=params)
    codec_params(coded)
    return Recipe(folder, coded, strip)


def _bytes_in(entries: Sequence[Entry]) -> int:
    return sum(source.size for entry in entries for source in entry.inputs)


def _spaced(entries: list[Entry], count: int) -> list[Entry]:
    """A sample with files of every size."""
    ranked, count = sorted(entries, key=lambda entry: _bytes_in([entry])), min(count, len(entries))
    return [ranked[int(place)] for place in (np.arange(count) + 0.5) * len(ranked) / max(count, 1)]


def batch(
    inputs: PathLike | Sequence[PathLike] | None,
    output: PathLike,
    *,
    files_from: PathLike | None = None,
    group: str = "image",
    group_size: int = 16,
    codec: str | None = None,
    sample: int | None = None,
    timeout: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> BatchResult:
    """Factor, or with a `codec` compress, many files into a folder. `options` are those of `factor` or `compress`.

    A file that fails is listed in the result, and the rest go on. A second run redoes only what has changed. The
    workers are new processes, so a script must call this under `if __name__ == "__main__":`.
    """
    from .cluster import connected
    from .dispatch import Dispatcher

    start, report, device = time.perf_counter(), progress or (lambda *_: None), options.get("device")
    compute = Compute.of(**{name: options.pop(name) for name in _COMPUTE if name in options})
    devices = None if device is None else list(device) if isinstance(device, list | tuple) else [device]
    group, size = one_of("group", group, ("image", "folder", "similar")), whole("group_size", group_size, 1, 4096)
    sample, workers = (
        None if n is None else whole(name, n, 1) for name, n in (("sample", sample), ("workers", workers))
    )
    timeout = None if timeout is None else number("timeout", timeout, 1e-3, 1e9)
    if scheduler and workers:
        raise OptionError("a scheduler has its own workers, so give one of the two")
    recipe = _recipe(Path(os.path.abspath(output)), codec, options, compute)
    paths: list[Any] = [
        *(inputs if isinstance(inputs, list | tuple) else filter(None, [inputs])),
        *(listed_in(files_from) if files_from else ()),
    ]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("a batch takes paths, which its workers read")
    refuse_overwriting(output, [Path(path) for path in paths])
    (sources, failures), digest, suffix = find_sources(paths), options_digest(recipe), ".epz" if codec else ".epi"

    with held(recipe.folder) as index, ExitStack() as stack:

        @cache
        def dispatcher() -> "Dispatcher":
            """The cluster starts only if there is work."""
            jobs = len(todo) if group == "image" else len(sources)
            return Dispatcher(
                stack.enter_context(connected(scheduler, compute, devices, workers, jobs)), recipe, timeout
            )

        recall(sources, index.entries.values())
        plan = {source.name + suffix: [source] for source in sources}
        if group != "image":
            unseen = [Entry(source.name, [source]) for source in sources if not source.look]
            seen = {source.name: source for source in sources}
            for count, entry in enumerate(dispatcher().run(look_at, unseen) if unseen else ()):
                report("looking", count / len(unseen))
                seen[entry.output] = entry.inputs[0]
                failures += entry.failures
            readable = [source for source in seen.values() if source.look]
            plan = grouped(readable, index.entries.values(), group, size, suffix, compute.max_pixels)
        wanted = [Entry(name, members, digest) for name, members in plan.items()]
        stale = [entry for entry in wanted if not is_current(entry, index)]
        # The largest go first, so that the workers finish together.
        todo = sorted(_spaced(stale, sample) if sample else stale, key=lambda entry: -_bytes_in([entry]))
        results, total, done = list[Entry](), max(_bytes_in(todo), 1), 0
        for entry in dispatcher().run(produce, todo) if todo else ():
            index.add(entry)
            results.append(entry)
            done += _bytes_in([entry])
            report(f"{len(results)} of {len(todo)}", min(done / total, 1))
        if len(todo) == len(stale):
            drop_superseded(index, set(plan))
        index.rewrite()
        retired, lanes = (dispatcher().retired, dispatcher().most_workers) if todo else ({}, 1)

    left = {entry.output for entry in stale} - {entry.output for entry in todo}
    settled = [index.entries[name] for name in plan if name not in left]
    good, fresh = ([entry for entry in entries if not entry.error] for entries in (settled, results))
    scale = (
        _bytes_in([entry for entry in stale if entry.output in left]) / max(_bytes_in(fresh), 1)
        if sample and fresh
        else None
    )
    disk = sum(entry.disk_bytes for entry in good)
    return BatchResult(
        *(len(fresh), len(wanted) - len(stale), len(left)),
        (*failures, *(line for entry in settled for line in entry.failures)),
        (*(f"retired {why}" for why in retired.values()), *(note for entry in fresh for note in entry.notes)),
        time.perf_counter() - start,
        *(sum(entry.source_bytes for entry in good), sum(entry.memory_bytes for entry in good), _bytes_in(good), disk),
        None if scale is None else scale * sum(entry.seconds for entry in fresh) / lanes,
        None if scale is None else disk + round(scale * sum(entry.disk_bytes for entry in fresh)),
    )
