"""The epitome as a statistical model: the public face of the method em."""

from collections.abc import Sequence

from .basics.params import settle_params
from .device import open_device
from .errors import InputError
from .images.collect import Source, collect
from .methods.em import KNOBS, PATCH, LearnedEpitome, check_sizes, learn
from .metrics.error import survey
from .options import DEFAULT_EPITOME_SIZE, Compute, Progress, whole
from .search.group import Group, Member

__all__ = ["LearnedEpitome", "learn_epitome"]


def learn_epitome(
    inputs: Source | Sequence[Source],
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
    compute, report = Compute.of(backend, device, threads, memory, max_pixels), progress or (lambda *_: None)
    pictures, opened = collect(inputs, compute.max_pixels, report), open_device(compute)
    members = tuple(Member(opened.upload(picture.pixels)) for picture in pictures)
    kinds = [(m.pixels.dtype, 3 if m.pixels.shape[2] > 2 else 1, survey(opened, m.pixels).transparent) for m in members]
    for picture, kind in zip(pictures, kinds):
        if kind != kinds[0]:
            raise InputError(f"{picture.label}: its channels or depth differ from those of {pictures[0].label}")
    _, colours, alpha = kinds[0]
    return learn(Group(opened, members, colours, alpha), size, patch, params, lambda done: report("learning", done))
