"""Adds each image's stored mips to its map and, for a cut-out, the curves that keep its coverage.

The first few mips are not stored: a decoder averages them from the image's own pixels. Averaging thins a cut-out, so
for each of those an alpha curve is found under which as many pixels pass the cutoff as in the image. The rest are a
chain of plain texels at the end of the map.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..device import Device
from ..factoring.compact import MAPPED_MIPS, Compact
from ..factoring.decode import Decoder
from ..factoring.mips import Cutout, build_chain, chain_words, last_mip, mip_size
from ..factoring.model import Atlas, Placed
from ..images.picture import Picture
from ..images.resize import nearest
from ..options import Options
from ..search.group import UNSEEN, Group


def chain_bytes(groups: Sequence[Group]) -> int:
    """What they will take, before the atlas is known."""
    members = [member for group in groups for member in group.members]
    return 4 * sum(chain_words(*m.size, m.pixels.nbytes // m.area, MAPPED_MIPS) for m in members) + 8


def _cutout(picture: Picture, options: Options) -> Cutout | None:
    if options.alpha_cutoff is None or not options.coverage or picture.pixels.shape[2] % 2:
        return None
    alpha = picture.pixels[..., -1]
    cutoff = math.ceil(options.alpha_cutoff * np.iinfo(alpha.dtype).max)
    return Cutout(cutoff, float((alpha >= cutoff).mean()))


def gets_the_same_mips(image: Placed, picture: Picture, options: Options) -> bool:
    """Whether these options would filter the picture as the image's own mips were filtered."""
    cutout = _cutout(picture, options)
    return image.compact is not None and image.compact.alpha_curve[:1] == ((cutout.cutoff,) if cutout else ())


def _seen(alpha: np.ndarray, picture: Picture) -> np.ndarray:
    """Of the picture or a mip of it, the texels that were not left free."""
    if picture.ignored is None:
        return alpha
    seen = alpha[nearest(picture.ignored, (alpha.shape[1], alpha.shape[0])) != UNSEEN]
    return seen if seen.size else alpha


def _with_alpha_curve(device: Device, decoder: Decoder, image: Placed, picture: Picture, cutoff: int) -> Placed:
    cutout = Cutout(cutoff, float((_seen(picture.pixels[..., -1], picture) >= cutoff).mean()))
    size, pivots = picture.size, [cutoff] * MAPPED_MIPS
    for mip in range(1, min(MAPPED_MIPS, last_mip(*size)) + 1):
        alpha = decoder.pixels(device, image, (0, 0, *mip_size(*size, mip)), mip)[..., -1]
        pivots[mip - 1] = cutout.pivot(_seen(alpha, picture))
    assert image.compact
    return replace(image, compact=replace(image.compact, alpha_curve=(cutoff, *pivots)))


def with_mips(
    device: Device,
    atlases: Sequence[Atlas],
    images: Sequence[Placed],
    pictures: Sequence[Picture],
    options: Sequence[Options],
) -> tuple[list[Atlas], list[Placed]]:
    owners: list[int] = []  # of each atlas's map
    for index, atlas in enumerate(atlases):
        owners.append(owners[-1] if atlas.shares_map else index)
    parts, sizes = {n: [atlases[n].map] for n in owners}, {n: len(atlases[n].map) for n in owners}
    placed, decoders, starts = list[Placed](), {}, {}
    for image, picture, own in zip(images, pictures, options):
        if not own.mipmaps:  # labels have none
            placed.append(image)
            continue
        owner, cutout = owners[image.atlas], _cutout(picture, own)
        image = replace(image, compact=image.compact or Compact())  # without one, mips are version 1's
        chain = build_chain(picture.pixels, MAPPED_MIPS, image.coverage, own.kind == "color", cutout)
        key = owner, chain.tobytes()  # twins have one chain
        if key not in starts:
            starts[key] = sizes[owner]
            parts[owner].append(chain)
            sizes[owner] += len(chain)
        image = replace(image, mips=starts[key])
        if cutout:
            if image.atlas not in decoders:
                decoders[image.atlas] = Decoder(device, atlases[image.atlas])
            image = _with_alpha_curve(device, decoders[image.atlas], image, picture, cutout.cutoff)
        placed.append(image)
    return [replace(atlas, map=np.concatenate(parts[owner])) for atlas, owner in zip(atlases, owners)], placed
