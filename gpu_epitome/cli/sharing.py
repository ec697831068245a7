"""How much of a factoring is drawn from its epitome, and what that saved, as data and as lines."""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..factoring.model import Contents


def _recorded(contents: "Contents", atlas: int) -> dict[str, Any] | None:
    """What the encoder measured of an atlas's sharing. A file's settings may hold anything."""
    try:
        facts = contents.settings["atlases"][atlas]["sharing"]
        return {"gain": float(facts["gain"]), "saved_bytes": int(facts["saved"]), "measured": True}
    except (LookupError, TypeError, ValueError, OverflowError):
        return None


def sharing_figures(contents: "Contents") -> dict[str, Any]:
    from ..factoring.costs import Costs

    readers, pages, costs = Counter(image.atlas for image in contents.images), [], Costs(contents)
    numbers: dict[object, int] = {}  # images that were added later have an atlas of their own, on the same page
    for index, atlas in enumerate(contents.atlases):
        if (recorded := _recorded(contents, index)) or atlas.shared:
            height, width = (atlas.shared.height, atlas.shared.width) if atlas.shared else atlas.pages[0].shape[:2]
            number = numbers.setdefault((id(atlas.map), atlas.shared), len(numbers))
            facts = {"number": number, "width": width, "height": height, "images": readers[index]}
            pages.append(facts | (recorded or {}))
    maps = {(image.atlas, image.start, image.compact) for image in contents.images}
    pixels = sum(image.info.width * image.info.height for image in contents.images)
    return {
        "pages": pages,
        "twins": len(contents.images) - len(maps),
        "from_epitome": sum(map(costs.pixels_from_entries, contents.images)) / pixels,
        "saved_bytes": sum(page.get("saved_bytes", 0) for page in pages),
    }


def _epitome_line(result: dict[str, Any]) -> str:
    sharing, settings = result["sharing"], result["settings"]
    if not sharing["from_epitome"]:
        was_sought = settings.get("effort") != "instant" and settings.get("method") != "residual"
        is_simple = was_sought and not any(map(settings.get, ("material", "progressive", "bpp", "tolerance")))
        return "none: too little repeats" if is_simple else "none was sought"
    line = f"draws {sharing['from_epitome']:.0%} of the pixels"
    if sharing["saved_bytes"] > 0:
        line += f", in {1 + sharing['saved_bytes'] / result['memory_bytes']:.2f}x less memory than without it"
    return line


def sharing_lines(result: dict[str, Any]) -> Iterator[str]:
    if result["settings"].get("compact") and (result["residual_bytes"] or result["sharing"]["from_epitome"]):
        yield f"  epitome   {_epitome_line(result)}"
    readers = Counter[tuple[int, int, int]]()
    for page in result["sharing"]["pages"]:
        readers[page["number"], page["width"], page["height"]] += page["images"]
    shared = {page: count for page, count in readers.items() if count > 1}
    if len(shared) == 1:
        _, width, height = next(iter(shared))
        yield f"  sharing   {sum(shared.values())} images read a shared page of {width}x{height}"
    elif shared:
        yield f"  sharing   {sum(shared.values())} images read {len(shared)} shared pages"
    if twins := result["sharing"]["twins"]:
        yield f"  sharing   {twins} exact {'copy takes' if twins == 1 else 'copies take'} no memory"
