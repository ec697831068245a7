"""`info`."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

from ..basics.files import open_input, reading
from ..errors import InputError, OptionError
from . import flags
from .output import fail_with, finish, size
from .summary import batch_files, disk_bytes, figures, headline, perceptual_text, quality

_MODES = ("grey", "grey and alpha", "RGB", "RGBA")
_WORST_FRAMES, _MOST_PAGES = 5, 8  # that are listed


def _detailed(result: dict[str, Any]) -> Sequence[int]:
    """Every image, or a long video's worst frames."""
    from ..factoring.description import is_in_runs

    indices = range(len(result["images"]))
    if not is_in_runs(result["settings"]):
        return indices
    return sorted(indices, key=lambda index: result["images"][index]["psnr"] or math.inf)[:_WORST_FRAMES]


def _lines(file: Path, result: dict[str, Any]) -> Iterator[str]:
    yield from headline(file, result)
    left_out = result["left_out"]
    yield from (f"  source    {loss}" for loss in left_out)
    parts = ", ".join(f"{name} {size(count)}" for name, count in result["disk_parts"].items())
    yield f"  disk      {size(result['disk_bytes'])}" + (f": {parts}; checksums are right" if parts else "")
    if "pages" in result:
        yield f"  uploaded  {size(result['uploaded_bytes'])}, with raw RGB texels at 4 samples"
        pages = [
            f"{p['width']}x{p['height']} {_MODES[p['channels'] - 1] if p['texture'] == 'raw' else p['texture']}"
            for p in result["pages"]
        ]
        more = f" and {len(pages) - _MOST_PAGES} more" if len(pages) > _MOST_PAGES else ""
        yield f"  pages     {', '.join(pages[:_MOST_PAGES])}{more}"
    ends = result["level_ends"] if len(result["level_ends"]) > 1 else ()
    for number, end in enumerate(ends):
        level = result["levels"][number] if "levels" in result else None
        held = f": {quality(level['psnr'], left_out)}, {size(level['memory_bytes'])} of memory" if level else ""
        yield f"  level {number:<3} the first {end:,} bytes{held}"
    settings = {key: value for key, value in result["settings"].items() if value != {} and key != "atlases"}
    if left_out and settings.pop("exact", False):
        settings = {"target": "no error", **settings}
    yield "  settings  " + ", ".join(f"{key} {value}" for key, value in settings.items())
    shown = _detailed(result)
    if len(shown) < len(result["images"]):
        yield f"  frames    {len(result['images']):,}, of which the worst follow; --json lists all"
    for image in (result["images"][index] for index in shown):
        kind = f"{image['width']}x{image['height']} {image['depth']}-bit {_MODES[image['channels'] - 1]}"
        error = f"{quality(image['psnr'], left_out)}, RMS {image['rms']:.2f}{perceptual_text([image])}"
        yield f"  image     {image['name']}: {kind}, {error}"
        if (worst := image.get("worst")) and worst["error"]:
            block = ", in the {side}x{side} block at {x},{y}".format(**worst["block"]) if "block" in worst else ""
            yield "            worst sample: off by {error} at {x},{y}, channel {channel}".format(**worst) + block


def _add_block(worst: dict[str, Any], blocks: Any) -> None:
    """The one that holds the worst sample, if any does."""
    across, down = worst["x"] - blocks["x"], worst["y"] - blocks["y"]
    for block in blocks[(across >= 0) & (across < blocks["side"]) & (down >= 0) & (down < blocks["side"])]:
        worst["block"] = {key: int(block[key]) for key in ("x", "y", "side")}


def _batch_info(folder: Path, files: list[Path], compute: flags.Keywords, as_json: bool) -> None:
    from .. import loading
    from ..batches.index import replay

    found, failures, left_out = [], [], dict[str, None]()
    index = replay(folder)
    entries = {folder / entry.output: entry for entry in index.by_file().values()}
    for file in files:
        try:
            own = figures(loading.load(file, **compute))
        except InputError as error:
            failures.append(str(error))
            continue
        left_out |= dict.fromkeys(own["left_out"])
        sizes = {key: own.get(key, 0) for key in ("source_bytes", "memory_bytes")} | {"disk_bytes": disk_bytes([file])}
        shown = [image for image in own["images"] if entries[file].shows(image["name"])]
        psnr = min((image["psnr"] for image in shown if image["psnr"] is not None), default=None)
        found.append({"file": str(file), "images": len(shown), "psnr": psnr, **sizes})
    summed = "images", "source_bytes", "memory_bytes", "disk_bytes"
    result: dict[str, Any] = {key: sum(own[key] for own in found) for key in summed}
    result["psnr"] = min((own["psnr"] for own in found if own["psnr"] is not None), default=None)
    result["saving"] = result["source_bytes"] / result["memory_bytes"] if result["memory_bytes"] else None
    result["left_out"] = list(left_out)
    worst = quality(result["psnr"], result["left_out"])
    lines = [f"{folder}: {result['images']} images in {len(found)} files, {worst} at worst"]
    lines += [f"  source    {loss}" for loss in left_out]
    if result["saving"]:
        source, memory = size(result["source_bytes"]), size(result["memory_bytes"])
        lines.append(f"  memory    {source} -> {memory}: {result['saving']:.2f}x")
    lines.append(f"  disk      {size(result['disk_bytes'])}")
    finish(result | {"files": found, "failures": failures, "notes": index.undone()}, lines, as_json)
    fail_with(failures)


@flags.grouped(compute=flags.compute)
def info(
    file: flags.Stored,
    *,
    original: Annotated[
        list[Path] | None, flags.path_option(metavar="INPUT", help="Measure SSIM and FLIP against it; repeatable.")
    ] = None,
    compute: flags.Keywords,
    as_json: flags.Json = False,
) -> None:
    """Check a file, and show its sizes, quality and settings."""
    from .. import loading
    from ..codecs import epz
    from ..container.chunks import SIGNATURE, part_sizes
    from ..factored import Factoring
    from ..factoring import epi
    from ..images.decoding import peek

    if (files := batch_files(file)) is not None:
        if original:
            raise OptionError(f"{file} is a batch's folder, and --original measures one file")
        _batch_info(file, files, compute, as_json)
        return
    stored = loading.load(file, **compute)
    result: dict[str, Any] = figures(stored) | {"disk_bytes": disk_bytes([file]), "disk_parts": {}, "level_ends": []}
    if not file.is_dir():
        with reading(file), open_input(file) as stream:
            if peek(stream, 0, len(SIGNATURE)) == SIGNATURE:  # and so it is no model
                result["disk_parts"], result["level_ends"] = part_sizes(stream, epi.PARTS | epz.PARTS)
    if isinstance(stored, Factoring):
        for index in _detailed(result):
            if (worst := result["images"][index]["worst"])["error"]:
                _add_block(worst, stored.transforms(image=index))
    if original:
        from .originals import add_perceptual

        add_perceptual(result, stored, original, compute["max_pixels"])
    finish(result, _lines(file, result), as_json)
