"""The residual's codes and scans as one array of constants, which tokens.glsl reads.

A canonical code needs no tree. Take the next 8 bits as a number, the first one highest: the codeword is at least n bits
long if that number reaches the *limit* of n, and its symbol's index is the codeword plus the *offset* of its length.
So each code is one vector of 8 limits and 8 offsets, a byte each. Limits are halved, to fit. The limit and the offset
of 1 bit are always 0, so their two bytes say where the code's symbols start. The scans and the symbols follow.
"""

from collections import Counter
from functools import cache
from itertools import product

import numpy as np

from ...factoring import tables
from .translate import constant_vectors

_VECTOR_BYTES = 16
SCANS_START = _VECTOR_BYTES * tables.CONTEXTS


def _code_vector(code: tables.Code, first_symbol: int) -> bytes:
    limits, offsets, codeword, index = [], [], 0, 0
    counts = Counter(length for _, length in code.values())
    for length in range(1, tables.CODE_BITS + 1):
        limits.append((codeword << tables.CODE_BITS - length) // 2)
        offsets.append((index - codeword) % 256)
        codeword, index = 2 * (codeword + counts[length]), index + counts[length]
    offsets[0], limits[0] = divmod(first_symbol, 256)
    return bytes(limits + offsets)


def _packed() -> bytes:
    codes = tables.codes()
    scans = b"".join(bytes(tables.scan(*one).tolist()) for one in product(sorted(tables.LEAF_SIDES), tables.SCANS))
    vectors, symbols = b"", b""
    for code in codes:
        vectors += _code_vector(code, SCANS_START + len(scans) + len(symbols))
        symbols += bytes(sorted(code, key=code.__getitem__))
    data = vectors + scans + symbols
    return data + bytes(-len(data) % _VECTOR_BYTES)


@cache
def code_tables(language: str) -> str:
    """The array's declaration."""
    return constant_vectors("EPITOME_TABLES", np.frombuffer(_packed(), "<u4").reshape(-1, 4).tolist(), language)
