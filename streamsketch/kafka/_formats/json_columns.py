"""The fields of scanned JSON as Arrow columns, equal to those that Arrow's parser would give.

Plain numbers, booleans and strings come straight from the scan. Any other field in use goes to
Arrow's parser by itself, so that what its neighbours hold does not matter.
"""

import functools
import json
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._columns.arrow.structs import parents, with_parents
from streamsketch._linalg.kernels import json_scan as js
from streamsketch._sources.formats.json_text import MOST_DEPTH, parse_objects
from streamsketch.kafka._formats.buffers import bits

_MOST_EXPONENT = 250
# Fields times rows. Many messages that need more are read by halves.
_MOST_CELLS, _MOST_CELLS_ALONE = 2**24, 2**27
# The scan keeps a position in 31 bits.
_MOST_BYTES = 2**31 - 16
_NUMBER = js.INTEGER | js.FLOAT


class Scan:
    """`outcomes` has each message's number of rows, or its fault as a negative number."""

    def __init__(self, messages: Sequence[bytes], wanted: frozenset[str] | None) -> None:
        self._wanted, self._is_alone = wanted, len(messages) == 1
        self._text = b"\0".join([*messages, bytes(8)])
        if len(self._text) > _MOST_BYTES:
            raise DataError("The message is too long.")
        self._bytes = np.frombuffer(self._text, np.uint8)
        ends = np.cumsum(np.fromiter(map(len, messages), np.int64, len(messages)) + 1) - 1
        self.outcomes = np.empty(len(messages), np.int64)
        rows, width = len(messages), 16 + min(messages[0].count(b":"), 2 * js.MOST_UNUSED)
        while (done := self._scan(ends, rows, width)) < len(messages):
            if self.outcomes[done] == js.NO_FIELD_LEFT:
                width *= 4
            else:  # Going by the rows so far.
                rows = min(rows * max(2, 1 + len(messages) // (done + 1)), len(self._text))

    def _scan(self, ends: Array, rows: int, width: int) -> int:
        if rows * width > (_MOST_CELLS_ALONE if self._is_alone else _MOST_CELLS):
            raise DataError("The message has too many different fields.")
        fields, totals = np.zeros((width, 8), np.int64), np.array([1, 0])
        fields[0, js.USE] = js.USED if self._wanted is None else js.ABOVE_USED
        tree = fields, np.zeros(2 * width + 1, np.int64), totals, _uses(self._wanted)
        # An odd number of cache lines apart, the fields do not evict each other.
        shape = width, (rows + 7) // 8 * 8 | 8
        cells = np.zeros(shape, np.uint8), np.empty(shape, np.int64), np.empty(shape, np.int64)
        stack = np.empty((MOST_DEPTH, 2), np.int64)
        done: int = js.scan(self._bytes, ends, tree, cells, stack, _powers_of_ten(), self.outcomes)
        self._fields, (self._kinds, self._values, self._spans) = fields[: totals[0]], cells
        return done

    def rows(self) -> pa.RecordBatch:
        """For a scan with no faults. Raises if a field in use has no one type."""
        if not self._text.isascii():
            self._text.decode()  # The scan does not check.
        count, fields = int(self.outcomes.sum()), self._fields.tolist()
        self._kinds = self._kinds[: len(fields), :count]
        self._values, self._spans = self._values[:, :count], self._spans[:, :count]
        is_full = (self._kinds.min(axis=1) > js.NULL).tolist()
        quoted = b",".join([self._text[field[js.KEY] : field[js.KEY_END]] for field in fields[1:]])
        keys = ["", *json.loads(f"[{quoted.decode()}]")]
        names = list(keys)
        for at, field in enumerate(fields):
            if field[js.PARENT]:
                names[at] = f"{names[field[js.PARENT]]}.{keys[at]}"
        children: list[dict[str, pa.Array]] = [{} for _ in fields]
        # A field comes after its parent, so backwards every struct finds its fields done.
        for at in range(len(fields) - 1, 0, -1):
            seen, siblings = fields[at][js.SEEN] & ~js.NULL, children[fields[at][js.PARENT]]
            valid = None if is_full[at] else bits(self._kinds[at] > js.NULL)
            if seen == js.OBJECT:
                inner = dict(reversed(children[at].items()))
                kind = pa.struct([(key, column.type) for key, column in inner.items()])
                column = pa.Array.from_buffers(kind, count, [valid], children=list(inner.values()))
            elif (column := self._plain(at, seen, valid)) is None:
                column = self._other(at, seen, names[at])
            if keys[at] in siblings:  # One key, escaped in two ways.
                column = self._either(siblings.pop(keys[at]), column, names[at])
            siblings[keys[at]] = column
        return pa.RecordBatch.from_arrays(list(children[0].values())[::-1], list(children[0])[::-1])

    def _plain(self, at: int, seen: int, valid: pa.Buffer | None) -> pa.Array | None:
        values = self._values[at]
        if not seen:
            return pa.nulls(len(values))
        if seen == js.STRING:
            spans = np.where(self._kinds[at] == js.STRING, self._spans[at], 2)
            starts = (spans >> 32) + 1
            offsets = np.zeros(len(spans) + 1, np.int32)
            np.cumsum((spans & 2**32 - 1) - 1 - starts, out=offsets[1:])
            letters = np.empty(offsets[-1], np.uint8)
            js.gather(self._bytes, starts, offsets, letters)
            buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(letters)]
            return pa.Array.from_buffers(pa.string(), len(values), buffers)
        if seen == js.BOOLEAN:
            return pa.Array.from_buffers(pa.bool_(), len(values), [valid, bits(values == 1)])
        if seen & ~_NUMBER:
            return None
        if seen == _NUMBER:
            values = np.where(self._kinds[at] == js.INTEGER, values, values.view(np.float64))
        kind = pa.int64() if seen == js.INTEGER else pa.float64()
        return pa.Array.from_buffers(kind, len(values), [valid, pa.py_buffer(values)])

    def _other(self, at: int, seen: int, name: str) -> pa.Array:
        kinds = self._kinds[at]
        if not self._is_used(name):
            # Its numbers are enough for the warning that a field which was left out has some.
            numbers = self._plain(at, seen & _NUMBER, bits(kinds & _NUMBER != 0))
            assert numbers is not None
            return numbers
        spans = np.where(kinds != 0, self._spans[at], 0).tolist()
        texts = [self._text[span >> 32 : span & 2**32 - 1] or b"null" for span in spans]
        opening = b"{%b:" % json.dumps(name, ensure_ascii=False).encode()
        try:
            return parse_objects(b"%b%b}" % (opening, (b"}\n" + opening).join(texts))).column(0)
        except pa.ArrowInvalid:
            if not self._is_alone or seen != js.ARRAY or name in (self._wanted or ()):
                raise
        # Nobody asked for this array by name. As text, it is left out like any other text.
        return pa.array([None if text == b"null" else text.decode() for text in texts], pa.string())

    def _is_used(self, name: str) -> bool:
        if self._wanted is None or not self._wanted.isdisjoint([name, *parents(name)]):
            return True
        return name in _with_parents(self._wanted)

    def _either(self, one: pa.Array, other: pa.Array, name: str) -> pa.Array:
        if self._is_used(name):
            raise DataError(f"The message has the field {name!r} twice.")
        return other if other.null_count < one.null_count else one


@functools.lru_cache(16)
def _with_parents(wanted: frozenset[str]) -> frozenset[str]:
    return frozenset(with_parents(wanted))


@functools.lru_cache(16)
def _uses(wanted: frozenset[str] | None) -> Array:
    """The hash of each name that matters, above its use."""
    wanted = wanted or frozenset()
    names = list(_with_parents(wanted))
    uses = np.empty((2, len(names)), np.int64)
    uses[1] = [js.USED if name in wanted else js.ABOVE_USED for name in names]
    encoded = [name.encode(errors="replace") for name in names]
    ends = np.cumsum(list(map(len, encoded)), dtype=np.int64)
    js.hash_names(np.frombuffer(b"".join(encoded), np.uint8), ends, uses[0])
    return uses


@functools.cache
def _powers_of_ten() -> Array:
    exact = (Fraction(10) ** power for power in range(-_MOST_EXPONENT, _MOST_EXPONENT + 1))
    return np.array([(float(each), float(each - Fraction(float(each)))) for each in exact])
