"""Factor what repeats in images into a small epitome and a transform map, and rebuild any pixel from them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import DeviceError, EpitomeError, InputError, OptionError, OutputError, TargetError

if TYPE_CHECKING:
    from .api import compress, factor, load, match_blocks
    from .batches.run import BatchResult, batch
    from .compressed import Compressed
    from .factored import Factoring

__all__ = [
    "BatchResult",
    "Compressed",
    "DeviceError",
    "EpitomeError",
    "Factoring",
    "InputError",
    "OptionError",
    "OutputError",
    "TargetError",
    "batch",
    "compress",
    "factor",
    "load",
    "match_blocks",
]
_HOMES = {"batch": ".batches.run", "BatchResult": ".batches.run"}


def __getattr__(name: str) -> Any:
    """NumPy and the rest load on first use, so that `--help` starts at once."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, ".api"), __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
