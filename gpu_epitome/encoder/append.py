"""Adds images to an existing factoring, whose own images keep their maps and their pixels."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from ..device import Device
from ..errors import InputError
from ..factoring.decode import Decoder
from ..factoring.model import Atlas, Contents
from ..images.picture import Picture
from ..options import Options


def _facts(contents: Contents) -> list[dict[str, Any]]:
    facts = contents.settings.get("atlases")
    listed = isinstance(facts, list) and len(facts) == len(contents.atlases) and all(isinstance(f, dict) for f in facts)
    return list(contents.settings["atlases"]) if listed else [{} for _ in contents.atlases]


def extensible(old: Contents) -> list[int]:
    """The atlases that `auto` can go on with. Its own never read past the page's edge, so rows can be added."""
    return [
        index
        for index, (atlas, facts) in enumerate(zip(old.atlases, _facts(old)))
        if facts.get("method") == "auto" and atlas.layout and len(atlas.pages) == 1 and not atlas.shares_pages
    ]


def named_apart(pictures: Sequence[Picture], old: Contents) -> list[Picture]:
    """Arrays have no names of their own, so they are numbered on."""
    taken, result = {image.info.name.casefold() for image in old.images}, []
    unused = (name for n in count() if (name := f"image-{n:04}") not in taken)
    for picture in pictures:
        if picture.label == picture.name and picture.name.startswith("image"):
            picture = replace(picture, name=next(unused))
        if picture.name.casefold() in taken:
            raise InputError(f"{picture.label}: the epitome already holds an image named {picture.name!r}")
        taken.add(picture.name.casefold())
        result.append(picture)
    return result


def sources_of(device: Device, old: Contents, options: Options) -> list[Picture] | None:
    """A lossless factoring gives its sources back, and hashing them again is quick and finds the most."""
    wanted = 0, options.coverage, options.kind, options.wrap, options.filter, options.mipmaps
    found = ((i.info.worst.error, i.coverage, i.info.kind, i.wrap, i.filter, i.mips is not None) for i in old.images)
    if not options.exact or options.drop_hidden or any(own != wanted for own in found):
        return None
    decoders = [Decoder(device, atlas) for atlas in old.atlases]
    return [
        Picture(
            decoders[i.atlas].pixels(device, i, (0, 0, i.info.width, i.info.height)),
            i.info.name,
            i.info.name,
            i.metadata,
        )
        for i in old.images
    ]


def _after(old: Contents, follows: int, atlas: Atlas) -> int:
    """The old atlas next to which a further reader of its map goes. Those that read one shared page stay together."""
    run = [index for index in range(len(old.atlases)) if old.map_owner(index) == follows]
    return max([index for index in run if old.atlases[index].shared == atlas.shared] or run)


def joined(old: Contents, new: Contents) -> Contents:
    """A new atlas that has grown an old one's pages, or its map, goes right after those that share them."""
    facts, atlases, owners = _facts(old) + _facts(new), [*old.atlases, *new.atlases], list[int]()
    for index, atlas in enumerate(old.atlases):
        owners.append(owners[-1] if atlas.shares_pages else index)
    ranks, grown = list(range(len(atlases))), {}
    for index, atlas in enumerate(new.atlases, len(old.atlases)):
        if (follows := facts[index].get("follows")) is None:
            owners.append(facts[index].get("extends", index))
            grown[owners[-1]] = {"pages": atlas.pages, "blocks": atlas.blocks}
            continue
        owners.append(owners[follows])
        ranks[index], atlases[index] = _after(old, follows, atlas), replace(atlas, shares_map=True)
        for n in range(len(old.atlases)):
            if old.map_owner(n) == follows:
                atlases[n] = replace(atlases[n], map=atlas.map)
    order = sorted(range(len(atlases)), key=lambda n: (owners[n], ranks[n]))
    atlases = [replace(atlases[n], **grown.get(owners[n], {}), shares_pages=owners[n] != n) for n in order]  # type: ignore[arg-type]
    places = {index: place for place, index in enumerate(order)}
    images = [
        replace(image, atlas=places[first + image.atlas])
        for first, part in ((0, old), (len(old.atlases), new))
        for image in part.images
    ]
    listed = [{key: value for key, value in facts[n].items() if key not in ("extends", "follows")} for n in order]
    return Contents(tuple(images), tuple(atlases), {**new.settings, "atlases": listed}, max(old.version, new.version))
