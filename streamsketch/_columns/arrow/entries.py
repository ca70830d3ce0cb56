"""Columns that hold keys, or keys with values: labels, lists, maps and sparse vectors."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import types

from streamsketch._base.config import state_limit
from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._columns.arrow.numbers import (
    as_primitive,
    is_list,
    is_number,
    list_lengths,
    plain_array,
    plain_type,
    to_numpy,
)
from streamsketch._columns.encodings import MissingRule, Place
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.sparse import Block, Sparse


class Entries(NamedTuple):
    """Each key with its row and its value, and whether each row is null."""

    rows: Array
    keys: pa.Array
    values: Array
    nulls: Array


def is_indexed(kind: pa.DataType) -> bool:
    """Whether this is a struct with lists of `indices` and `values`."""
    kind = plain_type(kind)
    if not types.is_struct(kind):
        return False
    fields = {field.name: field.type for field in kind}
    return {"indices", "values"} <= fields.keys() <= {"indices", "values", "size", "type"} and all(
        is_list(fields[name]) or types.is_null(fields[name]) for name in ("indices", "values")
    )


def holds_many(kind: pa.DataType) -> bool:
    return types.is_nested(plain_type(kind))


def null_rows(column: pa.Array) -> Array:
    return to_numpy(column.is_null().cast(pa.uint8())).astype(bool)


def entries_of(column: pa.Array, place: Place) -> Entries:
    """A key without a value counts 1. A struct's field names are keys, as in a JSON object."""
    if not holds_many(column.type):
        rows = np.arange(len(column))
        return Entries(rows, column, np.ones(len(rows)), np.zeros(len(rows), bool))
    column = plain_array(column)
    kind, nulls = column.type, null_rows(column)
    if is_indexed(kind):
        return _indexed(column, nulls, place)
    if types.is_struct(kind):
        return _fields(column, nulls, place)
    if types.is_map(kind):
        column = column.view(pa.list_(pa.struct([kind.key_field, kind.item_field])))
    elif not is_list(kind):
        raise DataError(f"{place} holds {kind}, which has no keys to read. Convert it.")
    rows, items = _rows_of(list_lengths(column)), column.flatten()
    # Dataframe libraries without a map type give a list of (key, value) structs.
    if types.is_struct(items.type) and items.type.num_fields == 2:
        keys, values = items.flatten()
        return Entries(rows, keys, numbers_in(values, place), nulls)
    return Entries(rows, items, np.ones(len(rows)), nulls)


def _rows_of(lengths: Array) -> Array:
    return np.repeat(np.arange(len(lengths)), np.maximum(lengths, 0))


def numbers_in(values: pa.Array, place: Place) -> Array:
    if not (is_number(values.type) or types.is_null(values.type)):
        raise DataError(f"{place} has values of type {values.type}. Convert them to numbers.")
    return to_numpy(as_primitive(values)).astype(np.float64)


def _fields(column: pa.StructArray, nulls: Array, place: Place) -> Entries:
    fields = column.flatten()
    present = [np.flatnonzero(~null_rows(field)) for field in fields]
    values = [numbers_in(field, place)[rows] for field, rows in zip(fields, present, strict=True)]
    names = pa.array([field.name for field in column.type], pa.large_string())
    keys = names.take(_rows_of(np.array(list(map(len, present)), np.int64)))
    rows = np.concatenate([np.empty(0, np.int64), *present])
    return Entries(rows, keys, np.concatenate([np.empty(0), *values]), nulls)


def _parts(column: pa.StructArray) -> dict[str, pa.Array]:
    parts = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
    for name in ("indices", "values"):
        if types.is_null(parts[name].type):
            parts[name] = pa.nulls(len(column), pa.list_(pa.int64()))
    return parts


def stated_sizes(column: pa.Array, place: Place) -> Array:
    """The length that each indexed vector claims, or NaN. One without indices is dense."""
    parts = _parts(plain_array(column))
    sizes = numbers_in(parts.get("size", pa.nulls(len(column))), place)
    counts = list_lengths(parts["values"])
    return np.where((list_lengths(parts["indices"]) < 0) & (counts >= 0), counts, sizes)


def _indexed(column: pa.StructArray, nulls: Array, place: Place) -> Entries:
    parts = _parts(column)
    indices, values = plain_array(parts["indices"]), plain_array(parts["values"])
    given, counts = list_lengths(indices), list_lengths(values)
    if len(uneven := np.flatnonzero((given >= 0) & (given != np.maximum(counts, 0)))):
        row = uneven[0]
        raise DataError(
            f"Column {place.column!r} has {given[row]:,} indices and {max(counts[row], 0):,} "
            f"values in {place.row(row)}. Give one value for each index."
        )
    rows, keys = _rows_of(counts), indices.flatten()
    if len(keys) < len(rows):
        positions = np.arange(len(rows), dtype=np.float64) - np.searchsorted(rows, rows)
        positions[given[rows] >= 0] = numbers_in(keys, place)
        keys = pa.array(positions)
    return Entries(rows, keys, numbers_in(values.flatten(), place), (given < 0) & (counts < 0))


def block_of(
    entries: Entries,
    columns: Array,
    width: int,
    place: Place,
    rule: MissingRule,
    *,
    dense: bool = False,
) -> Block:
    """Entries in their `columns`, except those at -1. Null rows become missing values."""
    rows, values, nulls = entries.rows, entries.values, entries.nulls.copy()
    kept, shape = columns >= 0, (len(nulls), width)
    if rule.missing == "zero":
        nulls[rows[kept]] = False
    kept &= ~nulls[rows]
    rows, columns, values, blank = rows[kept], columns[kept], values[kept], np.flatnonzero(nulls)
    if dense:
        sums = np.bincount(columns * shape[0] + rows, values, shape[0] * width)
        array = sums.astype(np.float64, copy=False).reshape(width, -1).T
        array[blank] = np.nan
        return Dense.of(array, has_missing=len(blank) > 0)
    # One NaN decides a row's fate, except that each column has a mean of its own.
    marked = np.arange(width) if rule.missing == "mean" else np.array([rule.column])
    if 64 * len(blank) * len(marked) > state_limit():
        raise DataError(
            f'{place} is null in {len(blank):,} rows, and missing="mean" would fill all {width:,} '
            'columns of each. Use missing="zero" or missing="drop".'
        )
    return Sparse.of_entries(
        np.concatenate([rows, np.repeat(blank, len(marked))]),
        np.concatenate([columns, np.tile(marked, len(blank))]),
        np.concatenate([values, np.full(len(blank) * len(marked), np.nan)]),
        shape,
    )
