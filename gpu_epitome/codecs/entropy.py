"""Entropy coding of integer arrays, by adaptive context mixing in integers alone (docs/format/epz.md).

A value is split into bits, and a range coder codes each at its estimated chance. Several contexts, such as the value's
neighbours, each keep a running estimate, and a mixer learns how far to trust each. Both directions learn as they go, so
a stream holds no tables. A `EntropyReader` must therefore make the calls that the `EntropyWriter` made, in their order
and with the same models and contexts.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..device import host_device
from ..errors import InputError

LARGEST = (1 << 30) - 1
MOST_CONTEXTS = 4
MOST_BITS = 24
_READING, _LOW, _HIGH, _WINDOW, _AT, _SIZE, _TABLES = range(7)  # `Memory` in kernels/codecs/entropy.h
_SLOTS = 1 << 20
_MIXER_WORDS = 512 * 9  # of one model
_DECAY = 4278222805  # exp(-1 / 256), in 32 bits


@cache
def _tables() -> np.ndarray:
    """From a logit to a chance and back, for chances of a half and above."""
    squash, odds = [], 1 << 32
    for _ in range(3072):
        squash.append(min((1 << 48) // ((1 << 32) + odds), 65535))
        odds = odds * _DECAY >> 32
    return np.concatenate([squash, np.searchsorted(squash, 32776 + 16 * np.arange(2048))])


class EntropyCoder:
    """What both directions share: the bytes, the coder's state, and all that its models have learned."""

    def __init__(self, data: np.ndarray) -> None:
        self._bytes, self._host = data, host_device()
        self._memory = np.zeros(_TABLES + len(_tables()) + _SLOTS, np.uint32)
        self._memory[_TABLES:-_SLOTS], self._memory[_HIGH] = _tables(), 0xFFFFFFFF
        self._mixers = defaultdict[str, np.ndarray](lambda: np.zeros(_MIXER_WORDS, np.int32))

    def run(self, file: str, kernel: str, model: str, /, **arguments: Any) -> None:
        """Run a kernel of kernels/codecs that includes entropy.h. Its contiguous arrays are changed in place."""
        self._memory[_SIZE] = len(self._bytes)
        arguments.update(memory=self._memory, bytes=self._bytes, mixers=self._mixers[model])
        uploaded = {name: self._host.upload(one) for name, one in arguments.items() if isinstance(one, np.ndarray)}
        launch = getattr(self._host.program(f"codecs/{file}"), kernel)
        launch(1, model=zlib.crc32(model.encode()), **arguments | uploaded)

    def _code(self, values: np.ndarray, contexts: Sequence[ArrayLike], model: str, bits: int) -> None:
        assert len(contexts) <= MOST_CONTEXTS and 0 <= bits <= MOST_BITS
        if values.size:
            given = np.array([np.broadcast_to(context, values.shape) for context in contexts], np.int32, order="C")
            rows = values.reshape(-1, values.shape[-1] if values.ndim else 1)
            self.run(
                "entropy_host",
                "code_array",
                model,
                values=rows,
                rows=rows.shape[0],
                columns=rows.shape[1],
                given=given,
                contexts=len(contexts),
                bits=bits,
            )


class EntropyWriter(EntropyCoder):
    """A stream that grows as values are put in."""

    def __init__(self) -> None:
        super().__init__(np.empty(0, np.uint8))

    def __len__(self) -> int:
        """The bytes that `finish` would give."""
        return int(self._memory[_AT]) + 1

    def run(self, file: str, kernel: str, model: str, /, **arguments: Any) -> None:
        """Makes room for 16 bytes for each number in the arrays; pages that stay unwritten cost nothing."""
        numbers = sum(one.size for one in arguments.values() if isinstance(one, np.ndarray))
        used, wanted = len(self) - 1, 16 * numbers + 4096
        if used + wanted > len(self._bytes):
            before, self._bytes = self._bytes, np.empty(min(used + 2 * wanted, 1 << 31), np.uint8)
            self._bytes[:used] = before[:used]
        super().run(file, kernel, model, **arguments)
        if len(self) > len(self._bytes):
            raise InputError("the coded stream would be over its limit of 2 GiB")

    def put(self, values: ArrayLike, *contexts: ArrayLike, model: str, bits: int = 0) -> None:
        """Signed numbers, cheapest when small; or with `bits`, symbols from 0 to 2**bits - 1 in no order.

        Each is predicted from its neighbours along the last two axes, and from each context, an integer array that
        broadcasts to the values' shape. Calls with the same `model` share what has been learned.
        """
        values = np.asarray(values)
        least, most = (0, (1 << bits) - 1) if bits else (-LARGEST, LARGEST)
        if values.size and (values.dtype.kind not in "biu" or values.min() < least or values.max() > most):
            raise ValueError(f"{model} must be whole numbers from {least} to {most}")
        self._code(np.array(values, np.int32, order="C"), contexts, model, bits)

    def finish(self) -> bytes:
        return self._bytes[: len(self) - 1].tobytes() + bytes([(int(self._memory[_LOW]) >> 24) + 1])


class EntropyReader(EntropyCoder):
    """Takes values out. Any bytes give values or an InputError, in a time bounded by the shapes asked for."""

    def __init__(self, data: bytes) -> None:
        super().__init__(np.frombuffer(data, np.uint8))
        self._memory[[_READING, _WINDOW, _AT]] = 1, int.from_bytes(data[:4].ljust(4, b"\0")), 4

    def run(self, file: str, kernel: str, model: str, /, **arguments: Any) -> None:
        super().run(file, kernel, model, **arguments)
        if self._memory[_AT] > len(self._bytes) + 3:
            raise InputError(f"the file is damaged: a stream ends within its {model}")

    def take(
        self,
        shape: int | tuple[int, ...],
        *contexts: ArrayLike,
        model: str,
        bits: int = 0,
        least: float = -math.inf,
        most: float = math.inf,
    ) -> np.ndarray:
        """int32, of a shape that the caller has bounded. A value outside `least` to `most` is an InputError."""
        values = np.zeros(shape, np.int32)
        self._code(values, contexts, model, bits)
        if values.size and (values.min() < least or values.max() > most):
            raise InputError(f"the file is damaged: a stream has an impossible value in its {model}")
        return values

    def finish(self) -> None:
        if self._memory[_AT] != len(self._bytes) + 3:
            raise InputError("the file is damaged: a stream does not end where its contents do")
