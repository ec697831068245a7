"""`demo`."""

import time
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Option

from ..errors import EpitomeError
from ..files import Outputs, refuse_overwriting
from ..limits import MAX_PIXELS
from . import flags
from .output import finish, progress_bar, size
from .summary import figures, headline
from .view import NoOpen, check_page_place, open_browser


def _photograph() -> Path:
    """A CC0 brick wall in scikit-image's own folder. Its loader is left alone, since that can download."""
    package = find_spec("skimage")
    if package and package.origin and (path := Path(package.origin).parent / "data" / "brick.png").is_file():
        return path
    raise EpitomeError("the demo's photograph comes with the extra gpu-epitome[demo]; install that")


@flags.grouped(compute=flags.compute)
def demo(
    *,
    output: Annotated[
        Path, Option("--output", "-o", metavar="PAGE.html", readable=False, help="The page to write.")
    ] = Path("gpu-epitome-demo.html"),
    overwrite: flags.Overwrite = False,
    no_open: NoOpen = False,
    compute: flags.Keywords,
    as_json: flags.Json = False,
) -> None:
    """Factor a photograph, and open the result in the viewer."""
    from .. import api
    from ..images.collect import collect
    from ..render.viewer.page import viewer_page

    start, photograph = time.perf_counter(), _photograph()
    refuse_overwriting(output, [photograph])
    check_page_place(output, overwrite)
    with progress_bar() as progress:
        factoring = api.factor(photograph, psnr=36, progressive=[30, 33], mipmaps=True, progress=progress, **compute)
    page = viewer_page(photograph.name, factoring._levels, collect(photograph, MAX_PIXELS))
    with Outputs() as outputs:
        outputs.write(output, page)
    device, seconds = factoring._device, time.perf_counter() - start
    result = figures(factoring) | {"output": str(output), "seconds": seconds}
    result |= {"backend": device.backend, "device": device.name}
    lines = [
        *headline(Path(photograph.name), result),
        f"  ran       {seconds:.1f} s on {device.backend} ({device.name})",
        f"  viewer    {output} ({size(len(page))})",
    ]
    finish(result, lines, as_json)
    if not no_open:
        open_browser(output.resolve().as_uri())
