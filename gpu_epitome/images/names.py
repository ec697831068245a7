"""What the images of a file are called."""

import os
from collections import Counter

from ..basics.files import is_safe_name


def frame_names(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}-{index:04}" for index in range(count)]


def names_for(full_names: list[str], frames: list[int]) -> list[list[str]]:
    """Each input's names: without the extension, unless two would then clash, even on a disk that ignores case."""
    short = [frame_names(os.path.splitext(name)[0], count) for name, count in zip(full_names, frames)]
    uses = Counter(name.casefold() for names in short for name in names)
    taken, result = set[str](), []
    for names, full, count in zip(short, full_names, frames):
        if any(uses[name.casefold()] > 1 or not is_safe_name(name) for name in names):
            names = frame_names(full, count)
        twin = 1
        while any(name.casefold() in taken for name in names):
            twin += 1
            names = frame_names(f"{full}~{twin}", count)
        taken.update(name.casefold() for name in names)
        result.append(names)
    return result
