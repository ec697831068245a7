"""Notes for the user on a finished factoring."""

from collections import Counter
from collections.abc import Iterator, Sequence

from ..factoring.model import Contents
from ..images.picture import Picture
from ..images.ranges import range_notes


def remarks_by_kind(
    contents: Contents, pictures: Sequence[Picture], is_material: bool = False, on_epitome: bool = False
) -> Iterator[tuple[str, str]]:
    """Where the result is not what was asked for. Notes of one kind on one file differ in their figures alone."""
    settings, users = contents.settings, Counter(image.atlas for image in contents.images)
    seeks_epitome = on_epitome and settings.get("effort") != "instant" and settings.get("method") != "residual"
    advice = "; a direct epitome takes --direct" if settings.get("compact") else ""
    yield from (("eased target", note) for note in contents.notes)
    for picture, image in zip(pictures, contents.images):
        label, atlas = picture.label, contents.atlases[image.atlas]
        if not atlas.layout:
            how = "as it is" if atlas.blocks is None else f"as a plain {atlas.texture} texture"
            if users[image.atlas] == 1:  # twins share theirs, which is a gain
                yield f"stored {how}", f"{label}: factoring gains nothing here, so it is stored {how}"
        elif seeks_epitome and not {"extends", "follows", "sharing"} & settings["atlases"][image.atlas].keys():
            yield "alone", f"{label}: the epitome's pages are not of a kind to serve it, so it stands alone{advice}"
        if settings.get("drop_hidden") and "max_error" in settings and image.info.channels % 2 == 0:
            yield "hidden colour", f"{label}: max_error bounds the colour under alpha 0 too, so that is not dropped"
    if is_material and not settings.get("compact") and not all(atlas.shares_map for atlas in contents.atlases[1:]):
        yield "own maps", "one geometry does not serve these layers and this target, so each has a map of its own"
    yield from (("range", note) for note in range_notes(pictures, [image.info.psnr for image in contents.images]))


def remarks(contents: Contents, pictures: Sequence[Picture], is_material: bool, on_epitome: bool = False) -> list[str]:
    return list(dict.fromkeys(note for _, note in remarks_by_kind(contents, pictures, is_material, on_epitome)))
