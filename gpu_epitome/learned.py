"""The epitome as a statistical model: the public face of the method em."""

from collections.abc import Sequence

from .basics.params import settle_params
from .device import open_device
from .errors import InputError
from .images.collect import ImageSource, collect
from .methods.em import KNOBS, PATCH, LearnedEpitome, check_sizes, learn
from .metrics.error import survey
from .options import DEFAULT_EPITOME_SIZE, Compute, Progress, no_progress, whole
from .search.group import Group, Member

__all__ = ["LearnedEpitome", "learn_epitome"]


def learn_epitome(
    inputs: ImageSource | Sequence[ImageSource],
    *,
    size: int = DEFAULT_EPITOME_SIZE,
    patch: int = PATCH,
    iterations: int = KNOBS["iterations"][0],
    seed: int = KNOBS["seed"][0],
    start: str = KNOBS["start"][0],
    least_variance: float = KNOBS["least_variance"][0],
    share: float = KNOBS["share"][0],
    backend: str = "auto",
    device: int | Sequence[int] | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    max_pixels: int | None = None,
    progress: Progress | None = None,
) -> LearnedEpitome:
    """Learn one `size` x `size` epitome of means and variances from the patches of an image or a set, by EM.

    An alpha channel is learned like any other, unless it is opaque throughout. docs/papers.md explains the options.
    """
    size, patch = whole("size", size, 8, 1024), whole("patch", patch, 2)
    check_sizes(size, patch)
    given = {"iterations": iterations, "seed": seed, "start": start, "least_variance": least_variance, "share": share}
    params = settle_params("em", KNOBS, given)
    compute, report = Compute.of(backend, device, threads, memory, max_pixels), progress or no_progress
    pictures, opened = collect(inputs, compute.max_pixels, report), open_device(compute)
    members = tuple(Member(opened.upload(picture.pixels)) for picture in pictures)
    kinds = [(one.pixels.dtype, one.pixels.shape[2] > 2, survey(opened, one.pixels).transparent) for one in members]
    for picture, kind in zip(pictures, kinds):
        if kind != kinds[0]:
            raise InputError(f"{picture.label}: its channels or depth differ from those of {pictures[0].label}")
    _, is_colour, has_alpha = kinds[0]
    group = Group(opened, members, 3 if is_colour else 1, has_alpha)
    return learn(group, size, patch, params, lambda done: report("learning", done))
