"""The host's processor, and the instruction set that the cpu driver builds for: its own, or GPU_EPITOME_ISA."""

import os
import platform
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import archspec.cpu

from ..errors import DeviceError


@dataclass(frozen=True)
class InstructionSet:
    name: str
    lanes: int  # floats in a register
    flag: str  # for gcc and clang


class Processor(NamedTuple):
    name: str
    features: tuple[str, ...]


@cache
def processor() -> Processor:
    features = archspec.cpu.detect.detected_info().features
    return Processor(archspec.cpu.brand_string() or archspec.cpu.host().name, tuple(sorted(features)))


@cache
def instruction_set() -> InstructionSet:
    name, features = processor()
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    wanted = os.environ.get("GPU_EPITOME_ISA", "").lower()
    if wanted == "baseline":
        return InstructionSet("baseline", 4, "-march=x86-64" if is_x86 else "-mcpu=generic")
    if wanted == "avx2":
        if "avx2" not in features:
            raise DeviceError(f"GPU_EPITOME_ISA is avx2, which {name} does not have")
        return InstructionSet("AVX2", 8, "-march=haswell")
    if wanted not in ("", "native"):
        raise DeviceError(f"GPU_EPITOME_ISA must be native, avx2 or baseline, not {wanted!r}")
    native = "-march=native" if is_x86 else "-mcpu=native"
    if "avx512f" in features:
        return InstructionSet("AVX-512", 16, native)
    return InstructionSet("AVX2", 8, native) if "avx2" in features else InstructionSet("baseline", 4, native)
