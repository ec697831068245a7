"""Launching a compiled kernel: its arguments are checked against its signature, and long work goes in several launches.

Launches are kept short so that Ctrl-C is answered and a display's watchdog stays quiet. That is done by dividing the
items, but never into fewer than fill the device: a launch with idle cores takes no less time than a full one. So a
kernel whose items are long must itself be able to stop and go on, as the exhaustive matchers do.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .buffer import Buffer, padded
from .source import Parameter, Source

if TYPE_CHECKING:
    from .base import Device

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

    def __init__(self, device: "Device", source: Source, compiled: Any) -> None:
        self._device, self._source, self._compiled = device, source, compiled

    def __getattr__(self, kernel: str) -> Callable[..., None]:
        parameters = self._source.kernels[kernel]

        def launch(items: int, /, *, cost: float = 100, **by_name: Any) -> None:
            arguments = _checked(kernel, parameters, by_name)
            if observer := self._device.observer:
                with observer(self._source, kernel, items, arguments):
                    self._run(kernel, items, arguments, cost)
            else:
                self._run(kernel, items, arguments, cost)

        return launch

    def _run(self, kernel: str, items: int, arguments: list[Any], cost: float) -> None:
        device = self._device
        device.counters.items[kernel] += items
        launches = max(1, min(-int(-items * cost // device.launch_budget), items // device.filling_items))
        step = padded(max(1, -(-items // launches)), device.widest_team)  # a team stays in one launch
        for first in range(0, items, step):
            device.counters.launches[kernel] += 1
            device.launch(self._compiled, Launch(kernel, first, min(step, items - first), arguments, cost))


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
