"""Factor what repeats in images into a small epitome and a transform map, and rebuild any pixel from them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import DeviceError, EpitomeError, InputError, OptionError, OutputError, TargetError

if TYPE_CHECKING:
    from . import edit
    from .api import compress, factor, match_blocks
    from .batches.run import BatchResult, batch
    from .compressed import Compressed
    from .factored import Factoring
    from .learned import LearnedEpitome, learn_epitome
    from .loading import load
    from .models.convert import FactoredModel, factor_model
    from .resident.collection import Collection

__all__ = [
    "BatchResult",
    "Collection",
    "Compressed",
    "DeviceError",
    "EpitomeError",
    "FactoredModel",
    "Factoring",
    "InputError",
    "LearnedEpitome",
    "OptionError",
    "OutputError",
    "TargetError",
    "batch",
    "compress",
    "edit",
    "factor",
    "factor_model",
    "learn_epitome",
    "load",
    "match_blocks",
]
_HOMES = {
    "batch": ".batches.run",
    "BatchResult": ".batches.run",
    "Collection": ".resident.collection",
    "Compressed": ".compressed",
    "Factoring": ".factored",
    "load": ".loading",
    "factor_model": ".models.convert",
    "FactoredModel": ".models.convert",
    "learn_epitome": ".learned",
    "LearnedEpitome": ".learned",
}


def __getattr__(name: str) -> Any:
    """NumPy and the rest load on first use, so that `--help` starts at once."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "edit":
        return import_module(".edit", __name__)
    return getattr(import_module(_HOMES.get(name, ".api"), __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
