"""The options of the public functions, checked once, here."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from .errors import OptionError
from .limits import MAX_PIXELS

BACKENDS = ("auto", "cuda", "opencl", "cpu")
METHODS = ("auto", "wang")
EFFORTS = ("fast", "normal", "best")
ALPHAS = ("coverage", "data")
DEFAULT_PSNR = 32.0
SMALLEST_BLOCK, LARGEST_BLOCK = 2, 64

Progress = Callable[[str, float], None]  # (stage, share of the whole call that is done)


def one_of(name: str, value: Any, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise OptionError(f"{name} must be one of {', '.join(allowed)}, not {value!r}")
    return value


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise OptionError(f"{name} must be a whole number {bounds}, not {value!r}")
    return int(value)


def number(name: str, value: Any, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise OptionError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


def _size(value: int | str) -> int:
    if isinstance(value, str):
        match = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?(?:([kmgt])i?)?b?", value.strip().lower())
        if not match:
            raise OptionError(f"memory must be a size such as 512M or 4G, not {value!r}")
        value = int(float(match[1]) * 1024 ** " kmgt".index(match[2] or " "))
    return whole("memory, in bytes,", value, 1 << 16)


@dataclass(frozen=True)
class Compute:
    """Where the work runs. None of it changes the decoded pixels."""

    backend: str = "auto"
    device: int = 0
    threads: int | None = None
    memory: int | None = None
    max_pixels: int = MAX_PIXELS

    @classmethod
    def of(
        cls,
        backend: str = "auto",
        device: int | Sequence[int] | None = None,
        threads: int | None = None,
        memory: int | str | None = None,
        max_pixels: int | None = None,
    ) -> "Compute":
        # One call runs on one device: the first of a list.
        devices = list(device) if isinstance(device, list | tuple) and device else [0 if device is None else device]
        first, *_ = (whole("device", index, 0) for index in devices)
        return cls(
            one_of("backend", backend, BACKENDS),
            first,
            None if threads is None else whole("threads", threads, 1, 1024),
            None if memory is None else _size(memory),
            MAX_PIXELS if max_pixels is None else whole("max_pixels", max_pixels, 1),
        )


@dataclass(frozen=True)
class Options:
    """What to factor for. After construction exactly one of psnr, bpp, tolerance and exact is set."""

    psnr: float | None = None
    bpp: float | None = None
    tolerance: float | None = None
    exact: bool = False
    drop_hidden: bool = False
    max_error: int | None = None
    method: str = "auto"
    effort: str = "normal"
    block: int | None = None
    alpha: str = "coverage"
    params: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        def settle(name: str, check: Callable[..., Any], *bounds: Any) -> None:
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(name, getattr(self, name), *bounds))

        targets = [name for name in ("psnr", "bpp", "tolerance") if getattr(self, name) is not None]
        targets += ["exact"] * bool(self.exact)
        if len(targets) > 1:
            raise OptionError(f"give one target, not {' and '.join(targets)}")
        if not targets:
            object.__setattr__(self, "psnr", DEFAULT_PSNR)
        settle("psnr", number, 1, 200)
        settle("bpp", number, 1e-6, 1024)
        settle("tolerance", number, 0, 65535)
        settle("max_error", whole, 0, 65535)
        settle("block", whole, SMALLEST_BLOCK, LARGEST_BLOCK)
        one_of("method", self.method, METHODS)
        one_of("effort", self.effort, EFFORTS)
        one_of("alpha", self.alpha, ALPHAS)
        if not isinstance(self.params, Mapping):
            raise OptionError(f"param must map names to values, not {self.params!r}")
        if self.drop_hidden and not (self.exact and self.alpha == "coverage"):
            raise OptionError("drop_hidden needs exact and coverage alpha; lossy targets always drop hidden colour")
        if self.exact and (self.method != "auto" or self.params):
            raise OptionError("exact has a method of its own, so it takes neither method nor param")
