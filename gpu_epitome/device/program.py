"""Calling a compiled kernel, with its arguments checked against its signature."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .buffer import Buffer
from .source import Parameter, Source

_INTEGERS = (int, np.integer)
_NUMBERS = (*_INTEGERS, float, np.floating)


@dataclass(frozen=True, slots=True)
class Launch:
    """A kernel on `count` items from `first` on. `cost` is a rough count of one item's instructions."""

    kernel: str
    first: int
    count: int
    arguments: list[Any]
    cost: float


class Program:
    """One compiled kernel file. Each kernel is an attribute, called as `kernel(items, name=value, ..., cost=...)`.

    A buffer that the kernel will not touch may be None, which it sees as a null pointer. A `void` one is of any type.
    """

    def __init__(self, source: Source, run: Callable[[Launch], None]) -> None:
        self._source, self._run = source, run

    def __getattr__(self, kernel: str) -> Callable[..., None]:
        parameters = self._source.kernels[kernel]

        def launch(items: int, /, *, cost: float = 100, **by_name: Any) -> None:
            self._run(Launch(kernel, 0, items, _checked(kernel, parameters, by_name), cost))

        return launch


def _checked(kernel: str, parameters: Sequence[Parameter], by_name: Mapping[str, Any]) -> list[Any]:
    """Arguments in exactly the kernel's order and types, since no driver would notice a wrong one."""
    if wrong := by_name.keys() ^ [parameter.name for parameter in parameters]:
        raise TypeError(f"{kernel} lacks or does not know {', '.join(sorted(wrong))}")
    checked = []
    for parameter in parameters:
        argument, dtype = by_name[parameter.name], parameter.dtype
        if parameter.is_buffer:
            if argument is None or (isinstance(argument, Buffer) and (argument.dtype == dtype or dtype.kind == "V")):
                checked.append(argument)
                continue
        elif dtype.kind == "f":
            if isinstance(argument, _NUMBERS):
                checked.append(dtype.type(argument))
                continue
        elif isinstance(argument, _INTEGERS):
            checked.append(dtype.type(int(argument)))  # through a Python int, so that NumPy refuses one that would wrap
            continue
        given = f"a {argument.dtype} buffer" if isinstance(argument, Buffer) else type(argument).__name__
        raise TypeError(f"{kernel} wants `{parameter.declaration}`, not {given}")
    return checked
