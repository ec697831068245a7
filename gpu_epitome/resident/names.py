"""Finds an image by its name, or by its source's path, as a NeRF's `transforms.json` gives it."""

import posixpath
from collections import Counter
from collections.abc import Iterator, Sequence

from ..batches.places import digest_of_name
from ..errors import OptionError


class Names:
    """`roots` tell the folders that the names start from; see Survey."""

    def __init__(self, names: Sequence[str], roots: frozenset[str]) -> None:
        self._names, self._roots, uses = names, roots, Counter(names)
        self._indices = {name: index if uses[name] == 1 else None for index, name in enumerate(names)}

    def _readings(self, path: str) -> Iterator[str]:
        """Its tails, the longest first. `test/0.png` is not the image `0` of a batch of `train`."""
        yield path
        parts = posixpath.normpath(path.replace("\\", "/")).split("/")
        for start in range(len(parts)):
            if not start or "" in self._roots or digest_of_name(parts[start - 1]) in self._roots:
                tail = "/".join(parts[start:])
                yield from (tail, posixpath.splitext(tail)[0])

    def find(self, path: str) -> str | None:
        return next((name for name in self._readings(path) if name in self._indices), None)

    def index(self, path: str) -> int:
        if (name := self.find(path)) is None:
            raise OptionError(f"there is no image {path!r}; the names begin {', '.join(map(repr, self._names[:5]))}")
        if (index := self._indices[name]) is None:
            raise OptionError(f"several files have an image {name!r}, so give its index")
        return index
