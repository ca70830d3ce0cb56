"""Avro messages: bare records, container files, and records framed for a schema registry."""

import contextlib
import io
import json
import os
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError, SketchError, SketchWarning
from streamsketch._base.extras import require
from streamsketch.kafka._formats.avro_columns import ColumnReader
from streamsketch.kafka._formats.avro_schemas import prepared
from streamsketch.kafka._formats.decoded import Decoded, Headers, Wanted
from streamsketch.kafka._formats.mixed import by_schema
from streamsketch.kafka._formats.registry import Registry, unframed
from streamsketch.kafka._formats.shapes import Shape

_CONTAINER = b"Obj\x01"
_MOST_SCHEMAS = 1000


class AvroDecoder:
    """Of Connect's times and those in nanoseconds, only the fields in `times` (None for all) become
    timestamps. Saved checkpoints hold the rest as numbers, and must go on in the same unit.
    """

    def __init__(self, schema: Any, registry: Any, times: Wanted = None) -> None:
        if schema is not None and registry is not None:
            raise SketchError("Give a schema or a schema registry, not both.")
        self._avro, self._times = require("fastavro", "kafka"), times
        self._given = None if schema is None else self._reader_of(schema)
        self._registry = None if registry is None else Registry(registry, "AVRO")
        # Failures are not cached, so an id that is registered later will be found.
        self._reader = lru_cache(_MOST_SCHEMAS)(self._find_reader)

    def __call__(
        self, messages: list[bytes], wanted: Wanted = None, headers: Headers = None
    ) -> Decoded:
        keys: list[Any] = [b""] * len(messages)
        values = messages
        if self._registry is not None:
            keys, values = unframed(messages, headers)
        if any(map(bytes.startswith, messages, repeat(_CONTAINER))):
            keys = [key or self._own_schema(m) for key, m in zip(keys, messages, strict=True)]
        return by_schema(keys, values, partial(self._decode, wanted))

    def _own_schema(self, message: bytes) -> str | bytes:
        """The text of a container file's schema."""
        try:
            return str(self._avro.block_reader(io.BytesIO(message)).metadata["avro.schema"])
        except Exception:
            return b""

    def _decode(self, wanted: Wanted, key: str | bytes, values: list[bytes]) -> Decoded:
        return self._reader(key).decode(values, wanted, are_containers=isinstance(key, str))

    def _reader_of(self, schema: Any) -> "_Reader":
        is_text = isinstance(schema, str) and schema.lstrip().startswith(("{", "["))
        if isinstance(schema, str | os.PathLike) and not is_text:
            schema = Path(schema).read_bytes()
        try:
            is_json = isinstance(schema, str | bytes)
            return _Reader(self._avro, json.loads(schema) if is_json else schema, [], self._times)
        except SketchWarning:  # Raised, where warnings are errors.
            raise
        except Exception as error:
            raise SketchError(f"The schema is not a valid Avro schema: {error}") from error

    def _find_reader(self, key: str | bytes) -> "_Reader":
        if isinstance(key, str):
            text, references = key, []
        elif self._given is not None:
            return self._given
        elif self._registry is None:
            raise DataError("The message is no Avro container. Give a schema or a schema registry.")
        else:
            found = self._registry.schema(key)
            text, references = found.schema_str, self._registry.references(found)
        try:
            named = [json.loads(each) for _, each in references]
            return _Reader(self._avro, json.loads(text), named, self._times)
        except SketchWarning:
            raise
        except Exception as error:
            raise DataError(f"The message's schema is not valid Avro: {error}") from error


class _Reader:
    """Reads the messages of one schema: as columns if it can, and else one by one with fastavro."""

    def __init__(self, avro: Any, schema: Any, references: list[Any], times: Wanted) -> None:
        self._avro = avro
        self._schema, self._is_wrapped, self._shape = prepared(avro, schema, references)
        if times is not None:
            self._shape = self._shape.unhinted(times)
        self._columns = None if self._is_wrapped else ColumnReader.of(self._schema)

    def decode(self, messages: list[bytes], wanted: Wanted, *, are_containers: bool) -> Decoded:
        shape, decoded = self._shape.pruned(wanted), Decoded()
        if self._columns and not are_containers:
            with contextlib.suppress(DataError, pa.ArrowException):
                rows = shape.rows(self._columns.read(messages, shape))
                return Decoded([(rows, np.arange(len(messages)))])
        is_one_row = not (are_containers or self._is_wrapped)
        read = self._container if are_containers else self._record if is_one_row else self._wrapped
        values, indices = [], []
        for index, message in enumerate(messages):
            try:
                values.append(read(message))
                indices.append(index)
            except ImportError:
                raise
            except Exception as error:  # Also MemoryError, which a damaged length causes.
                decoded.fail(index, error)

        def convert(values: Sequence[Any]) -> tuple[pa.RecordBatch, Any]:
            rows = values if is_one_row else list(chain.from_iterable(values))
            if not rows:
                return pa.record_batch({}), 0
            batch = shape.rows(_column(rows, shape, lenient=len(values) == 1))
            return batch, 1 if is_one_row else list(map(len, values))

        if values:
            decoded.add(values, indices, convert)
        return decoded.tidied()

    def _record(self, message: bytes) -> Any:
        stream = io.BytesIO(message)
        # Text that is not UTF-8 then fails only if it is used.
        record = self._avro.schemaless_reader(
            stream, self._schema, handle_unicode_errors="surrogateescape"
        )
        # Avro has no field names to check, so this is the only sign of a wrong schema.
        if stream.tell() != len(message):
            raise DataError("Bytes are left after the record: it has another schema.")
        return record

    def _wrapped(self, message: bytes) -> list[Any]:
        value = self._record(message)["value"]
        return _records(value if isinstance(value, list) else [value])

    def _container(self, message: bytes) -> list[Any]:
        read = partial(self._avro.schemaless_reader, handle_unicode_errors="surrogateescape")
        blocks = self._avro.block_reader(io.BytesIO(message))
        rows = [read(b.bytes_, self._schema) for b in blocks for _ in range(b.num_records)]
        return _records([row["value"] for row in rows] if self._is_wrapped else rows)


def _records(rows: list[Any]) -> list[Any]:
    if not all(isinstance(row, dict) for row in rows):
        raise DataError("The Avro value is not a record, or an array of records.")
    return rows


def _written(shape: Shape) -> pa.DataType | None:
    """The Arrow type of the values as they are written, if the schema fixes all of it."""
    if shape.fields is not None:
        kinds = {name: _written(field) for name, field in shape.fields.items()}
        return None if any(kind is None for kind in kinds.values()) else pa.struct(kinds)
    if shape.items is not None:
        items = _written(shape.items)
        return None if items is None else pa.list_(items)
    return shape.written


def _column(values: Sequence[Any], shape: Shape, *, lenient: bool) -> pa.Array:
    """If `lenient`, what Arrow has no type for becomes text, which matters only if it is used."""
    kind = _written(shape)
    try:
        if kind is not None or shape.fields is None:
            return pa.array(values, kind)
    except (pa.ArrowException, ValueError, TypeError, OverflowError):
        if not lenient:
            raise
        if shape.fields is None:
            return pa.array([value if value is None else ascii(value) for value in values])
    children = [
        _column([row.get(name) if row else None for row in values], field, lenient=lenient)
        for name, field in shape.fields.items()
    ]
    mask = pa.array([row is None for row in values])
    return pa.StructArray.from_arrays(children, list(shape.fields), mask=mask)
