"""Small jobs that between them run every kernel, and whose answers are known by construction.

Each gives whether it was right, and a word on its speed or its saving. They are small, since the tests run them on
drivers that are a hundred times slower than a GPU.
"""

from collections.abc import Callable

from ...device import Device
from . import codecs, engine, factorings


def all_jobs() -> dict[str, Callable[[Device], tuple[bool, str]]]:
    return {**engine.JOBS, **factorings.JOBS, **codecs.JOBS}
