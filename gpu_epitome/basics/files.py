"""Safe file access: outputs appear whole or not at all, and failures name the file."""

import errno
import hashlib
import os
import re
import secrets
import signal
import stat
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import BinaryIO

from ..errors import InputError, OptionError, OutputError, cause

PathLike = str | os.PathLike[str]

_MOST_UNNAMED = 128  # each holds a descriptor open
_TEMPORARY = re.compile(r"\.gpu-epitome-(?P<writer>\d{1,9})-[0-9a-f]{12}\.tmp")


@contextmanager
def reading(label: object) -> Iterator[None]:
    """Put the name of what is being read in front of any refusal."""
    try:
        yield
    except (InputError, OSError) as error:
        raise InputError(f"{label}: {cause(error)}") from error
    except MemoryError:
        raise InputError(f"{label}: there is not enough memory to read it") from None


def open_input(path: PathLike) -> BinaryIO:
    if "\0" in os.fspath(path):
        raise InputError("a path cannot hold a NUL character")
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):  # a pipe or a device could block, or never end
        raise InputError("it is a folder" if stat.S_ISDIR(status.st_mode) else "it is not a regular file")
    if not status.st_size:
        raise InputError("the file is empty")
    return open(path, "rb")


def digest_of(path: PathLike) -> str:
    with reading(path), open_input(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]


def is_safe_name(name: str) -> bool:
    """Whether an image's name stays below whatever folder it is joined to."""
    try:
        os.fsencode(name)
    except UnicodeError:
        return False
    return "\0" not in name and all(part not in ("", ".", "..") for part in name.split("/"))


def below(folder: PathLike, name: str) -> Path:
    """The file `name` in `folder`. Neither the name nor a link on the way may lead out of the folder."""
    path = Path(folder, name)
    if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder)):
        raise OutputError(f"{path}: it leads outside {folder}")
    return path


def refuse_overwriting(output: PathLike, inputs: Iterable[PathLike]) -> None:
    if os.path.exists(output) and any(os.path.exists(path) and os.path.samefile(output, path) for path in inputs):
        raise OptionError(f"{output}: the output would replace an input")


def refuse_replacing(path: PathLike, is_own: Callable[[BinaryIO], bool] | None = None, own: str = "") -> None:
    """Refuse to replace a file with anything in it, unless it `is_own`, which `own` puts in words."""
    if not os.path.isfile(path) or not os.path.getsize(path):
        return
    if is_own:
        with suppress(OSError, InputError), open(path, "rb") as file:
            if is_own(file):
                return
    why = f"it is not {own}" if own else "it exists"
    raise OutputError(f"{path}: {why}, so it is kept; --overwrite replaces it")


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise OutputError(f"{path}: cannot write it: {cause(error)}") from error


def is_full_disk(error: BaseException) -> bool:
    return isinstance(error, OutputError) and getattr(error.__cause__, "errno", 0) in (errno.ENOSPC, errno.EDQUOT)


@contextmanager
def undisturbed() -> Iterator[None]:
    """Hold back Ctrl-C and termination until the block is over."""
    caught: list[int] = []
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    held = [number for number in signals if signal.getsignal(number) is not None]
    handlers = {number: signal.signal(number, lambda number, _: caught.append(number)) for number in held}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


def kept_mode(path: PathLike) -> int | None:
    """The permissions that a new file inherits from the one that it replaces, if there is one that may be replaced."""
    try:
        old = os.stat(path)  # a name that is too long fails here, not at the end
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(old.st_mode):
        raise OutputError(f"{path}: it is {'a folder' if stat.S_ISDIR(old.st_mode) else 'not a regular file'}")
    if not os.access(path, os.W_OK):
        raise OutputError(f"{path}: cannot write it: the file is read-only")
    return stat.S_IMODE(old.st_mode)


def _temporary_beside(path: Path) -> Path:
    return path.with_name(f".gpu-epitome-{os.getpid()}-{secrets.token_hex(6)}.tmp")


def _sweep(folder: Path) -> None:
    """Remove what a killed run left behind."""
    import psutil  # not at the top, since `--help` would wait for it

    with suppress(OSError):
        for match in filter(None, map(_TEMPORARY.fullmatch, os.listdir(folder))):
            if not psutil.pid_exists(int(match["writer"])):
                (folder / match.string).unlink()


@dataclass
class _Staged:
    given: PathLike
    path: Path
    temporary: Path
    unnamed: int | None = None  # a descriptor, until the file gets its temporary name
    backup: Path | None = None
    placed: bool = False

    def open(self) -> BinaryIO:
        return open(self.temporary, "xb") if self.unnamed is None else open(self.unnamed, "wb", closefd=False)


class Outputs:
    """Files that replace the old ones together when the `with` block ends well; otherwise nothing changes.

    Where the system allows, a file has no name until then, so that even a kill leaves nothing behind.
    """

    def __init__(self) -> None:
        self._staged: list[_Staged] = []
        self._new_folders: list[Path] = []
        self._swept: set[Path] = set()

    def __enter__(self) -> "Outputs":
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        with undisturbed():
            try:
                if kind is None:
                    self._commit()
            finally:
                self.discard()

    def make_folder(self, folder: PathLike) -> None:
        with writing(folder):
            for part in reversed((Path(folder), *Path(folder).parents)):
                if not part.is_dir():
                    if part.exists():
                        raise OutputError(f"{part}: it is a file, and a folder is needed")
                    part.mkdir()
                    self._new_folders.append(part)

    def write(self, given: PathLike, data: bytes | Iterable[bytes], label: PathLike | None = None) -> None:
        """`label` is what an error calls the file, if its own name would tell the user nothing."""
        with writing(label or given):
            path = Path(os.path.realpath(given))
            mode = kept_mode(given if os.path.exists(given) else path)
            if path.parent not in self._swept:
                self._swept.add(path.parent)
                _sweep(path.parent)
            staged = _Staged(label or given, path, _temporary_beside(path))
            self._staged.append(staged)
            if hasattr(os, "O_TMPFILE") and len(self._staged) <= _MOST_UNNAMED and os.path.isdir("/proc/self/fd"):
                with suppress(OSError):  # not every file system has them
                    staged.unnamed = os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666)
            with staged.open() as file:
                if mode is not None and hasattr(os, "fchmod"):
                    os.fchmod(file.fileno(), mode)
                file.writelines([data] if isinstance(data, bytes | bytearray | memoryview) else data)
                file.flush()
                os.fsync(file.fileno())

    def _commit(self) -> None:
        try:
            for staged in self._staged:
                with writing(staged.given):
                    if staged.unnamed is not None:
                        # Only with a folder's descriptor does Python ask link() to follow the /proc entry.
                        os.link(f"/proc/self/fd/{staged.unnamed}", staged.temporary, src_dir_fd=staged.unnamed)
            for staged in self._staged:
                with writing(staged.given):
                    if staged is not self._staged[-1] and staged.path.exists():
                        aside = _temporary_beside(staged.path)
                        os.replace(staged.path, aside)
                        staged.backup = aside
                    os.replace(staged.temporary, staged.path)
                    staged.placed = True
        except OutputError:
            for staged in self._staged:
                backup, staged.backup = staged.backup, None  # one that cannot go back is kept
                with suppress(OSError):
                    if backup:
                        os.replace(backup, staged.path)
                    elif staged.placed:
                        staged.path.unlink()
            raise
        self._new_folders.clear()

    def discard(self) -> None:
        for staged in self._staged:
            if staged.unnamed is not None:
                os.close(staged.unnamed)
            for leftover in filter(None, (staged.temporary, staged.backup)):
                with suppress(OSError):
                    leftover.unlink()
        for folder in reversed(self._new_folders):
            with suppress(OSError):
                folder.rmdir()
        self._staged.clear()
        self._new_folders.clear()


def check_writable(path: PathLike, is_folder: bool = False) -> None:
    """Find out now, before the long work, whether this output can be written."""
    with Outputs() as trial:
        if is_folder:
            trial.make_folder(path)
        trial.write(_temporary_beside(Path(path, "x")) if is_folder else path, b"\0", label=path)
        trial.discard()
