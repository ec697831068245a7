"""Adds images to an existing factoring, whose own images keep their maps and their pixels."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

from ..device import Device
from ..errors import InputError
from ..factoring.decode import Decoder
from ..factoring.model import Contents
from ..images.picture import Picture
from ..options import Options


def _facts(contents: Contents) -> list[dict[str, object]]:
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


def joined(old: Contents, new: Contents) -> Contents:
    """A new atlas that has grown an old one's pages goes right after those that share them."""
    facts, owners, grown = _facts(old) + _facts(new), list[int](), {}
    for index, atlas in enumerate(old.atlases):
        owners.append(owners[-1] if atlas.shares_pages else index)
    for index, atlas in enumerate(new.atlases, len(old.atlases)):
        owner = facts[index].get("extends", index)
        assert isinstance(owner, int)
        owners.append(owner)
        grown[owner] = {"pages": atlas.pages, "blocks": atlas.blocks}
    order, everything = sorted(range(len(owners)), key=owners.__getitem__), (*old.atlases, *new.atlases)
    atlases = [replace(everything[n], **grown.get(owners[n], {}), shares_pages=owners[n] != n) for n in order]  # type: ignore[arg-type]
    places = {index: place for place, index in enumerate(order)}
    images = [
        replace(image, atlas=places[first + image.atlas])
        for first, part in ((0, old), (len(old.atlases), new))
        for image in part.images
    ]
    listed = [{key: value for key, value in facts[n].items() if key != "extends"} for n in order]
    return Contents(tuple(images), tuple(atlases), {**new.settings, "atlases": listed}, max(old.version, new.version))
