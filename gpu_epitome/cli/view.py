"""`view`."""

import re
import sys
import threading
import webbrowser
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Option

from ..basics.files import Outputs, check_writable, refuse_overwriting, refuse_replacing
from ..basics.limits import MAX_PIXELS
from ..errors import OptionError
from . import flags
from .output import complain, finish
from .summary import disk_bytes, disk_line, figures, headline, whole_setting

_PAGE_HEAD = re.compile(rb"<!doctype html>.*default-src 'none'.*<title>gpu-epitome</title>", re.DOTALL)
NoOpen = Annotated[bool, Option("--no-open", help="Do not open a browser.")]


def open_browser(url: str) -> None:
    if not webbrowser.open(url):
        complain("note", f"no browser was found; open {url} in one")


def check_page_place(path: Path, overwrite: bool) -> None:
    check_writable(path)
    if not overwrite:
        refuse_replacing(path, lambda file: bool(_PAGE_HEAD.match(file.read(1024))), "a saved viewer")


def view(
    file: flags.Factored,
    more: Annotated[list[Path] | None, flags.path_argument(metavar="INPUT", hidden=True)] = None,
    original: Annotated[
        list[Path] | None, flags.path_option(metavar="INPUT...", help="The source images, to compare with.")
    ] = None,
    save: Annotated[
        Path | None, flags.path_option(metavar="PAGE.html", help="Write one self-contained page, and exit.")
    ] = None,
    overwrite: flags.Overwrite = False,
    no_open: NoOpen = False,
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="The port on 127.0.0.1; 0 is any free one.")] = 0,
    level: flags.Level = None,
    max_pixels: flags.MaxPixels = None,
    as_json: flags.Json = False,
) -> None:
    """Look at a factoring in the browser, drawn in real time from its pages and map."""
    from .. import loading
    from ..images.folders import image_files
    from ..render.viewer.originals import paired_originals
    from ..render.viewer.page import viewer_page
    from ..render.viewer.server import PageServer

    if more and not original:  # an option takes one value, so the rest of `--original A B` arrive as arguments
        raise OptionError(f"view takes one factoring; if {more[0]} is its source, put --original before it")
    sources = [*(original or ()), *(more or ())]
    if save:
        exported = list(file.iterdir()) if file.is_dir() else []
        refuse_overwriting(save, [file, *exported, *(one for path in sources for one in image_files(path))])
        check_page_place(save, overwrite)
    factoring = loading.load_factoring(file, level=level, max_pixels=max_pixels)
    originals, notes = paired_originals(
        sources,
        factoring.images,
        lambda index: factoring.reconstruct(image=index),
        max_pixels or MAX_PIXELS,
        whole_setting(factoring.settings, "every"),
        whole_setting(factoring.settings, "max_side"),
    )
    page, result = viewer_page(file.resolve().name, factoring._levels, originals), figures(factoring) | {"notes": notes}
    if save:
        with Outputs() as outputs:
            outputs.write(save, page)
        result |= {"output": str(save), "disk_bytes_in": disk_bytes([file]), "disk_bytes_out": len(page)}
        finish(result, [*headline(save, result), disk_line(result)], as_json)
        return
    with PageServer(page, port) as server, suppress(KeyboardInterrupt):
        lines = [*headline(file, result), f"  viewer    {server.url} (Ctrl-C stops it)"]
        finish(result | {"url": server.url}, lines, as_json)
        sys.stdout.flush()
        if not no_open:  # some browsers' commands return only once they are closed
            threading.Thread(target=open_browser, args=[server.url], daemon=True).start()
        server.serve_forever()
