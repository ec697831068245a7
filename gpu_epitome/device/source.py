"""Kernel source text: finding it, resolving its includes, and reading its signatures.

C has no templates, so one form of include stands in for them. With the constant KINDS, `#include "file" KINDS` makes so
many copies of a file. In copy n, `_n` is put after every name that the file defines, and after every constant that is
given with that ending. `EACH_OF_KINDS(MACRO)` then stands for `MACRO(0) MACRO(1)` and so on.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

_PACKAGE = Path(__file__).resolve().parents[1]
# A checkout keeps the kernels beside the package; a wheel carries them inside it.
KERNELS = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"

_TYPES = {"u8": "u1", "u16": "u2", "u32": "u4", "u64": "u8", "int": "i4", "i64": "i8", "float": "f4", "void": "V"}
_SIGNATURE = re.compile(r"^KERNEL void (\w+)\((TALLYING_)?ITEM,([^)]*)\)", re.MULTILINE)
_PARAMETER = re.compile(r"\s*(?:GLOBAL )?(const )?(\w+) (\*?)(\w+)\s*")
_COPIED = re.compile(r'^#include "(.+)" (\w+)$', re.MULTILINE)
_DEFINED = re.compile(
    r"^(?:#define (\w+)|(?:INLINE|OUTLINED) [\w *]*?(\w+)\(|typedef (?:struct \{.*?\}|\w+) (\w+);)",
    re.MULTILINE | re.DOTALL,
)


@dataclass(frozen=True)
class Parameter:
    name: str
    dtype: np.dtype
    is_buffer: bool
    declaration: str


@dataclass(frozen=True)
class Source:
    name: str
    constants: Mapping[str, int]
    text: str
    kernels: Mapping[str, tuple[Parameter, ...]]
    tallying: frozenset[str]  # the kernels that call `tally`


@cache
def _expanded(file: str) -> str:
    def include(match: re.Match[str]) -> str:
        guard = "SEEN_" + re.sub(r"\W", "_", match[1])
        line = text.count("\n", 0, match.end()) + 2
        return f'#ifndef {guard}\n#define {guard}\n{_expanded(match[1])}\n#endif\n#line {line} "{file}"'

    # Names in comments lose their accents: CuPy writes the source out in the locale's encoding.
    text = (KERNELS / file).read_text(encoding="utf-8").encode("ascii", "replace").decode()
    return f'#line 1 "{file}"\n' + re.sub(r'^#include "(.+)"$', include, text, flags=re.MULTILINE)


def _copies(file: str, count: str, constants: Mapping[str, int]) -> str:
    text = re.sub(r"//.*", "", _expanded(file))
    names = {"".join(groups) for groups in _DEFINED.findall(text)}
    for members in re.findall(r"enum \{(.*?)\}", text, re.DOTALL):
        names.update(re.findall(r"(?:^|,)\s*(\w+)", members))
    names.update(name.removesuffix("_0") for name in constants if name.endswith("_0"))
    words, numbers = re.split(r'("[^"\n]*"|\w+)', text), range(constants[count])
    copies = ("".join(f"{word}_{n}" if word in names else word for word in words) for n in numbers)
    return "\n".join([*copies, f"#define EACH_OF_{count}(MACRO) {' '.join(f'MACRO({n})' for n in numbers)}"])


def _parameter(declaration: str, constants: Mapping[str, int]) -> Parameter:
    match = _PARAMETER.fullmatch(declaration)
    if not match:
        raise TypeError(f"cannot read the kernel parameter {declaration!r}")
    type_name = f"u{constants['DEPTH']}" if match[2] == "sample" else match[2]
    return Parameter(match[4], np.dtype(_TYPES[type_name]), bool(match[3]), declaration.strip())


def load_source(name: str, constants: Mapping[str, int]) -> Source:
    """The whole text of `kernels/NAME.c` with these compile-time constants."""
    body = _COPIED.sub(lambda match: _copies(match[1], match[2], constants), _expanded(f"{name}.c"))
    signatures = _SIGNATURE.findall(body)
    kernels = {
        kernel: tuple(_parameter(declaration, constants) for declaration in parameters.split(","))
        for kernel, _, parameters in signatures
    }
    tallying = frozenset(kernel for kernel, tallies, _ in signatures if tallies)
    text = f"{_expanded('include/prelude.h')}\n{body}\n"
    # A constant that the text never names is left out, so that it costs no compile of its own.
    head = "".join(f"#define {key} {int(value)}\n" for key, value in sorted(constants.items()) if key in text)
    return Source(name, constants, head + text, kernels, tallying)


def with_grid_entries(source: Source, qualifier: str, thread: str) -> str:
    """The source with a GPU entry point `run_NAME(first, count, arguments...)` for each kernel."""
    entries = (
        f"{qualifier} void run_{name}(int first_item, int item_count, {', '.join(p.declaration for p in parameters)})"
        f" {{\n    int thread = (int)({thread});\n"
        f"    if (thread < item_count) {name}(first_item + thread, 0, {', '.join(p.name for p in parameters)});\n}}\n"
        for name, parameters in source.kernels.items()
    )
    return source.text + "".join(entries)
