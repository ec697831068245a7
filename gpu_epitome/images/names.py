"""What the images of a file are called, the order of those names, and which names of two sets belong together."""

import os
from collections import Counter
from collections.abc import Sequence
from itertools import permutations

from ..basics.files import is_safe_name

_FRAME_DIGITS = 4  # at least, in a frame's number


def frame_names(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem}-{index:0{_FRAME_DIGITS}}" for index in range(count)]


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


def in_order(name: str) -> tuple[str, int, str]:
    """A key that sorts by name, except that frame 10000 comes after frame 9999."""
    stem, dash, number = name.rpartition("-")
    if dash and len(number) > _FRAME_DIGITS and number.isdecimal():
        last_padded = "9" * _FRAME_DIGITS
        return f"{stem}-{last_padded}", len(number), number
    return name, 0, ""


def _without_common_start(names: Sequence[str]) -> list[str]:
    start = len(os.path.commonprefix(names))  # noqa: RUF071
    return [name[start:] for name in names]


def _without_common_end(names: Sequence[str]) -> list[str]:
    return [name[::-1] for name in _without_common_start([name[::-1] for name in names])]


def partners(names: Sequence[str], others: Sequence[str]) -> list[int]:
    """For each name the index of the other that is like it, as `v1_mask` is like `v1`; or else the others in order.

    The two need not sort alike: `v10_mask` comes before `v1_mask`, but `v1.png` before `v10.png`.
    """
    for first, second in permutations([_without_common_start, _without_common_end]):
        wanted, found = second(first(names)), second(first(others))
        if sorted(wanted) == sorted(found):
            indices = {part: index for index, part in enumerate(found)}
            return [indices[part] for part in wanted]
    return list(range(len(others)))
