"""Work on another device or in another process. The buffers in a job and in its result travel as arrays."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .base import Device
from .buffer import Buffer

Work = Callable[[Device, Any], Any]
# Calls work(device, job) for each job, wherever it likes, and gives the results in order. All of them can be pickled.
Runner = Callable[[Work, Iterable[Any]], Iterator[Any]]


@dataclass(frozen=True)
class _Travelling:
    array: np.ndarray


def _converted(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    """With each `kind` that lies in its lists, tuples and dataclasses converted."""
    if isinstance(value, kind):
        return convert(value)
    if type(value) in (list, tuple):
        return type(value)(_converted(part, kind, convert) for part in value)
    if is_dataclass(value) and not isinstance(value, type):
        parts = {field.name: _converted(getattr(value, field.name), kind, convert) for field in fields(value)}
        return replace(value, **parts)
    return value


def _packed(device: Device, value: Any) -> Any:
    return _converted(value, Buffer, lambda buffer: _Travelling(device.download(buffer)))


def _unpacked(device: Device, value: Any) -> Any:
    # A copy, since a job that is run again must find its arrays as they were.
    return _converted(value, _Travelling, lambda travelling: device.upload(travelling.array.copy()))


def _on_arrival(work: Work, device: Device, job: Any) -> Any:
    return _packed(device, work(device, _unpacked(device, job)))


def run_elsewhere(runner: Runner, home: Device, work: Work, jobs: Iterable[Any]) -> Iterator[Any]:
    """As calling `work(home, job)` for each job."""
    results = runner(partial(_on_arrival, work), (_packed(home, job) for job in jobs))
    return (_unpacked(home, result) for result in results)
