"""The input columns that a sketch does not use, which travel with the rows that it samples."""

import contextlib
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from streamsketch._base.types import Array
from streamsketch._columns.layout import Layout
from streamsketch._columns.selection import column_names
from streamsketch._sources.batches import Batch, Matrix

# Each is written out in full, which only a few ids can afford.
_MOST_FROM_SPARSE = 16


def passthrough_of(batch: Batch, layout: Layout) -> pa.Table | None:
    """The columns of `batch` beyond the layout's inputs. They may share the caller's memory."""
    is_array = isinstance(batch, Matrix) and batch.names is None
    if is_array and batch.values.shape[1] == layout.plain_row_width:
        return None
    names = column_names(batch)
    positions = [position for position, name in enumerate(names) if name not in layout.spans]
    if not positions:
        return None
    if isinstance(batch, Matrix) and not isinstance(batch.values, np.ndarray):
        positions = positions[:_MOST_FROM_SPARSE]
    columns = [batch.column(position) for position in positions]
    return pa.table(columns, distinct([names[position] for position in positions]))


def distinct(names: Iterable[str], used: Iterable[str] = ()) -> list[str]:
    """`names`, with underscores added to any that is in use."""
    seen, found = set(used), []
    for name in names:
        while name in seen:
            name += "_"
        seen.add(name)
        found.append(name)
    return found


def taken(table: pa.Table | None, rows: Array) -> pa.Table | None:
    """A copy of these rows that shares no memory with `table`."""
    if table is None:
        return None
    return pa.table([_taken(column, rows) for column in table.columns], table.column_names)


def _taken(column: pa.ChunkedArray, rows: Array) -> pa.Array:
    kind = unencoded(column.type)
    if not len(rows):
        return pa.nulls(0, kind)
    # Arrow casts list views to corrupt lists, and has no kernel at all for some other types.
    if "list_view<" not in str(column.type):
        with contextlib.suppress(pa.ArrowException):
            picked = column.take(rows)
            return pa.concat_arrays((picked if kind == column.type else picked.cast(kind)).chunks)
        with contextlib.suppress(pa.ArrowException):
            return column.cast(kind).take(rows).combine_chunks()
    items = [column[row].as_py() for row in rows.tolist()]
    try:
        return pa.array(items, kind)
    except (pa.ArrowException, TypeError, ValueError):
        return _text(items)


def unencoded(kind: pa.DataType) -> pa.DataType:
    """`kind` without dictionaries, runs and views, whose every selection keeps all the values."""
    types = pa.types
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return unencoded(kind.value_type)
    if types.is_string_view(kind):
        return pa.large_string()
    if types.is_binary_view(kind):
        return pa.large_binary()
    if types.is_list_view(kind) or types.is_large_list_view(kind):
        return pa.large_list(unencoded(kind.value_type))
    if isinstance(kind, pa.BaseExtensionType):
        storage = unencoded(kind.storage_type)
        return kind if storage == kind.storage_type else storage
    fields = [kind.field(index) for index in range(kind.num_fields)]
    plain = [field.with_type(unencoded(field.type)) for field in fields]
    if plain == fields:
        return kind
    if types.is_struct(kind):
        return pa.struct(plain)
    if types.is_map(kind):
        return pa.map_(unencoded(kind.key_type), unencoded(kind.item_type))
    return pa.large_string() if types.is_union(kind) else pa.large_list(plain[0])


def _text(items: Iterable[object]) -> pa.Array:
    return pa.array([None if item is None else str(item) for item in items], pa.large_string())


def stacked(tables: Sequence[pa.Table | None], lengths: Sequence[int]) -> pa.Table | None:
    """The rows of all `tables`, which came from `taken`, with nulls where one lacks a column."""
    held = [{} if t is None else dict(zip(t.column_names, t.columns, strict=True)) for t in tables]
    columns = {
        name: _joined([each.get(name, pa.nulls(n)) for each, n in zip(held, lengths, strict=True)])
        for name in dict.fromkeys(name for each in held for name in each)
    }
    return pa.table(columns) if columns else None


def _joined(pieces: Sequence[pa.Array | pa.ChunkedArray]) -> pa.Array:
    """One column, in a type that holds every piece without loss; failing that, as text."""
    tables = [pa.table({"": piece}) for piece in pieces]
    try:
        return pa.concat_tables(tables, promote_options="permissive")[0].combine_chunks()
    except pa.ArrowException:
        return pa.concat_arrays([_as_text(table[0]) for table in tables])


def _as_text(column: pa.ChunkedArray) -> pa.Array:
    try:
        return column.cast(pa.large_string()).combine_chunks()
    except pa.ArrowException:
        return _text(column.to_pylist())
