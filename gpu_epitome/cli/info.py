"""`info`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..files import open_input, reading
from . import flags
from .output import finish, size
from .summary import add_perceptual, disk_bytes, figures, headline, perceptual_text, quality

_MODES = ("grey", "grey and alpha", "RGB", "RGBA")


def _lines(file: Path, result: dict[str, Any]) -> Iterator[str]:
    yield from headline(file, result)
    parts = ", ".join(f"{name} {size(count)}" for name, count in result["disk_parts"].items())
    yield f"  disk      {size(result['disk_bytes'])}" + (f": {parts}; checksums are right" if parts else "")
    if "pages" in result:
        yield f"  uploaded  {size(result['uploaded_bytes'])}, with raw RGB texels at 4 samples"
        pages = [
            f"{p['width']}x{p['height']} {_MODES[p['channels'] - 1] if p['texture'] == 'raw' else p['texture']}"
            for p in result["pages"]
        ]
        yield f"  pages     {', '.join(pages[:8])}" + f" and {len(pages) - 8} more" * (len(pages) > 8)
    for number, end in enumerate(result["level_ends"] if len(result["level_ends"]) > 1 else ()):
        level = result["levels"][number] if "levels" in result else None
        held = f": {quality(level['psnr'])}, {size(level['memory_bytes'])} of memory" if level else ""
        yield f"  level {number:<3} the first {end:,} bytes{held}"
    settings = {key: value for key, value in result["settings"].items() if value != {} and key != "atlases"}
    yield "  settings  " + ", ".join(f"{key} {value}" for key, value in settings.items())
    for image in result["images"]:
        kind = f"{image['width']}x{image['height']} {image['depth']}-bit {_MODES[image['channels'] - 1]}"
        error = f"{quality(image['psnr'])}, RMS {image['rms']:.2f}{perceptual_text([image])}"
        yield f"  image     {image['name']}: {kind}, {error}"
        if (worst := image.get("worst")) and worst["error"]:
            block = ", in the {side}x{side} block at {x},{y}".format(**worst["block"]) if "block" in worst else ""
            yield "            worst sample: off by {error} at {x},{y}, channel {channel}".format(**worst) + block


@flags.grouped(compute=flags.compute)
def info(
    file: flags.Stored,
    *,
    original: Annotated[
        list[Path] | None, Option(metavar="INPUT", readable=False, help="Measure SSIM and FLIP against it; repeatable.")
    ] = None,
    compute: flags.Keywords,
    as_json: flags.Json = False,
) -> None:
    """Check a file, and show its sizes, quality and settings."""
    from .. import api
    from ..codecs import epz
    from ..container.chunks import part_sizes
    from ..factoring import epi

    stored = api.load(file, **compute)
    result: dict[str, Any] = figures(stored) | {"disk_bytes": disk_bytes([file]), "disk_parts": {}, "level_ends": []}
    if not file.is_dir():
        with reading(file), open_input(file) as stream:
            result["disk_parts"], result["level_ends"] = part_sizes(stream, epi.PARTS | epz.PARTS)
    for index, image in enumerate(result["images"]):
        if isinstance(stored, api.Factoring) and (worst := image["worst"])["error"]:
            x, y, side = (blocks := stored.transforms(image=index))["x"], blocks["y"], blocks["side"]
            for block in blocks[
                (x <= worst["x"]) & (worst["x"] < x + side) & (y <= worst["y"]) & (worst["y"] < y + side)
            ]:
                worst["block"] = {key: int(block[key]) for key in ("x", "y", "side")}
    if original:
        add_perceptual(result, stored, original, compute["max_pixels"])
    finish(result, _lines(file, result), as_json)
