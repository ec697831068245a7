"""The host's processor, and the instruction set that the cpu driver builds for: its own, or GPU_EPITOME_ISA."""

import os
import platform
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from ..errors import DeviceError


@dataclass(frozen=True)
class InstructionSet:
    name: str
    lanes: int  # floats in a register
    flag: str  # for gcc and clang


def _features_known_to_numpy() -> str:
    with suppress(ImportError):
        from numpy._core._multiarray_umath import __cpu_features__  # type: ignore[import-not-found, unused-ignore]

        return " ".join(name.lower() for name, present in __cpu_features__.items() if present)
    return ""


@cache
def processor() -> tuple[str, str]:
    """The CPU's name and its features."""
    facts: dict[str, str] = {}
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        for line in iter(lambda: lines.readline().strip(), ""):
            key, _, value = line.partition(":")
            facts[key.strip()] = value.strip()
    name = facts.get("model name") or platform.processor() or platform.machine()
    return name, facts.get("flags") or facts.get("Features") or f"{_features_known_to_numpy()} {platform.node()}"


@cache
def instruction_set() -> InstructionSet:
    name, features = processor()[0], processor()[1].split()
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
