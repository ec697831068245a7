"""Reads a `--files-from` list. A reading is taken only if it names a file, so none brings in what was not meant."""

import os
import re
import unicodedata

from charset_normalizer import from_bytes

from ..basics.files import PathLike, reading
from ..errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "cp1252"]
# Blanks, marks, quotes and a spreadsheet's empty cells.
_AROUND = " \t\xa0\u200b\ufeff\x1a\"'\u201c\u201d\u2018\u2019,;"


def _path_in(line: str) -> str:
    """The line as it stands if that is a file, or else without what is around the path; nothing for a comment."""
    bare = re.sub(r"(^|\s)#.*", "", line).strip(_AROUND)
    spellings = [line, *(unicodedata.normalize(form, bare.replace("\\", "/")) for form in ("NFC", "NFD"))]
    paths = (os.fsdecode(spelling.encode()) for spelling in spellings if spelling.strip("/"))  # whatever the locale
    return next(filter(os.path.lexists, paths), bare if bare.strip("/") else "")


def _paths(data: bytes) -> list[str]:
    *parts, rest = data.split(b"\0")
    # Wide text has NULs too, with single bytes between them. `find . -print0` begins with a single dot.
    found = parts[1:] if parts[:1] == [b"."] else parts
    if parts and not rest and all(len(part) > 1 for part in found):
        return list(map(os.fsdecode, parts))
    text = from_bytes(data, threshold=1e9, cp_isolation=_ENCODINGS).best()
    if text is None or "\0" in str(text):
        raise InputError("it is not a list of paths; save it as UTF-8")
    return list(filter(None, map(_path_in, re.split(r"\r\n|\r|\n", str(text)))))


def listed_in(path: PathLike) -> list[str]:
    """One path a line, or a NUL after each, relative to the working folder."""
    with reading(path), open(path, "rb") as file:
        paths = _paths(file.read())
        if paths and not any(map(os.path.lexists, paths)):
            raise InputError(f"none of its paths exists, such as {paths[0]!r}; they must start from the working folder")
    return paths
