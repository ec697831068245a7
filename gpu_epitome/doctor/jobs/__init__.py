"""Small jobs that between them run every kernel. Each module here lists its own in `JOBS`."""

from collections.abc import Callable
from importlib import import_module
from pkgutil import iter_modules

from ...device import Device

Job = Callable[[Device], tuple[bool, str]]  # whether the answer was right, and a word on its speed


def all_jobs() -> dict[str, Job]:
    modules = (import_module(f".{module.name}", __name__) for module in iter_modules(__path__))
    return {name: job for module in modules for name, job in module.JOBS.items()}
