"""`batch`."""

from dataclasses import asdict
from datetime import timedelta
from pathlib import Path
from typing import Annotated

from typer import Option

from . import flags
from .output import fail_with, finish, progress_bar, size
from .summary import disk_line

_MOST_NOTES = 10


def _how(
    files_from: Annotated[Path | None, flags.path_option(metavar="LIST", help="A file with one path a line.")] = None,
    group: Annotated[str, Option(metavar="image|folder|similar", help="What shares one epitome.")] = "image",
    group_size: Annotated[int, Option(metavar="N", help="The most files in a group.")] = 16,
    codec: Annotated[str | None, Option(metavar="NAME", help="Compress to .epz with this codec instead.")] = None,
    qp: flags.Qp = None,
    coverage: flags.Coverage = None,
    prune: Annotated[bool, Option("--prune", help="Remove the images of inputs that no longer exist.")] = False,
    overwrite: flags.Overwrite = False,
    sample: Annotated[
        int | None, Option(metavar="N", help="Do N jobs, and project the whole run's time, memory and disk.")
    ] = None,
    timeout: Annotated[float | None, Option(metavar="S", help="Give up on a job after these seconds.")] = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Local workers; by default, what the machine takes.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Join this Dask cluster.")] = None,
) -> flags.Keywords:
    return locals() | {"coverage": flags.coverage(coverage)}


@flags.grouped(how=_how, options=flags.factoring, compute=flags.compute)
def batch(
    *,
    inputs: Annotated[list[Path] | None, flags.path_argument(metavar="DIR...", help="Folders or images.")] = None,
    output: Annotated[Path, flags.output_option(metavar="OUT", help="The folder to write.")],
    how: flags.Keywords,
    options: flags.Keywords,
    compute: flags.Keywords,
    as_json: flags.Json = False,
) -> None:
    """Factor many images, on this machine or a cluster. A second run redoes only what has changed."""
    from ..batches.run import batch as run

    defaults = _how() | flags.factoring()  # a codec would refuse the flags of a factoring, and the reverse
    given = {name: value for name, value in (how | options).items() if value != defaults[name]}
    with progress_bar() as progress:
        done = run(inputs, output, progress=progress, **given, **compute)
    notes = list(done.notes)
    if len(notes) > _MOST_NOTES and not as_json:
        notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES} more notes are not shown; --json gives all of a run's"]
    if done.disk_bytes_out > done.disk_bytes_in:
        notes.append(f"{output} is larger on disk than its inputs")
    saving = done.source_bytes / done.memory_bytes if done.memory_bytes else None
    over_files = done.disk_bytes_in / max(done.memory_bytes, 1)
    result = asdict(done) | {"notes": notes, "saving": saving, "saving_over_files": over_files if saving else None}
    lines = [f"{output}: {done.written} written, {done.kept} kept, {len(done.failures)} failed; {done.seconds:.1f} s"]
    if saving:
        lines.append(f"  memory    {size(done.source_bytes)} -> {size(done.memory_bytes)}: {saving:.2f}x less")
        against = f"{over_files:.2f}x less" if over_files >= 1 else f"{1 / over_files:.2f}x more"
        lines.append(f"            {against} than the source files' {size(done.disk_bytes_in)}")
    lines.append(disk_line(result))
    if done.projected_seconds is not None and done.projected_disk_bytes is not None:
        rest = f"about {timedelta(seconds=round(done.projected_seconds))} for the {done.left} left"
        memory = f"{size(done.projected_memory_bytes)} of memory and " if done.projected_memory_bytes else ""
        lines.append(f"  projected {rest}, at {done.seconds_per_megapixel:.2g} s a megapixel")
        lines.append(f"  in all    about {memory}{size(done.projected_disk_bytes)} on disk")
    finish(result, lines, as_json)
    fail_with(done.failures)
