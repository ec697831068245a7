"""Notes for the user on a finished factoring."""

from collections import Counter
from collections.abc import Sequence

from ..factoring.model import Contents
from ..images.picture import Picture
from ..images.ranges import range_notes


def remarks(contents: Contents, pictures: Sequence[Picture], is_material: bool, on_epitome: bool = False) -> list[str]:
    """Where the result is not the factoring that was asked for."""
    found, advice = (
        list(contents.notes),
        "; a direct epitome takes --direct" if contents.settings.get("compact") else "",
    )
    users = Counter(image.atlas for image in contents.images)
    for picture, image in zip(pictures, contents.images):
        if not (atlas := contents.atlases[image.atlas]).layout:
            how = "as it is" if atlas.blocks is None else f"as a plain {atlas.texture} texture"
            if users[image.atlas] == 1:  # twins share theirs, which is a gain
                found.append(f"{picture.label}: factoring gains nothing here, so it is stored {how}")
        elif (
            on_epitome
            and contents.settings.get("effort") != "instant"
            and contents.settings.get("method") != "residual"
            and not {"extends", "follows", "sharing"} & contents.settings["atlases"][image.atlas].keys()
        ):
            found.append(
                f"{picture.label}: the epitome's pages are not of a kind to serve it, so it stands alone{advice}"
            )
        if contents.settings.get("drop_hidden") and "max_error" in contents.settings and image.info.channels % 2 == 0:
            found.append(f"{picture.label}: max_error bounds the colour under alpha 0 too, so that is not dropped")
    if (
        is_material
        and not contents.settings.get("compact")
        and not all(atlas.shares_map for atlas in contents.atlases[1:])
    ):
        found.append("one geometry does not serve these layers and this target, so each has a map of its own")
    return list(dict.fromkeys(found)) + range_notes(pictures, [image.info.psnr for image in contents.images])
