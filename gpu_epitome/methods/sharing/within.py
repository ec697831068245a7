"""A shared page for one image, whose parts are taken as so many views: a facade's windows, or a floor's tiles."""

from dataclasses import replace

import numpy as np

from ...options import Options
from ...progress import Report, silent
from ...search.group import Group, Member
from . import balance, tuning
from .keys import KeySearch
from .new_page import read_by
from .page import Page
from .readers import Sharing
from .views import AFFINE_TERMS, BLOCK


def within_image(group: Group, options: Options, budget: float | None, report: Report) -> Sharing | None:
    """None if no part gains by another."""
    (member,), device, side = group.members, group.device, tuning.PART_SIDE
    if not 2 * side**2 < member.area <= tuning.MOST_AREA_IN_PARTS:
        return None
    pixels, (width, height) = device.download(member.pixels), member.size
    corners = [(x, y) for y in range(0, height, side) for x in range(0, width, side)]
    parts = replace(group, members=tuple(Member(device.upload(pixels[y : y + side, x : x + side])) for x, y in corners))
    knee = balance.usual_knee(group, options, budget)
    search = KeySearch(parts, knee)
    search.run(1, silent)
    if not search.gainers():
        return None
    page = Page(parts, search.settled(range(len(corners))))
    grid = np.empty((AFFINE_TERMS, -(-height // BLOCK), -(-width // BLOCK)), np.float32)
    for (x, y), affines in zip(corners, page.affines.values()):
        affines[4:] -= affines[[0, 2]] * x + affines[[1, 3]] * y
        grid[:, y // BLOCK : (y + side) // BLOCK, x // BLOCK : (x + side) // BLOCK] = affines
    return read_by(group, page, {0: grid}, knee, options, budget, report)
