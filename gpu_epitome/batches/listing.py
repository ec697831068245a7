"""Reads a `--files-from` list, however it was saved or typed.

A line that names a file as it stands is taken as it stands. Any other spelling is taken only if it names one, so a
guess can never bring in a path that the list does not mean.
"""

import codecs
import os
import re
import shlex
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import unquote

from ..errors import InputError
from ..files import PathLike, reading

# UTF-32's come first, since the little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_CODE_PAGES = ("cp1252", "cp850", "mac-roman")  # of Windows' editors, its console, and Excel on a Mac
_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019")
_BLANKS = " \t\r\n\xa0\u200b\u202a\ufeff\x1a"  # with the invisible marks that copying and joining files leave


def _unquoted(text: str) -> str:
    text = text.strip(_BLANKS)
    return text[1:-1] if len(text) > 2 and text[0] + text[-1] in _QUOTES else text


def _spellings(line: str) -> Iterator[str]:
    bare = re.sub(r"\s+#.*", "", line).rstrip(_BLANKS + ",;")  # without a comment, or a spreadsheet's empty cells
    for text in (line, bare):
        path = _unquoted(text)
        yield from (path, path.strip('"'), path.replace("\\", "/"))
        if path.startswith("~/"):
            yield os.path.expanduser(path)
        if path.startswith("file:///"):
            yield unquote(path.removeprefix("file://"))
        with suppress(ValueError):
            (word,) = shlex.split(text)  # as a shell escapes it
            yield word


def _on_disk(path: str) -> str:
    """With each part's accents composed or not, as the disk has them."""
    found = "/" if path.startswith("/") else ""
    for part in filter(None, path.split("/")):
        forms = (part, unicodedata.normalize("NFC", part), unicodedata.normalize("NFD", part))
        paths = [os.path.join(found, form) for form in forms]
        found = next(filter(os.path.lexists, paths), paths[0])
    return found


def _meant(line: bytes) -> str:
    """The path that a line names; if there is none, its plainest reading, or nothing for a comment."""
    text = os.fsdecode(line)
    if os.path.lexists(text):
        return text
    readings = [text]
    try:
        line.decode()
    except UnicodeError:
        readings += [line.decode(page, "replace") for page in _CODE_PAGES]
    for spelling in (spelling for one in readings for spelling in _spellings(one)):
        if spelling.strip("/") and os.path.lexists(path := _on_disk(spelling)):  # a stray backslash is not the root
            return path
    plain = text.strip(_BLANKS)
    return "" if plain.startswith("#") or not plain.strip(",;\"'/") else _unquoted(plain)


def _count_found(lines: list[bytes]) -> int:
    return sum(os.path.lexists(_meant(line)) for line in lines)


def _with_nuls(data: bytes) -> list[bytes]:
    """Either from `find -print0`, or in UTF-16 or UTF-32 with no mark, where "." and "/" stand between NULs too."""
    for encoding in _WIDE:
        wide = data.decode(encoding, "replace").rstrip("\0").encode()
        if b"\0" not in wide and _count_found(lines := wide.splitlines()):
            return lines
    parts = [part for part in data.split(b"\0") if part]
    words = [part for part in parts if len(part) > 1]
    if words == parts or (b"/" not in parts and (any(map(os.path.lexists, words)) or all(map(os.path.lexists, parts)))):
        return parts
    raise InputError("it is not a list of paths, or is in UTF-16 or UTF-32 and names no file that exists")


def _lines(data: bytes) -> list[bytes]:
    if encoding := next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None):
        data = data.decode(encoding, "replace").encode()
    return _with_nuls(data) if b"\0" in data else data.removeprefix(codecs.BOM_UTF8).splitlines()


def listed_in(path: PathLike) -> list[str]:
    """One path a line, relative to the working folder."""
    with reading(path), open(path, "rb") as file:
        paths = list(filter(None, map(_meant, _lines(file.read()))))
    beside = (os.path.join(os.path.dirname(path), listed) for listed in paths)
    if not any(map(os.path.lexists, paths)) and any(map(os.path.lexists, beside)):
        raise InputError(f"{path}: its paths start from its own folder, and must start from the working folder")
    return paths
