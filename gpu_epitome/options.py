"""The options of the public functions, checked once, here."""

import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from fnmatch import fnmatchcase
from numbers import Integral, Real
from typing import Any, Self

from .basics.limits import MAX_PIXELS, PAGE_SIDE
from .errors import OptionError

BACKENDS = ("auto", "cuda", "opencl", "cpu")
PAPERS = ("wang", "cherigui", "em")
METHODS = ("auto", "residual", *PAPERS)
EFFORTS = ("instant", "fast", "normal", "best")
ALPHAS = ("coverage", "data")
KINDS = ("color", "data", "normal-gl", "normal-dx", "labels")
WRAPS = ("clamp", "repeat")
FILTERS = ("linear", "nearest")
_SMALL_ASTC_BLOCKS = (4, 4), (5, 4), (5, 5), (6, 5), (6, 6), (8, 5), (8, 6), (8, 8)
ASTC_BLOCKS = (*_SMALL_ASTC_BLOCKS, (10, 5), (10, 6), (10, 8), (10, 10), (12, 10), (12, 12))
TEXTURES = ("raw", "bc1", "bc3", "bc4", "bc5", "bc7", "etc2", "astc", *(f"astc{w}x{h}" for w, h in ASTC_BLOCKS))
MOST_LEVELS = 16
MOST_LAYERS = 6
DEFAULT_PSNR, MOST_PSNR = 40.0, 200
MOST_BPP = 1024
DEFAULT_EPITOME_SIZE = 128
SMALLEST_BLOCK, LARGEST_BLOCK = 2, 64

Kinds = str | Sequence[str] | Mapping[str, str]  # each is KIND or PATTERN=KIND; a mapping is from patterns to kinds
Progress = Callable[[str, float], None]  # (stage, share of the whole call that is done)


def no_progress(stage: str, share: float) -> None:
    """For a call that nobody watches."""


def one_of(name: str, value: Any, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise OptionError(f"{name} must be one of {', '.join(allowed)}, not {value!r}")
    return value


def listed(value: Any) -> Any:
    """Any library's array or scalar as Python's own lists and numbers. All else stays as it is."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "__index__") and not isinstance(value, Integral):
        with suppress(TypeError):
            return operator.index(value)
    return value


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    value = listed(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise OptionError(f"{name} must be a whole number {bounds}, not {value!r}")
    return int(value)


def number(name: str, value: Any, least: float, most: float) -> float:
    value = listed(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise OptionError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


def _levels(values: Any, psnr: float | None) -> tuple[float, ...]:
    values = listed(values) or ()
    if not isinstance(values, list | tuple) or len(values) >= MOST_LEVELS:
        raise OptionError(f"progressive must be a list of fewer than {MOST_LEVELS} PSNRs, not {values!r}")
    levels = [number("progressive", value, 1, MOST_PSNR) for value in values]
    if any(low >= high for low, high in zip(levels, [*levels[1:], psnr or math.inf])):
        raise OptionError("progressive must rise, and stay below the target")
    return tuple(levels)


def _kind_rules(given: Any) -> list[tuple[str | None, str]]:
    """Each pattern with its kind. A kind for all images has no pattern."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        texts = given if isinstance(given, list | tuple) else [given]
        pairs = [tuple(text.rsplit("=", 1)) if "=" in str(text) else (None, text) for text in texts]
    for pattern, _ in pairs:
        if pattern is not None and not (pattern and isinstance(pattern, str)):
            raise OptionError(f"kind takes KIND or PATTERN=KIND, and {pattern!r} is no pattern")
    return [(pattern, one_of("kind", kind, KINDS)) for pattern, kind in pairs]


def matches(pattern: str, names: Sequence[str]) -> bool:
    """As a shell's pattern does, in any case, from the start of a name or of any of its folders. `*` spans folders."""
    pattern = pattern.casefold()
    return any(fnmatchcase(name.casefold(), form) for name in names for form in (pattern, f"*/{pattern}"))


def _size(value: int | str) -> int:
    if isinstance(value, str):
        match = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?(?:([kmgt])i?)?b?", value.strip().lower())
        if not match:
            raise OptionError(f"memory must be a size such as 512M or 4G, not {value!r}")
        count, prefix = match.groups(" ")
        value = int(float(count) * 1024 ** " kmgt".index(prefix))
    return whole("memory, in bytes,", value, 1 << 16)


def devices_in(given: int | Sequence[int]) -> list[int]:
    given = listed(given)
    indices = given if isinstance(given, list | tuple) and given else [given]
    return [whole("device", index, 0) for index in indices]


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
        return cls(
            one_of("backend", backend, BACKENDS),
            0 if device is None else devices_in(device)[0],  # one call runs on one device
            None if threads is None else whole("threads", threads, 1, 1024),
            None if memory is None else _size(memory),
            MAX_PIXELS if max_pixels is None else whole("max_pixels", max_pixels, 1),
        )


class _FromKeywords:
    """Options that are built from a public function's keywords, and settle their own fields as they check them."""

    @classmethod
    def keywords(cls) -> set[str]:
        """Those of its fields. A field that follows from the others has none, and that of `params` is `param`."""
        names = {member.name for member in fields(cls)}  # type: ignore[arg-type]
        return {"param", *names} - {"params", "kinds", "finds_masks", "default_target"}

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Whatever is not one of its `keywords` is passed over."""
        own = {name: given[name] for name in cls.keywords() if name in given}
        params = own.pop("param", None) or {}
        if not isinstance(params, Mapping):
            raise OptionError(f"param must map names to values, not {params!r}")
        return cls(**own | {"params": dict(params)})  # not every mapping can be copied or pickled

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _settle(self, name: str, check: Callable[..., Any], *bounds: Any) -> None:
        if getattr(self, name) is not None:
            self._set(name, check(name, getattr(self, name), *bounds))


@dataclass(frozen=True)
class Options(_FromKeywords):
    """What to factor for. After construction exactly one of psnr, bpp, tolerance, epitome_size and exact is set."""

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
    kind: Any = None  # given as `Kinds`; afterwards the str for images that match none of `kinds`
    texture: str = "raw"
    mipmaps: bool = False
    wrap: str = "clamp"
    filter: str = "linear"
    page_size: int | None = None
    progressive: Sequence[float] = ()
    epitome_size: int | None = None
    compact: Any = None  # a bool afterwards: by default true, unless a texture or a paper's method is named
    alpha_cutoff: float | None = None
    every: int | None = None
    max_side: int | None = None
    keep_metadata: bool = False
    # These follow from the others. They are fields so that `replace` keeps them.
    kinds: tuple[tuple[str, str], ...] = ()  # patterns and their kinds; the last that matches counts
    finds_masks: bool = False  # no kind was given for all images, and `treats_masks_apart`
    default_target: bool = False  # none was given

    @property
    def coverage(self) -> bool:
        """Only a colour image's alpha can be coverage."""
        return self.alpha == "coverage" and self.kind == "color"

    @property
    def is_papers(self) -> bool:
        """Whether the method is one of theirs."""
        return self.method in PAPERS

    @property
    def can_be_exact(self) -> bool:
        return not self.is_papers and self.texture == "raw" and not self.params

    @property
    def treats_masks_apart(self) -> bool:
        """Whether a mask needs other treatment than a picture: exactness in place of a PSNR, or shrinking unblended."""
        return self.can_be_exact and (self.psnr is not None or (self.exact and self.max_side is not None))

    @property
    def page_side(self) -> int:
        return self.page_size or PAGE_SIDE

    def _check_em(self, targets: list[str]) -> None:
        if not targets:
            self._set("epitome_size", DEFAULT_EPITOME_SIZE)
        elif targets != ["epitome_size"]:
            raise OptionError(f"the target of em is epitome_size, not {targets[0]}")
        if self.max_error is not None or self.progressive or self.texture != "raw":
            raise OptionError("em learns one raw page, so it takes no max_error, progressive or texture")

    def _check_kinds(self) -> None:
        rules = [] if self.kind is None else _kind_rules(self.kind)
        for_all = [kind for pattern, kind in rules if pattern is None]
        self._set("kind", for_all[-1] if for_all else "color")
        self._set("kinds", (*self.kinds, *(rule for rule in rules if rule[0] is not None)))
        if not for_all:
            self._set("finds_masks", self.treats_masks_apart)
        has_labels = "labels" in (self.kind, *(kind for _, kind in self.kinds))
        if has_labels and (not self.can_be_exact or self.bpp is not None or self.progressive):
            raise OptionError("labels are kept exactly, so they take no bpp, method, param, progressive or texture")

    def _check_compact(self) -> None:
        needs_it = self.effort == "instant" or self.method == "residual"
        is_usual = self.texture == "raw" and not self.is_papers
        self._set("compact", (needs_it or is_usual) if self.compact is None else bool(self.compact))
        if self.compact and self.is_papers:
            raise OptionError(
                f"{self.method} makes the direct form, so it takes neither compact nor the effort instant"
            )
        if needs_it and not self.compact:
            raise OptionError("the effort instant and the method residual make the compact form, not the direct one")
        if self.alpha_cutoff is not None and not self.mipmaps:
            raise OptionError("alpha_cutoff shapes the mip levels, so it needs mipmaps")

    def __post_init__(self) -> None:
        for switch in ("exact", "drop_hidden", "mipmaps", "keep_metadata"):
            self._set(switch, bool(getattr(self, switch)))
        targets = [name for name in ("psnr", "bpp", "tolerance", "epitome_size") if getattr(self, name) is not None]
        if self.exact:
            targets.append("exact")
        if len(targets) > 1:
            raise OptionError(f"give one target, not {' and '.join(targets)}")
        if self.method == "em":
            self._check_em(targets)
        elif self.epitome_size is not None:
            raise OptionError("epitome_size is the target of the method em alone")
        elif not targets:
            self._set("psnr", DEFAULT_PSNR)
            self._set("default_target", True)
        self._settle("epitome_size", whole, 8, 1024)
        self._settle("psnr", number, 1, MOST_PSNR)
        self._settle("bpp", number, 1e-6, MOST_BPP)
        self._settle("tolerance", number, 0, 65535)
        self._settle("max_error", whole, 0, 65535)
        self._settle("block", whole, SMALLEST_BLOCK, LARGEST_BLOCK)
        one_of("method", self.method, METHODS)
        one_of("effort", self.effort, EFFORTS)
        one_of("alpha", self.alpha, ALPHAS)
        one_of("texture", self.texture, TEXTURES)
        one_of("wrap", self.wrap, WRAPS)
        one_of("filter", self.filter, FILTERS)
        self._settle("page_size", whole, 256, 8192)
        self._set("progressive", _levels(self.progressive, self.psnr))
        self._settle("alpha_cutoff", number, 0.001, 1)
        self._settle("every", whole, 1)
        self._settle("max_side", whole, 1)
        self._check_kinds()
        self._check_compact()
        if self.texture != "raw" and self.exact:
            raise OptionError("exact needs raw pages: every texture format here is lossy")
        if self.is_papers and self.texture.startswith("astc") and self.texture not in ("astc", "astc4x4"):
            raise OptionError(f"{self.method} cuts charts in cells of 4x4 texels, so its ASTC is astc4x4")
        if self.drop_hidden and not (self.exact and self.coverage):
            raise OptionError("drop_hidden needs exact and coverage alpha; lossy targets always drop hidden colour")
        if self.exact and (self.is_papers or self.params):
            raise OptionError("exact has a method of its own, so it takes neither method nor param")


CODECS = ("predictive", "scalable", "set", "fractal")  # a file names its codec by its place here
_CODEC_TARGETS = {"predictive": ("qp",), "scalable": ("qp", "coverage"), "set": ("psnr",), "fractal": ("bpp",)}


@dataclass(frozen=True)
class CodecOptions(_FromKeywords):
    """What to compress for. A codec has its own default for what is None."""

    codec: str
    method: str = "auto"
    qp: int | None = None
    coverage: float | None = None  # per cent; None, or "auto", lets the encoder choose
    psnr: float | None = None
    bpp: float | None = None
    params: Mapping[str, Any] = field(default_factory=dict)
    keep_metadata: bool = False

    def __post_init__(self) -> None:
        one_of("codec", self.codec, CODECS)
        one_of("method", self.method, ("auto", "paper"))
        if isinstance(self.coverage, str) and self.coverage == "auto":
            self._set("coverage", None)
        targets = _CODEC_TARGETS[self.codec]
        for name in ("qp", "coverage", "psnr", "bpp"):
            if getattr(self, name) is not None and name not in targets:
                raise OptionError(f"the {self.codec} codec takes {' and '.join(targets)}, not {name}")
        self._settle("qp", whole, 1, 51)
        self._settle("coverage", number, 0, 100)
        self._settle("psnr", number, 1, MOST_PSNR)
        self._settle("bpp", number, 1e-6, 1024)
