"""What a run learns of the sources that a folder knows and the run lacks.

A file that has gone counts as gone only when its own folder or list is run. So one part can be batched and deleted
before the next, and both stay in the set.
"""

import os

from .folder import Folder
from .index import SourceFile
from .places import is_below
from .sources import Found


def _is_missing(path: str) -> bool:
    """A file that merely cannot be reached is not, and nor is one whose folder is not known here."""
    try:
        os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return os.path.isabs(path)
    except (OSError, ValueError):
        pass
    return False


class Scope:
    """The places that a run has looked in."""

    def __init__(self, found: Found) -> None:
        self._found, self._folders = found, set(map(os.path.realpath, found.folders))
        self._unreadable = {source.path for source in found.unreadable}
        self._archives = {source.file for source in found.sources if source.member}
        self._paths = {source.path for source in found.sources}
        self._identities = {source.identity for source in found.sources}

    def _has_left(self, source: SourceFile) -> bool:
        if source.member and source.file in self._archives:
            return True
        return _is_missing(source.file)

    def no_longer_exists(self, source: SourceFile) -> bool:
        """Neither at its path, nor where that led."""
        return self._has_left(source) and (not source.origin or _is_missing(source.origin))

    def has_gone(self, source: SourceFile) -> bool:
        is_rerun = self._found.is_continued and source.via == self._found.via
        if is_rerun or is_below(source.identity, self._folders) or is_below(source.path, self._unreadable):
            return self._has_left(source) or source.path in self._paths  # the link on its way now leads elsewhere
        return False

    def settles(self, source: SourceFile) -> bool:
        """Whether an earlier run's gap is void, since there is no such source now."""
        if source.identity in self._identities:
            return False
        if source.path in self._paths or source.path in self._unreadable or is_below(source.identity, self._folders):
            return True
        is_nowhere = _is_missing(source.file) or not os.path.isabs(source.path)
        return is_nowhere and (source.via == self._found.via or source.place[1] in self._found.by_path)


def settle_absent(folder: Folder, found: Found, absent: list[SourceFile], prune: bool) -> None:
    """Mark the held sources that have gone, and forget the gaps that no longer are any."""
    if not found.sources:  # as when a disk is not mounted
        return
    scope = Scope(found)
    for source in absent:
        source.gone = source.gone or scope.has_gone(source)
    for identity, gap in list(folder.gaps.items()):
        if scope.settles(gap.inputs[0]) or (prune and scope.no_longer_exists(gap.inputs[0])):
            del folder.gaps[identity]
    if not (gone := list(filter(scope.no_longer_exists, absent))):
        return
    example = gone[0].path
    inputs = f"{example}, now gone" if len(gone) == 1 else f"{len(gone)} inputs that have gone, such as {example}"
    if prune:
        folder.prune(gone)
        found.notes.append(f"{folder.path}: pruned what it held of {inputs}")
    else:
        found.notes.append(f"{folder.path}: it keeps what it holds of {inputs}; --prune removes that")
