"""Avro records as Arrow columns, with no Python for each message."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._linalg.kernels.messages import avro as wire
from streamsketch._linalg.kernels.messages.protobuf import copy_spans
from streamsketch.kafka._formats.buffers import nullable, validity
from streamsketch.kafka._formats.shapes import Shape

_STEPS = {
    **dict.fromkeys(("int", "long", "enum"), (wire.LONG, 0)),
    **dict.fromkeys(("string", "bytes"), (wire.BYTES, 0)),
    "boolean": (wire.BITS, 1),
    "float": (wire.BITS, 4),
    "double": (wire.BITS, 8),
}
# Tiny messages of a huge schema would otherwise take far more memory than they have bytes.
_MOST_WORDS = 2**24


class _Node(NamedTuple):
    step: int
    schema: dict[str, Any]
    fields: dict[str, "_Node"]


class _Unsupported(Exception):
    pass


class ColumnReader:
    def __init__(self, parsed: dict[str, Any]) -> None:
        self._named, self._steps = parsed.get("__named_schemas", {}), list[tuple[int, int]]()
        self._root = self._compiled(parsed, ())
        self._program = np.array(self._steps, np.int64)

    @classmethod
    def of(cls, parsed: dict[str, Any]) -> "ColumnReader | None":
        """None for a schema with arrays, maps, recursion or unions of several types."""
        try:
            return cls(parsed)
        except _Unsupported:
            return None

    def _compiled(self, schema: Any, inside: tuple[str, ...]) -> _Node:
        step, steps = len(self._steps), self._steps
        if isinstance(schema, list):
            if len(schema) != 2 or "null" not in schema:
                raise _Unsupported
            steps.append((0, 0))
            node = self._compiled(schema[1 - schema.index("null")], inside)
            steps[step] = wire.NULL_FIRST + schema.index("null"), len(steps) - step - 1
            return node
        if isinstance(schema, str):
            schema = self._named.get(schema, {"type": schema})
        kind, fields = schema["type"], {}
        if "logicalType" in schema or step > _MOST_WORDS >> 8:  # fastavro converts such a type.
            raise _Unsupported
        if kind == "record" and schema["name"] not in inside:
            steps.append((wire.RECORD, 0))
            inside = (*inside, schema["name"])
            fields = {f["name"]: self._compiled(f["type"], inside) for f in schema["fields"]}
        elif kind == "fixed" and 0 <= schema["size"] < _MOST_WORDS:
            steps.append((wire.FIXED, schema["size"]))
        elif kind in _STEPS:
            steps.append(_STEPS[kind])
        else:
            raise _Unsupported
        return _Node(step, schema, fields)

    def read(self, messages: Sequence[bytes], shape: Shape) -> pa.Array:
        """The fields of `shape` as they are written. Raises `DataError` if any message is amiss."""
        size = len(self._program), len(messages)
        if size[0] * size[1] > _MOST_WORDS:
            raise DataError("Too much to read at once.")
        data = np.frombuffer(b"".join(messages), np.uint8)
        ends = np.cumsum(np.fromiter(map(len, messages), np.int64, len(messages)))
        words, stops = np.zeros(size, np.int64), np.full(size, -1, np.int64)
        if not wire.run_program(data, ends, self._program, words, stops):
            raise DataError("A message is not one record of its schema.")
        return _column(self._root, shape, data, words, stops)


def _column(node: _Node, shape: Shape, data: Array, words: Array, stops: Array) -> pa.Array:
    kind, own, is_valid = node.schema["type"], words[node.step], stops[node.step] >= 0
    if kind == "record":
        shapes = shape.fields or {}
        children = [_column(node.fields[n], s, data, words, stops) for n, s in shapes.items()]
        struct = pa.struct([(name, each.type) for name, each in zip(shapes, children, strict=True)])
        return pa.Array.from_buffers(struct, len(own), [validity(is_valid)], children=children)
    if kind in ("string", "bytes", "fixed"):
        spans = np.column_stack([own, own, np.where(is_valid, stops[node.step], own)])
        offsets = np.append(0, np.cumsum(spans[:, 2] - own))
        copy_spans(data, spans, joined := np.empty(offsets[-1], np.uint8))
        buffers = [validity(is_valid), pa.py_buffer(offsets), pa.py_buffer(joined)]
        column = pa.Array.from_buffers(pa.large_binary(), len(own), buffers).cast(pa.binary())
        return column.cast(pa.string()) if kind == "string" else column
    if kind == "float":
        return nullable(pa.float32(), own.astype(np.uint32), is_valid).cast(pa.float64())
    column = nullable(pa.float64() if kind == "double" else pa.int64(), own, is_valid)
    if kind == "enum":
        return pa.array(node.schema["symbols"], pa.string()).take(column)
    return column.cast(pa.bool_()) if kind == "boolean" else column
