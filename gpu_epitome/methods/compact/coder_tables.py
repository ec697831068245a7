"""The format's tables, as the encoder's kernels want them (kernels/methods/compact/work.h)."""

from functools import cache

import numpy as np

from ...factoring.compact import BLOCK
from ...factoring.tables import (
    CODE_BITS,
    CONTEXTS,
    END_OF_LIST,
    ESCAPE,
    LEAF_SIDES,
    basis,
    bits_after,
    codes,
    in_stream_order,
    scan,
)


@cache
def codewords() -> np.ndarray:
    symbols = np.arange(END_OF_LIST + 1)
    after = np.array([bits_after(symbol) for symbol in symbols.tolist()])
    table = np.zeros((CONTEXTS, 256), np.uint32)
    for row, code in zip(table, codes()):
        escape, escape_length = code[ESCAPE]
        bits = in_stream_order(escape, escape_length) | symbols << escape_length
        lengths = np.full(len(symbols), escape_length + CODE_BITS)
        for symbol in code.keys() - {ESCAPE}:
            bits[symbol], lengths[symbol] = in_stream_order(*code[symbol]), code[symbol][1]
        row[symbols] = bits | lengths << 16 | lengths + after << 24
    return table


def _lateness(side: int, number: int) -> np.ndarray:
    """[v][u]: the logarithm of a coefficient's place in a scan."""
    places = np.zeros((BLOCK, BLOCK))
    places.ravel()[scan(side, number)] = np.log2(2 + np.arange(side**2))
    return places[:side, :side]


@cache
def analysis() -> np.ndarray:
    """The basis is rounded, and so not quite orthogonal. Its true inverse undoes it all the same."""
    forward, later, orders = [], [], []
    for tier, side in enumerate(LEAF_SIDES):
        leaves = BLOCK // side
        forward.append(np.kron(np.eye(leaves), np.linalg.inv(basis(side) / (64 * np.sqrt(side)))))
        later += [np.tile(_lateness(side, number) - _lateness(side, 1), (leaves, leaves)) for number in (2, 3)]
        orders.append(np.tile(np.indices((side, side)).sum(axis=0) << tier, (leaves, leaves)))
    return np.array([*forward, *later, *orders], np.float32)
