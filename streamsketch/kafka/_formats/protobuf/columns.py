"""Protobuf messages as Arrow columns, with no Python for each message.

The values of a field are spans of the joined messages: rows of (owner, start, stop), where the
owner is the row of the result that a value belongs to. A nested message is read from its spans in
turn, so one that comes in several pieces is merged, as Protobuf prescribes.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._columns.arrow.numbers import to_numpy
from streamsketch._linalg.kernels.messages import protobuf as wire
from streamsketch.kafka._formats.buffers import nullable, validity
from streamsketch.kafka._formats.protobuf.fields import Field
from streamsketch.kafka._formats.shapes import as_batch

# Larger field numbers are rare, and are searched for instead of looked up.
_TABLE_SIZE = 4096
_DAMAGED = "The message is not Protobuf, or is cut short. Check the format and the schema."
_DTYPES = {
    "double": np.float64,
    "float": np.float32,
    "bool": np.uint64,
    **dict.fromkeys(("int64", "sfixed64", "sint64"), np.int64),
    **dict.fromkeys(("int32", "sfixed32", "sint32", "enum"), np.int32),
    **dict.fromkeys(("uint64", "fixed64"), np.uint64),
    **dict.fromkeys(("uint32", "fixed32"), np.uint32),
}


def read_rows(messages: Sequence[bytes], fields: tuple[Field, ...]) -> pa.RecordBatch:
    count = len(messages)
    lengths = np.fromiter(map(len, messages), np.int64, count)
    stops = np.cumsum(lengths)
    spans = np.column_stack([np.arange(count), stops - lengths, stops])
    reader = _Reader(np.frombuffer(b"".join(messages), np.uint8), lenient=count == 1)
    return as_batch(reader.struct(fields, spans, count))


class _Reader:
    """If `lenient`, text that is not UTF-8 stays bytes, which matters only if it is used."""

    def __init__(self, data: Array, *, lenient: bool) -> None:
        self._data, self._lenient = data, lenient

    def struct(self, fields: tuple[Field, ...], spans: Array, count: int) -> pa.Array:
        found = self._find(fields, spans)
        for oneof in {field.oneof for field in fields} - {None}:
            _keep_last_member(found, [i for i, f in enumerate(fields) if f.oneof == oneof], count)
        columns = {
            field.name: (self._lists if field.is_repeated else self._single)(field, own, count)
            for field, own in zip(fields, found, strict=True)
            if field.is_read
        }
        kind = pa.struct({name: column.type for name, column in columns.items()})
        buffers = [validity(_present(spans, count))]
        return pa.Array.from_buffers(kind, count, buffers, children=list(columns.values()))

    def _find(self, fields: tuple[Field, ...], spans: Array) -> list[Array]:
        numbers = np.array([field.number for field in fields], np.int64)
        wires = np.array([field.allowed_wires for field in fields], np.int64)
        slots, is_small = np.full(_TABLE_SIZE, -1, np.int64), numbers < _TABLE_SIZE
        slots[numbers[is_small]] = np.flatnonzero(is_small)
        arguments = self._data, spans, slots, numbers, wires
        counts = np.zeros(len(fields), np.int64)
        outcome = wire.find_fields(*arguments, counts, np.empty((0, 3), np.int64))
        if outcome == wire.DAMAGED:
            raise DataError(_DAMAGED)
        if outcome != wire.SOUND:
            # Protobuf's own parser skips such a field, which would then pass for a zero.
            field = fields[outcome]
            raise DataError(
                f"The field {field.name!r} is not written as {field.kind}: the message has "
                "another schema."
            )
        stops, found = np.cumsum(counts), np.empty((counts.sum(), 3), np.int64)
        wire.find_fields(*arguments, stops - counts, found)
        return [found[stop - size : stop] for stop, size in zip(stops, counts, strict=True)]

    def _single(self, field: Field, spans: Array, count: int) -> pa.Array:
        """Of a field that occurs twice, the last value counts."""
        if field.kind in ("message", "group"):
            column = self.struct(field.fields, spans, count)
            return column if field.finish is None else field.finish(column)
        if field.kind in ("string", "bytes"):
            return self._text(field, spans, count)
        values, counts = self._numbers(field, spans, count)
        if len(values) == count and counts.all():
            return _number_column(field, values)
        is_present = counts > 0
        filled = np.full(count, field.default or 0, values.dtype)
        filled[is_present] = values[np.cumsum(counts)[is_present] - 1]
        return _number_column(field, filled, is_present if field.default is None else None)

    def _numbers(self, field: Field, spans: Array, count: int) -> tuple[Array, Array]:
        """All the values, and how many each owner has."""
        most = len(spans)
        if field.is_repeated:
            most = int((spans[:, 2] - spans[:, 1]).sum()) // max(1, field.width)
        words, counts = np.empty(most, np.int64), np.zeros(count, np.int64)
        total = wire.read_numbers(self._data, spans, field.width, words, counts)
        if total == wire.DAMAGED:
            raise DataError(_DAMAGED)
        dtype = np.dtype(_DTYPES[field.kind])
        bits = words[:total].astype(np.uint32) if dtype.itemsize == 4 else words[:total]
        if field.kind.startswith("sint"):
            bits = bits.view(f"u{dtype.itemsize}")
            bits = (bits >> 1) ^ -(bits & 1)
        return bits.view(dtype), counts

    def _text(self, field: Field, spans: Array, count: int) -> pa.Array:
        spans = spans[np.diff(spans[:, 0], append=count) != 0]
        offsets = np.zeros(count + 1, np.int64)
        offsets[spans[:, 0] + 1] = spans[:, 2] - spans[:, 1]
        joined = np.empty(np.cumsum(offsets, out=offsets)[-1], np.uint8)
        wire.copy_spans(self._data, spans, joined)
        is_valid = None if field.default in ("", b"") else _present(spans, count)
        buffers = [validity(is_valid), pa.py_buffer(offsets), pa.py_buffer(joined)]
        column = pa.Array.from_buffers(pa.large_binary(), count, buffers).cast(pa.binary())
        try:
            column = column.cast(pa.string()) if field.kind == "string" else column
        except pa.ArrowInvalid:
            if not self._lenient:
                raise
        return column.fill_null(field.default) if field.default else column

    def _lists(self, field: Field, spans: Array, count: int) -> pa.Array:
        if field.kind in _DTYPES:
            values, counts = self._numbers(field, spans, count)
            return pa.ListArray.from_arrays(_offsets(counts), _number_column(field, values))
        owners, each = spans[:, 0], np.column_stack([np.arange(len(spans)), spans[:, 1:]])
        items = self._single(field, each, len(spans))
        if not field.is_map:
            return pa.ListArray.from_arrays(_offsets(np.bincount(owners, minlength=count)), items)
        # Of two entries with one key, the last counts.
        codes = to_numpy(items.field("key").dictionary_encode().indices)
        _, from_end = np.unique((owners * len(owners) + codes)[::-1], return_index=True)
        kept = np.sort(len(owners) - 1 - from_end)
        items = items.take(nullable(pa.int64(), kept))
        offsets = _offsets(np.bincount(owners[kept], minlength=count))
        return pa.MapArray.from_arrays(offsets, items.field("key"), items.field("value"))


def _present(spans: Array, count: int) -> Array:
    is_present = np.zeros(count, bool)
    is_present[spans[:, 0]] = True
    return is_present


def _offsets(counts: Array) -> pa.Array:
    return nullable(pa.int64(), np.append(0, np.cumsum(counts))).cast(pa.int32())


def _keep_last_member(found: list[Array], members: list[int], count: int) -> None:
    """Setting one member of a oneof clears the others."""
    lasts = np.full((len(members), count), -1)
    for row, member in enumerate(members):
        np.maximum.at(lasts[row], found[member][:, 0], found[member][:, 1])
    for row, member in enumerate(members):
        spans, cleared = found[member], np.delete(lasts, row, axis=0).max(axis=0)
        found[member] = spans[spans[:, 1] > cleared[spans[:, 0]]]


def _number_column(field: Field, values: Array, is_valid: Array | None = None) -> pa.Array:
    if field.labels is not None:
        # The numbers of an enum are labels, not quantities.
        numbers, places = np.unique(values, return_inverse=True)
        names = [field.labels.get(number, str(number)) for number in numbers.tolist()]
        return pa.array(names, pa.string()).take(nullable(pa.int64(), places, is_valid))
    column = nullable(pa.from_numpy_dtype(values.dtype), values, is_valid)
    return column.cast(pa.bool_()) if field.kind == "bool" else column
