"""The host's C compiler, and the private cache of what it has built."""

import ctypes
import hashlib
import importlib.util
import os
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
from .isa import instruction_set, processor

FLAGS = ("-O2", "-shared", "-fwrapv", "-fno-math-errno", "-fno-strict-aliasing", "-ffp-contract=fast", "-w")
# These compile in a third of the time, for code that runs only briefly. Zig takes -Og to ask for its sanitizer too.
HASTY_FLAGS = ("-Og", "-fno-sanitize=undefined")
_DIGEST_BYTES = 32


def _words(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise DeviceError(f"the variable {variable} is not a command line: {cause(error).lower()}") from None


def _compiler() -> list[str]:
    if chosen := _words("CC"):
        return chosen
    if found := next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None):
        return [found]
    if importlib.util.find_spec("ziglang"):
        return [sys.executable, "-m", "ziglang", "cc"]
    raise DeviceError("no C compiler was found; install gcc or clang, or the extra gpu-epitome[compiler]")


@cache
def _command(flags: tuple[str, ...] = ()) -> tuple[str, ...]:
    compiler, target = _compiler(), instruction_set().flag
    if any(Path(word).stem in ("zig", "ziglang") for word in compiler):
        target = target.replace("x86-64", "x86_64")
    portable = () if os.name == "nt" else ("-fPIC",)
    return (*compiler, *FLAGS, *flags, *portable, target, *_words("GPU_EPITOME_CFLAGS"))


def cache_folder(name: str) -> Path | None:
    """A folder of the cache, unless it is not this user's alone: its files are run as code, or trusted by kernels."""
    try:
        folder = Path(os.environ.get("GPU_EPITOME_CACHE") or platformdirs.user_cache_dir("gpu-epitome")) / name
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o077)
    return None if shared else folder


def _is_whole(entry: Path) -> bool:
    data = entry.read_bytes()
    return hashlib.sha256(data[:-_DIGEST_BYTES]).digest() == data[-_DIGEST_BYTES:]


def _build(name: str, text: str, flags: tuple[str, ...], folder: Path) -> Path:
    source, library = folder / "kernel.c", folder / "kernel.so"
    source.write_text(text, encoding="utf-8")
    done = subprocess.run(
        [*_command(flags), str(source), "-o", str(library), "-lm"], capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line] or [done.stderr.strip()]
        raise DeviceError(f"{_command()[0]} could not compile {name}.c: {'; '.join(errors[:4])}")
    with library.open("r+b") as file:  # loaders ignore the digest at the end
        file.write(hashlib.sha256(file.read()).digest())
    return library


def load_library(name: str, text: str, flags: tuple[str, ...] = ()) -> ctypes.CDLL:
    """Compile `text`, or take it from the cache. Any trouble with the cache only costs a compile."""
    key = hashlib.sha256(repr((text, _command(flags), processor())).encode()).hexdigest()[:32]
    folder = cache_folder("kernels")
    if folder:
        entry = folder / f"{key}.so"
        with suppress(OSError):
            if _is_whole(entry):
                return ctypes.CDLL(str(entry))
        with suppress(OSError), tempfile.TemporaryDirectory(dir=folder) as scratch:
            os.replace(_build(name, text, flags, Path(scratch)), entry)
            return ctypes.CDLL(str(entry))
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return ctypes.CDLL(str(_build(name, text, flags, Path(scratch))))
    except OSError as error:
        raise DeviceError(f"{_command()[0]} could not build {name}.c: {cause(error)}") from error
