"""The host's C compiler, and the private cache of what it has built."""

import ctypes
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

from ..errors import DeviceError, cause

_FLAGS = ("-O2", "-shared", "-fwrapv", "-fno-math-errno", "-fno-strict-aliasing", "-ffp-contract=fast", "-w")
_DIGEST_BYTES = 32


@cache
def _command() -> tuple[str, ...]:
    found = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    if os.environ.get("CC"):
        compiler = shlex.split(os.environ["CC"])
    elif found:
        compiler = [found]
    elif importlib.util.find_spec("ziglang"):
        compiler = [sys.executable, "-m", "ziglang", "cc"]
    else:
        raise DeviceError("no C compiler was found; install gcc or clang, or the extra gpu-epitome[compiler]")
    native = "-march=native" if platform.machine().lower() in ("x86_64", "amd64") else "-mcpu=native"
    portable = () if os.name == "nt" else ("-fPIC",)
    return (*compiler, *_FLAGS, *portable, native, *shlex.split(os.environ.get("GPU_EPITOME_CFLAGS", "")))


@cache
def processor() -> tuple[str, str]:
    """The CPU's name and its features."""
    facts: dict[str, str] = {}
    with suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        for line in iter(lambda: lines.readline().strip(), ""):
            key, _, value = line.partition(":")
            facts[key.strip()] = value.strip()
    name = facts.get("model name") or platform.processor() or platform.machine()
    return name, facts.get("flags") or facts.get("Features") or platform.node()


def _cache_folder() -> Path | None:
    """Where builds are kept, unless that is not this user's alone: its files are run as code."""
    try:
        folder = Path(os.environ.get("GPU_EPITOME_CACHE") or platformdirs.user_cache_dir("gpu-epitome")) / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077)
    return None if shared else folder


def _is_whole(entry: Path) -> bool:
    data = entry.read_bytes()
    return hashlib.sha256(data[:-_DIGEST_BYTES]).digest() == data[-_DIGEST_BYTES:]


def _build(name: str, text: str, folder: Path) -> Path:
    source, library = folder / "kernel.c", folder / "kernel.so"
    source.write_text(text, encoding="utf-8")
    done = subprocess.run(
        [*_command(), str(source), "-o", str(library), "-lm"], capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line] or [done.stderr.strip()]
        raise DeviceError(f"{_command()[0]} could not compile {name}.c: {'; '.join(errors[:4])}")
    with library.open("r+b") as file:  # loaders ignore the digest at the end
        file.write(hashlib.sha256(file.read()).digest())
    return library


def load_library(name: str, text: str) -> ctypes.CDLL:
    """Compile `text`, or take it from the cache. Any trouble with the cache only costs a compile."""
    key = hashlib.sha256(repr((text, _command(), processor())).encode()).hexdigest()[:32]
    folder = _cache_folder()
    if folder:
        entry = folder / f"{key}.so"
        with suppress(OSError):
            if _is_whole(entry):
                return ctypes.CDLL(str(entry))
        with suppress(OSError), tempfile.TemporaryDirectory(dir=folder) as scratch:
            os.replace(_build(name, text, Path(scratch)), entry)
            return ctypes.CDLL(str(entry))
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return ctypes.CDLL(str(_build(name, text, Path(scratch))))
    except OSError as error:
        raise DeviceError(f"{_command()[0]} could not build {name}.c: {cause(error)}") from error
