"""Adds images to an existing factoring, whose own images keep their maps and their pixels.

The new images are factored first, with the old ones in view. A new atlas then says in its facts what it has built on:
it `extends` an old one's pages, by rows at their end, or `follows` an old one's map, by words at its end. Joining gives
the old atlases those longer pages and maps, and puts the atlases that share them side by side, as the format wants.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from ..device import Device
from ..errors import InputError
from ..factoring.decode import Decoder
from ..factoring.model import Atlas, Contents
from ..images.picture import Picture
from ..options import Options
from .mipmaps import gets_the_same_mips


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
    unused = (name for name in map("image-{:04}".format, count()) if name not in taken)
    for picture in pictures:
        if picture.label == picture.name and picture.name.startswith("image"):
            picture = replace(picture, name=next(unused))
        if picture.name.casefold() in taken:
            raise InputError(f"{picture.label}: the epitome already holds an image named {picture.name!r}")
        taken.add(picture.name.casefold())
        result.append(picture)
    return result


def sources_of(device: Device, old: Contents, options: Options) -> list[Picture] | None:
    """A lossless factoring gives its sources back, and hashing them again is quick and finds the most.

    None unless they would come out as they are, their mips included.
    """
    wanted = 0, options.coverage, options.kind, options.wrap, options.filter, options.mipmaps
    found = ((i.info.worst.error, i.coverage, i.info.kind, i.wrap, i.filter, i.mips is not None) for i in old.images)
    if not options.exact or options.drop_hidden or any(own != wanted for own in found):
        return None
    decoders, pictures = [Decoder(device, atlas) for atlas in old.atlases], []
    for image in old.images:
        info = image.info
        pixels = decoders[image.atlas].pixels(device, image, (0, 0, info.width, info.height))
        pictures.append(Picture(pixels, info.name, info.name, image.metadata))
        if options.mipmaps and not gets_the_same_mips(image, pictures[-1], options):
            return None
    return pictures


def _page_owners(old: Contents, new: Contents) -> tuple[list[int], dict[int, Atlas]]:
    """For each atlas, old and then new, the first that has its pages; and for an old one, the new one that grew them.

    Images of different kinds are factored apart, so two may have grown the same pages. The later keeps its own.
    """
    owners, growers = list[int](), dict[int, Atlas]()
    for index, atlas in enumerate(old.atlases):
        owners.append(owners[-1] if atlas.shares_pages else index)
    for index, (atlas, facts) in enumerate(zip(new.atlases, _facts(new)), len(old.atlases)):
        owner = owners[facts["follows"]] if "follows" in facts else facts.get("extends", index)
        if "extends" in facts and not np.array_equal(atlas.pages, old.atlases[owner].pages):
            first_grower = growers.setdefault(owner, atlas)
            owner = owner if first_grower is atlas else index
        owners.append(owner)
    return owners, growers


def _after(old: Contents, run: Sequence[int], atlas: Atlas) -> int:
    """The atlas of a run with one map, next to which a further reader goes. Readers of a shared page stay together."""
    return max([index for index in run if old.atlases[index].shared == atlas.shared] or run)


def joined(old: Contents, new: Contents) -> Contents:
    """A new atlas that has grown an old one's pages, or its map, goes right after those that share them."""
    facts, atlases = _facts(old) + _facts(new), [*old.atlases, *new.atlases]
    ranks = list(range(len(atlases)))
    for index, atlas in enumerate(new.atlases, len(old.atlases)):
        if "follows" in facts[index]:
            run = [n for n in range(len(old.atlases)) if old.map_owner(n) == facts[index]["follows"]]
            ranks[index], atlases[index] = _after(old, run, atlas), replace(atlas, shares_map=True)
            for n in run:
                atlases[n] = replace(atlases[n], map=atlas.map, map_side=atlas.map_side)
    owners, growers = _page_owners(old, new)
    for index, owner in enumerate(owners):
        holder = growers.get(owner, atlases[owner])
        atlases[index] = replace(atlases[index], pages=holder.pages, blocks=holder.blocks, shares_pages=owner != index)
    order = sorted(range(len(atlases)), key=lambda n: (owners[n], ranks[n]))
    places = {index: place for place, index in enumerate(order)}
    images = [
        replace(image, atlas=places[first + image.atlas])
        for first, part in ((0, old), (len(old.atlases), new))
        for image in part.images
    ]
    listed = [{key: value for key, value in facts[n].items() if key not in ("extends", "follows")} for n in order]
    how_read = {key: old.settings[key] for key in ("every", "max_side") if key in old.settings}  # to find originals by
    settings, version = {**how_read, **new.settings, "atlases": listed}, max(old.version, new.version)
    return Contents(tuple(images), tuple(atlases[n] for n in order), settings, version)
