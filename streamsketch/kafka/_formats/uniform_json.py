"""The usual stream: flat objects of numbers, all written alike. It is read without a parser.

Arrow's JSON parser costs more than fetching does. Anything else at all is left to it.
"""

import functools
import json
import re
from fractions import Fraction

import numpy as np
import pyarrow as pa

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.json_numbers import read_numbers

_LEAST_MESSAGES = 64
_MOST_EXPONENT = 250
_FIELD = re.compile(rb'(\s*[{,]\s*"[^"\\\x00-\x1f]*"\s*:\s*)[-+.\deE]+')


def uniform_rows(messages: list[bytes]) -> pa.RecordBatch | None:
    """A row for each message, as Arrow would read it, if all differ from the first in numbers."""
    if len(messages) < _LEAST_MESSAGES or not (found := _template(messages[0])):
        return None
    names, pieces = found
    ends = np.cumsum(np.fromiter(map(len, messages), np.int64, len(messages)) + 1) - 1
    text = np.frombuffer(b"\0".join([*messages, bytes(8)]), np.uint8)
    shape = len(names), len(messages)
    # A first message that is far wider than the rest must not size the result.
    if 5 * shape[0] * shape[1] > len(text):
        return None
    template = (
        np.frombuffer(b"".join([*pieces, bytes(8)]), np.uint8),
        np.cumsum([0, *map(len, pieces)]),
    )
    floats, integers, whole = np.empty(shape), np.empty(shape, np.int64), np.ones(len(names), bool)
    if not read_numbers(text, ends, template, _powers_of_ten(), floats, integers, whole):
        return None
    columns = [integers[j] if whole[j] else floats[j] for j in range(len(names))]
    arrays = [
        pa.Array.from_buffers(pa.from_numpy_dtype(c.dtype), len(c), [None, pa.py_buffer(c)])
        for c in columns
    ]
    return pa.RecordBatch.from_arrays(arrays, names)


def _template(message: bytes) -> tuple[list[str], list[bytes]] | None:
    """The field names, and the text around the numbers."""
    parts = _FIELD.split(message)
    if len(parts) < 3 or any(parts[:-1:2]) or parts[-1].strip() != b"}":
        return None
    try:
        names = list(json.loads(message.decode()))
    except ValueError:
        return None
    return (names, [*parts[1::2], parts[-1]]) if len(names) == len(parts) // 2 else None


@functools.cache
def _powers_of_ten() -> Array:
    exact = (Fraction(10) ** power for power in range(-_MOST_EXPONENT, _MOST_EXPONENT + 1))
    return np.array([(float(each), float(each - Fraction(float(each)))) for each in exact])
