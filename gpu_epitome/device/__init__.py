"""Compile, allocate, launch and count, on CUDA, OpenCL or the CPU."""

import logging
import os
from collections.abc import Hashable

import numpy as np

from ..errors import DeviceError
from ..options import Compute
from .base import BrokenGpuError, Device
from .buffer import WIDEST_LANES, Buffer, padded
from .cpu import CpuDevice
from .cuda import CudaDevice
from .opencl import OpenClDevice
from .program import Program

__all__ = ["WIDEST_LANES", "BrokenGpuError", "Buffer", "Device", "Program", "host_device", "open_device", "padded"]

_proven: set[Hashable] = set()
_automatic: dict[tuple[int, int], str] = {}  # by process, since a forked child cannot use its parent's GPU, and index


def _probe(device: Device) -> None:
    if device.identity in _proven:
        return
    try:
        values, out = np.arange(64, dtype=np.float32), device.empty(64, np.int32)
        device.program("device/probe").probe(64 // device.lanes, values=device.upload(values), count=64, out=out)
        if not np.array_equal(device.download(out), 3 * values[::-1] + 1):
            raise DeviceError(f"{device.name} gave a wrong answer to the probe kernel")
    except DeviceError as error:
        if device.is_gpu:
            raise BrokenGpuError(str(error)) from error
        raise
    _proven.add(device.identity)


def _create(backend: str, compute: Compute) -> Device:
    if backend == "cpu":
        return CpuDevice(compute.threads, compute.memory)
    return (CudaDevice if backend == "cuda" else OpenClDevice)(compute.device, compute.memory)


def _first_working(compute: Compute) -> str:
    """A GPU if one works; else the CPU, whose own driver is faster than OpenCL on it."""
    causes: dict[str, str] = {}
    broken: dict[str, BrokenGpuError] = {}
    for backend, gpu_only in (("cuda", True), ("opencl", True), ("cpu", False), ("opencl", False)):
        try:
            device = _create(backend, compute)
            if device.is_gpu or not gpu_only:
                _probe(device)
                for name, problem in broken.items():
                    logging.getLogger("gpu_epitome").warning(
                        f"warning: using {backend}, since {name} failed: {problem}"
                    )
                return backend
        except DeviceError as error:
            causes[backend] = f"{backend}: {error}"
            if isinstance(error, BrokenGpuError):
                broken[backend] = error
    raise DeviceError(f"no back end works ({'; '.join(causes.values())})")


def open_device(compute: Compute) -> Device:
    """A device on which the probe kernel has run right. A named back end never falls back to another."""
    backend = compute.backend
    if backend == "auto":
        key = os.getpid(), compute.device
        backend = _automatic.get(key) or _automatic.setdefault(key, _first_working(compute))
    device = _create(backend, compute)
    _probe(device)
    return device


def host_device() -> Device:
    """Runs the serial steps in kernels/host, whatever the back end."""
    return CpuDevice(threads=1)
