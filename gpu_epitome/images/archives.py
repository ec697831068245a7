"""A `.tar` as a folder of images, read where it lies. As in WebDataset, `KEY.cls` holds the label of `KEY.jpg`."""

import os
import posixpath
import tarfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from ..basics.files import PathLike, is_safe_name, open_input, reading
from ..errors import InputError, cause
from .read import has_image_extension

SUFFIX = ".tar"
MOST_CLASSES = 1 << 24
_LONGEST_LABEL = 64  # bytes


@dataclass(frozen=True)
class TarMember:
    name: str  # stays below whatever folder it is joined to
    offset: int  # of its bytes in the archive
    size: int
    label: int | None = None


def is_archive(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(SUFFIX) and not os.path.isdir(path)


def read_member(path: PathLike, member: TarMember) -> bytes:
    with open_input(path) as file:
        file.seek(member.offset)
        data = file.read(member.size)
    if len(data) < member.size:
        raise InputError("its archive is cut short")
    return data


def _key(name: str) -> str:
    """What the files of one sample have in common: all before the first dot of the file's name."""
    folder, file = posixpath.split(name)
    return posixpath.join(folder, file.partition(".")[0])


def _label(text: bytes) -> int:
    digits = text.decode("utf-8-sig", "replace").strip()
    if not (digits.isascii() and digits.isdigit() and int(digits) < MOST_CLASSES):
        raise InputError(f"its .cls must hold a whole number from 0 to {MOST_CLASSES - 1:,}, not {digits!r}")
    return int(digits)


def _listed(path: PathLike) -> tuple[dict[str, tarfile.TarInfo], dict[str, bytes]]:
    """The files by name, of which the last counts, as when it is unpacked; and each `.cls` by its name's stem."""
    files, labels = dict[str, tarfile.TarInfo](), dict[str, bytes]()
    with reading(path), open_input(path) as file:
        try:
            with tarfile.open(fileobj=file, mode="r:") as archive:
                for info in archive:
                    name = posixpath.normpath(info.name).lstrip("/")
                    if info.islnk():  # a second name for an earlier member
                        info = files.get(posixpath.normpath(info.linkname).lstrip("/"), info)
                    if info.isfile() and name.endswith(".cls"):
                        file.seek(info.offset_data)
                        labels[name.removesuffix(".cls")] = file.read(min(info.size, _LONGEST_LABEL))
                    if not info.isdir():
                        files[name] = info
                file.seek(archive.offset)  # tarfile takes a damaged or missing header for the end
                if file.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                    raise InputError(f"the archive is cut short or damaged, after {len(files):,} files")
        except tarfile.TarError as error:
            raise InputError(f"it is not a whole, uncompressed tar: {cause(error)}") from None
    return files, labels


def members(
    path: PathLike, skipped: Counter[str], failed: Callable[[InputError], None] | None = None
) -> list[TarMember]:
    """The images, in order of name. Other files count in `skipped`. With `failed`, a bad member stops no other."""
    (files, labels), found = _listed(path), []
    for name, info in sorted(files.items()):
        stem, extension = posixpath.splitext(name)
        if not has_image_extension(extension) or posixpath.basename(name).startswith("."):
            if extension != ".cls":
                skipped[f"{extension.lower() or 'extensionless'} file"] += 1
            continue
        try:
            with reading(f"{path}/{name}"):
                if not is_safe_name(name):
                    raise InputError("its name leads out of the archive")
                if not info.isfile() or info.issparse():
                    raise InputError("it is not a regular file")
                text = labels.get(stem, labels.get(_key(name)))
                found.append(TarMember(name, info.offset_data, info.size, None if text is None else _label(text)))
        except InputError as error:
            if not failed:
                raise
            failed(error)
    return found
