"""JSON from a file that is not trusted, as typed records."""

import json
import math
from typing import Any, TypeVar

import msgspec

from ..errors import InputError, cause

_Record = TypeVar("_Record")


def _finite(text: str) -> float:
    if not math.isfinite(float(text)):
        raise ValueError(f"{text} is no finite number")
    return float(text)


def parse_object(data: bytes) -> dict[str, Any]:
    """Through `json`, since msgspec's parser takes neither an editor's byte-order mark nor a name that is not UTF-8."""
    try:
        value = json.loads(data, parse_float=_finite, parse_constant=_finite)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the description is not valid JSON: {cause(error)}") from None
    if not isinstance(value, dict):
        raise InputError("the description is not an object")
    return value


def checked(value: object, kind: type[_Record], what: str = "member") -> _Record:
    """A part of a description, if it has the types and the ranges that `kind` declares."""
    try:
        return msgspec.convert(value, kind)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise InputError(f"the description has a missing or impossible {what}: {cause(error)}") from None
