"""What a factoring's images gained by sharing, as data and as lines."""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..factoring.model import Contents


def _recorded(contents: "Contents", atlas: int) -> dict[str, Any] | None:
    """What the encoder noted of an atlas's sharing. A file's settings may hold anything."""
    try:
        facts = contents.settings["atlases"][atlas]["sharing"]
        return {"gain": float(facts["gain"]), "measured": bool(facts["measured"])}
    except (LookupError, TypeError, ValueError, OverflowError):
        return None


def sharing_figures(contents: "Contents") -> dict[str, Any]:
    readers, pages = Counter(image.atlas for image in contents.images), []
    for index, atlas in enumerate(contents.atlases):
        if (recorded := _recorded(contents, index)) or atlas.shared:
            width, height = (atlas.shared.width, atlas.shared.height) if atlas.shared else atlas.pages.shape[2:0:-1]
            pages.append({"width": width, "height": height, "images": readers[index]} | (recorded or {}))
    maps = {(image.atlas, image.start, image.compact) for image in contents.images}
    return {"pages": pages, "twins": len(contents.images) - len(maps)}


def _page_line(page: dict[str, Any]) -> str:
    readers = "1 image reads" if page["images"] == 1 else f"{page['images']} images read"
    line = f"{readers} a shared page of {page['width']}x{page['height']}"
    if "gain" not in page:
        return line
    gain = f"{page['gain']:.2f}x" if page["measured"] else f"an estimated {page['gain']:.1f}x"
    return f"{line}, in {gain} less memory than without"


def sharing_lines(result: dict[str, Any]) -> Iterator[str]:
    sharing, settings = result["sharing"], result["settings"]
    lines = list(map(_page_line, sharing["pages"]))
    if twins := sharing["twins"]:
        lines.append(f"{twins} exact {'copy takes' if twins == 1 else 'copies take'} no memory")
    was_tried = settings.get("compact") and not any(map(settings.get, ("material", "progressive", "exact")))
    if not lines and was_tried and settings.get("effort") != "instant" and len(result["images"]) > 1:
        lines.append("none: these images gain nothing from a shared page")
    yield from (f"  sharing   {line}" for line in lines)
