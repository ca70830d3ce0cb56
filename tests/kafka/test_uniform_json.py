import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamsketch.kafka._formats.json_rows import _objects
from streamsketch.kafka._formats.uniform_json import uniform_rows

FILLER = [b'{"a": 1, "b": 2.5}'] * 70


def test_numbers_of_every_size_are_read_exactly_as_python_and_arrow_read_them(rng):
    floats = rng.standard_normal(50_000) * 10.0 ** rng.integers(-200, 14, 50_000)
    integers = rng.integers(-(10**17), 10**17, 50_000)
    rows = [{"é": a, "id": b} for a, b in zip(floats.tolist(), integers.tolist(), strict=True)]
    messages = [json.dumps(row, ensure_ascii=False).encode() for row in rows]
    assert uniform_rows(messages).to_pylist() == rows
    assert uniform_rows(messages).equals(_objects(messages)[0])


@given(st.text("-+.eE0123456789 ,}\0", max_size=24) | st.floats().map(repr), st.booleans())
def test_any_value_is_read_as_arrow_reads_it_or_left_to_arrow(text, comes_first):
    message = b'{"a": %b, "b": 2.5}' % text.encode()
    messages = [message, *FILLER] if comes_first else [*FILLER, message]
    if (found := uniform_rows(messages)) is not None:
        assert found.equals(_objects(messages)[0])


@pytest.mark.parametrize("value", ["9007199254740993.0", "1e23", "0.1", "-0", "1E+2", "5e-324"])
def test_a_value_near_a_tie_is_never_rounded_the_wrong_way(value):
    found = uniform_rows([*FILLER, b'{"a": 1, "b": %b}' % value.encode()])
    assert found is None or found["b"][-1].as_py() == np.float64(value)


@pytest.mark.parametrize(
    "odd",
    [b'{"b": 1, "a": 2}', b'{"a": null, "b": 2}', b'{"a": 01, "b": 2}', b'{"a": 1, "b": 2', b"",
     b'{"a": 1, "b": 2}}', b'{"a": 1, "a": 2}', b'{"a": 1., "b": 2}', b'{"a": 1, "b": 1e'],
)  # fmt: skip
def test_one_odd_message_leaves_the_batch_to_arrow(odd):
    assert uniform_rows(FILLER) is not None
    assert uniform_rows([*FILLER, odd]) is None and uniform_rows([odd, *FILLER]) is None
