"""Fills in the shaders' sources.

`$NAME` is a value. `#include "file"` takes in a file. `#if NAME`, with or without `#else`, keeps lines if the value is
true, and `#for NAME` repeats them for each mapping of further values in a list. Both stop at `#end`.
"""

from collections.abc import Iterator, Mapping
from functools import cache
from importlib.resources import files
from string import Template
from typing import Any

_Parts = list["str | tuple[str, str, _Parts, _Parts]"]


def _parse(lines: Iterator[str]) -> tuple[_Parts, str]:
    """The parts up to the next `#else` or `#end` of this depth, and which of those it was."""
    parts: _Parts = []
    for line in lines:
        word, _, name = line.rstrip().partition(" ")
        if word in ("#else", "#end"):
            return parts, word
        if word == "#include":
            parts += _parsed(name.strip('"'))
        elif word in ("#if", "#for"):
            body, stop = _parse(lines)
            parts.append((word, name, body, _parse(lines)[0] if stop == "#else" else []))
        else:
            parts.append(line)
    return parts, ""


@cache
def _parsed(name: str) -> _Parts:
    return _parse(iter(files(__package__).joinpath(name).read_text("utf-8").splitlines(keepends=True)))[0]


def _fill(parts: _Parts, values: Mapping[str, Any]) -> Iterator[str]:
    for part in parts:
        if isinstance(part, str):
            yield Template(part).substitute(values) if "$" in part else part
            continue
        word, name, body, otherwise = part
        if word == "#if":
            yield from _fill(body if values[name] else otherwise, values)
        else:
            for more in values[name]:
                yield from _fill(body, {**values, **more})


def filled(name: str, values: Mapping[str, Any]) -> str:
    return "".join(_fill(_parsed(name), values))
