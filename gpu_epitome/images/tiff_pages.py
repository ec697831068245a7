"""Which directories of a TIFF file are its images. Camera RAW files are TIFF too, and begin with a preview."""

from collections.abc import Iterator
from typing import Any

from ..basics.limits import MAX_FRAMES
from ..errors import InputError
from .decoding import overlooked_damage
from .foreign import camera_raw

_MAKE, _DNG_VERSION = 271, 50706
_SENSOR_PHOTOMETRICS = (32803, 34892)  # a colour filter array, and linear raw
_SENSOR_TAGS = (33421, 33422, 33424, 34310, 50740, 65024)  # the mosaic's size and pattern; Kodak's, Leaf's and Sony's
_SENSOR_COMPRESSIONS = (262, 32767, 32769, 32770, 32772, 34713, 65000, 65535)  # makers' own
_FAMILIES = {
    "canon": "Canon CR2",
    "epson": "Epson ERF",
    "hasselblad": "Hasselblad 3FR",
    "kodak": "Kodak DCR or KDC",
    "leaf": "Leaf MOS",
    "mamiya": "Mamiya MEF",
    "nikon": "Nikon NEF",
    "pentax": "Pentax PEF",
    "phase one": "Phase One IIQ",
    "ricoh": "Pentax PEF",
    "samsung": "Samsung SRW",
    "sony": "Sony ARW",
}
_MOST_DIRECTORIES = 16 * MAX_FRAMES  # with every frame's previews


def _family(first: Any) -> str | None:
    if _DNG_VERSION in first.tags:
        return "DNG"
    make = str(first.tags.valueof(_MAKE, "")).lower()
    return next((family for maker, family in _FAMILIES.items() if maker in make), None)


def _is_of_a_sensor(page: Any, family: str | None) -> bool:
    if page.photometric in _SENSOR_PHOTOMETRICS or family == "DNG":
        return True
    # Other programs use these private numbers too, so they count only from a camera's maker.
    return bool(family) and (page.compression in _SENSOR_COMPRESSIONS or any(tag in page.tags for tag in _SENSOR_TAGS))


def _area(page: Any) -> int:
    return int(page.imagewidth * page.imagelength)


def _below(page: Any) -> list[Any]:
    """Editors copy the pointers to sub-directories without what they point to, and that leaves the page sound."""
    with overlooked_damage():
        return list(page.pages or ())
    return []


def _directories(tiff: Any) -> Iterator[tuple[Any, bool]]:
    """Each page and then those below it, and whether it is a preview: marked as one, or smaller than its page."""
    seen: set[int] = set()
    for top in tiff.pages:
        waiting = [top]
        while waiting:
            page = waiting.pop()
            if page is not top and page.offset in seen:
                continue
            seen.add(page.offset)
            if len(seen) > _MOST_DIRECTORIES:
                raise InputError(f"it passes the limit of {MAX_FRAMES:,} images and frames")
            is_smaller = _area(page) < _area(top) or not _area(page)
            yield page, page.is_reduced or (page is not top and is_smaller)
            waiting += _below(page)[::-1]


def image_pages(tiff: Any) -> tuple[list[Any], list[str]]:
    """The pages that are neither previews nor masks, and notes on what is left out."""
    first = tiff.pages.first
    family, pages, losses = _family(first), list[tuple[Any, bool]](), []
    for page, is_preview in _directories(tiff):
        if _is_of_a_sensor(page, family):
            raise camera_raw(family or "a sensor's samples in TIFF")
        if pages and page.is_mask:
            losses = ["its transparency mask is left out"]
        else:
            pages.append((page, is_preview))
    largest = max((_area(page) for page, is_preview in pages if not is_preview), default=None)
    if largest is not None:  # a page that is larger than every full one is no preview of them
        return [page for page, is_preview in pages if not is_preview or _area(page) > largest], losses
    if _MAKE in first.tags:  # the sensor's samples are in a place of the maker's own
        raise camera_raw(family or "only its preview is in TIFF")
    losses.append("it holds only reduced copies of an image, and the largest is read")
    return [max((page for page, _ in pages), key=_area)], losses
