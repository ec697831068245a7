"""Keeps the folders above a batch's inputs out of its index, which is shared along with the outputs.

The index has a digest in such a folder's place: `<3f9c...>/cat/1.jpg`. A later run gets the folder back from its own
inputs, or else from this user's cache. Failing both, the path stays as it is written, and names no file.
"""

import hashlib
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from ..device.compiler import cache_folder

_HIDDEN = re.compile(r"<([0-9a-f]{20})>/")


@lru_cache(4096)
def digest_of_path(path: str) -> str:
    """It ends with the digest of the last part alone."""
    return hashlib.sha256(os.fsencode(path)).hexdigest()[:16] + digest_of_name(os.path.basename(path))


def digest_of_name(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:4]


def root_digest(hidden: str) -> str:
    """For a path as an index holds it: `digest_of_name` of its hidden folder, or nothing if it has none."""
    return match[1][-4:] if (match := _HIDDEN.match(hidden)) else ""


def split(path: str, depth: int) -> tuple[str, str]:
    """(a folder, the last `depth` parts of the path below it, with slashes)."""
    folder, *parts = path.replace(os.sep, "/").rsplit("/", depth)
    return folder, "/".join(parts)


def is_below(path: str, folders: set[str]) -> bool:
    """Or is one of them."""
    while path not in folders:
        path, before = os.path.dirname(path), path
        if path == before:
            return False
    return True


@lru_cache(256)
def _pattern_of(folders: frozenset[str]) -> re.Pattern[str]:
    above = {part.as_posix() for folder in map(Path, folders) for part in (folder, *folder.parents) if part.name}
    longest_first = "|".join(map(re.escape, sorted(above, key=len, reverse=True))) or "(?!)"
    return re.compile(rf"(?<![\w./-])(?:{longest_first})/")


def without_folders(text: str, folders: frozenset[str]) -> str:
    """A message whose paths lack these folders, and any above them."""
    return _pattern_of(folders).sub("", text)


class Places:
    """Turns paths into what an index holds, and back. `files` are those of this run."""

    def __init__(self, files: Iterable[str] = ()) -> None:
        self._folders: dict[str, str | None] = {}  # by digest
        self._stand_ins: dict[str, str] = {}  # by folder
        for folder in {split(file, 1)[0] for file in files}:
            while digest_of_path(folder) not in self._folders:
                self._folders[digest_of_path(folder)] = folder
                folder = split(folder, 1)[0]

    def _hidden(self, folder: str) -> str:
        """What stands in a folder's place."""
        if not os.path.isabs(f"{folder}/"):
            return folder
        digest = digest_of_path(folder)
        with suppress(OSError):
            if cache := cache_folder("places"):
                (cache / digest).write_bytes(os.fsencode(folder))
        return f"<{digest}>"

    def hide(self, path: str, depth: int) -> str:
        folder, rest = split(path, depth)
        if not rest:  # a bare name
            return path
        if folder not in self._stand_ins:
            self._stand_ins[folder] = self._hidden(folder)
        return f"{self._stand_ins[folder]}/{rest}"

    def _recalled(self, digest: str) -> str | None:
        with suppress(OSError):
            if cache := cache_folder("places"):
                folder = os.fsdecode((cache / digest).read_bytes())
                return folder if digest_of_path(folder) == digest else None
        return None

    def reveal(self, path: str) -> str:
        if not (match := _HIDDEN.match(path)):
            return path
        if match[1] not in self._folders:
            self._folders[match[1]] = self._recalled(match[1])
        folder = self._folders[match[1]]
        return path if folder is None else f"{folder}/{path[match.end() :]}".replace("/", os.sep)
