"""Lists of matches are dataclasses of arrays, one for each field. These work on all the fields at once."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")


def joined(records: Sequence[Record], axis: int = 0) -> Record:
    fields = zip(*(vars(record).values() for record in records))
    return type(records[0])(*(np.concatenate(arrays, axis) for arrays in fields))


def picked(record: Record, index: Any) -> Record:
    return type(record)(*(array[index] for array in vars(record).values()))
