"""`demo`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from ..basics.files import Outputs, refuse_overwriting
from . import flags
from .output import finish, progress_bar, size
from .summary import figures, headline, ran, ran_line
from .view import NoOpen, check_page_place, open_browser

if TYPE_CHECKING:
    import numpy as np

VIEWS, VIEW_SIZE = 8, (384, 256)
_PHOTOGRAPH = Path(__file__).with_name("coffee.jpg")  # by Rachel Michetti, CC0; from scikit-image's samples


def _views(photograph: Path) -> list["np.ndarray"]:
    """What a hand-held camera would see of it: each view is shifted, turned, zoomed and exposed a little otherwise."""
    import numpy as np
    from PIL import Image

    scene, views = Image.open(photograph).convert("RGB"), []
    for angle in np.arange(VIEWS) * (2 * np.pi / VIEWS):
        sine, cosine = np.sin(angle), np.cos(angle)
        turn, zoom, exposure = 0.05 * sine, 1 + 0.04 * cosine, 1 - 0.1 * sine**2
        matrix = zoom * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        corner = np.divide(scene.size, 2) + np.array([40 * cosine, 20 * sine]) - matrix @ VIEW_SIZE / 2
        to_scene = np.column_stack([matrix, corner]).ravel().tolist()
        view = scene.transform(VIEW_SIZE, Image.Transform.AFFINE, to_scene, Image.Resampling.BICUBIC)
        views.append(np.rint(exposure * np.asarray(view)).astype(np.uint8))
    return views


@flags.grouped(compute=flags.compute)
def demo(
    *,
    output: Annotated[Path, flags.output_option(metavar="PAGE.html", help="The page to write.")] = Path(
        "gpu-epitome-demo.html"
    ),
    overwrite: flags.Overwrite = False,
    no_open: NoOpen = False,
    compute: flags.Keywords,
    as_json: flags.Json = False,
) -> None:
    """Factor some views of a photograph, and open the result in the viewer."""
    from .. import api
    from ..images.picture import Picture
    from ..render.viewer.page import viewer_page

    start = time.perf_counter()
    refuse_overwriting(output, [_PHOTOGRAPH])
    check_page_place(output, overwrite)
    views, title = _views(_PHOTOGRAPH), f"{VIEWS} views made from {_PHOTOGRAPH.name}"
    with progress_bar() as progress:
        factoring = api.factor(views, effort="fast", mipmaps=True, progress=progress, **compute)
    originals = [Picture(view, name=image.name) for view, image in zip(views, factoring.images)]
    page = viewer_page(title, factoring._levels, originals)
    with Outputs() as outputs:
        outputs.write(output, page)
    result = figures(factoring) | ran(factoring, time.perf_counter() - start) | {"output": str(output)}
    viewer = f"  viewer    {output} ({size(len(page))})"
    finish(result, [*headline(Path(title), result), ran_line(result), viewer], as_json)
    if not no_open:
        open_browser(output.resolve().as_uri())
