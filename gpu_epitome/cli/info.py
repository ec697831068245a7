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
    yield f"  uploaded  {size(result['uploaded_bytes'])}, with RGB texels at 4 samples"
    parts = ", ".join(f"{name} {size(count)}" for name, count in result["disk_parts"].items())
    yield f"  disk      {size(result['disk_bytes'])}" + (f": {parts}; checksums are right" if parts else "")
    pages = [f"{page['width']}x{page['height']} {_MODES[page['channels'] - 1]}" for page in result["pages"]]
    yield f"  pages     {', '.join(pages[:8])}" + f" and {len(pages) - 8} more" * (len(pages) > 8)
    settings = {key: value for key, value in result["settings"].items() if value != {} and key != "atlases"}
    yield "  settings  " + ", ".join(f"{key} {value}" for key, value in settings.items())
    for image in result["images"]:
        kind = f"{image['width']}x{image['height']} {image['depth']}-bit {_MODES[image['channels'] - 1]}"
        error = f"{quality(image['psnr'])}, RMS {image['rms']:.2f}{perceptual_text([image])}"
        yield f"  image     {image['name']}: {kind}, {error}"
        if (worst := image["worst"])["error"]:
            block = ", in the {side}x{side} block at {x},{y}".format(**worst["block"]) if "block" in worst else ""
            yield "            worst sample: off by {error} at {x},{y}, channel {channel}".format(**worst) + block


def info(
    file: flags.Factored,
    original: Annotated[
        list[Path] | None, Option(metavar="INPUT", readable=False, help="Measure SSIM and FLIP against it; repeatable.")
    ] = None,
    backend: flags.Backend = "auto",
    devices: flags.Devices = None,
    threads: flags.Threads = None,
    memory: flags.Memory = None,
    max_pixels: flags.MaxPixels = None,
    as_json: flags.Json = False,
) -> None:
    """Check a factoring, and show its sizes, quality and settings."""
    from .. import api
    from ..factoring.epi import part_sizes

    factoring = api.load(file, **flags.compute(backend, devices, threads, memory, max_pixels))
    result: dict[str, Any] = figures(factoring) | {"disk_bytes": disk_bytes([file]), "disk_parts": {}}
    if not file.is_dir():
        with reading(file), open_input(file) as stream:
            result["disk_parts"] = part_sizes(stream)
    for index, worst in enumerate(image["worst"] for image in result["images"]):
        if worst["error"]:
            x, y, side = (blocks := factoring.transforms(image=index))["x"], blocks["y"], blocks["side"]
            for block in blocks[
                (x <= worst["x"]) & (worst["x"] < x + side) & (y <= worst["y"]) & (worst["y"] < y + side)
            ]:
                worst["block"] = {key: int(block[key]) for key in ("x", "y", "side")}
    if original:
        add_perceptual(result, factoring, original, max_pixels)
    finish(result, _lines(file, result), as_json)
