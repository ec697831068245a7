import hashlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from gpu_epitome.codecs.entropy import LARGEST, EntropyReader, EntropyWriter
from gpu_epitome.errors import InputError


def packed(values, *contexts, bits=0):
    writer = EntropyWriter()
    writer.put(values, *contexts, model="test", bits=bits)
    assert len(writer) == len(writer.finish())
    return writer.finish()


@given(
    arrays(np.int32, array_shapes(min_dims=0, min_side=0), elements=st.integers(-LARGEST, LARGEST)), st.integers(1, 24)
)
def test_numbers_and_symbols_come_back(values, bits):
    writer, symbols = EntropyWriter(), values & (1 << bits) - 1
    writer.put(values.T, model="numbers")
    writer.put(symbols, values, 3, model="symbols", bits=bits)
    reader = EntropyReader(writer.finish())
    assert np.array_equal(reader.take(values.T.shape, model="numbers"), values.T)
    assert np.array_equal(reader.take(values.shape, values, 3, model="symbols", bits=bits), symbols)
    reader.finish()


@pytest.mark.parametrize(("count", "excess"), [(300, 1.15), (30_000, 1.02)])
def test_the_size_is_near_the_entropy(count, excess):
    values = np.random.default_rng(0).laplace(0, 2, count).round().astype(int)
    shares = np.unique(values, return_counts=True)[1] / count
    assert 8 * len(packed(values)) < excess * count * -(shares * np.log2(shares)).sum()


def test_contexts_and_runs_are_learned():
    values = np.random.default_rng(0).integers(0, 16, 4000)
    assert len(packed(values, values * 7, bits=4)) < 0.1 * len(packed(values, bits=4))
    assert len(packed(np.zeros((500, 500), int))) < 16


def test_the_bytes_are_frozen():
    values = (np.arange(6000).reshape(60, 100) ** 3 % 1009 - 500) // (1 + np.arange(100))
    data = packed(values, np.arange(100) // 10) + packed(values & 31, bits=5)
    assert hashlib.sha256(data).hexdigest()[:16] == "7ad50b3c447cc5a9"


@given(st.binary(max_size=60), st.integers(0, 24))
def test_any_bytes_give_values_in_range_or_an_error(data, bits):
    with suppress(InputError):
        values = EntropyReader(data).take((5, 4), model="test", bits=bits)
        assert values.min() >= (0 if bits else -LARGEST) and values.max() <= ((1 << bits) - 1 if bits else LARGEST)


def test_a_wrong_length_or_range_is_refused():
    data = packed(np.arange(200))
    with pytest.raises(InputError, match="ends within its test"):
        EntropyReader(data[:-9]).take(200, model="test")
    with pytest.raises(InputError, match="impossible value"):
        EntropyReader(data).take(200, model="test", most=198)
    reader = EntropyReader(data + b"\0")
    reader.take(200, model="test")
    with pytest.raises(InputError, match="does not end"):
        reader.finish()
    with pytest.raises(ValueError, match="from 0 to 7"):
        packed([8], bits=3)
