"""The columns that `apply` copies, each in one type that is known before any row is given."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from streamsketch._base.config.checks import as_list
from streamsketch._base.errors import DataError, SketchError, listing, suggestion, warn
from streamsketch._columns.passthrough import unencoded
from streamsketch._columns.selection import column_names
from streamsketch._sources.batches import ARROW_ERRORS, Batch, batches
from streamsketch._sources.file import File, is_untyped
from streamsketch._sources.scan import InMemory, Located, scan

_ONE_TYPE = "Give it one type, or transform the inputs one by one."


def checked_names(keep: Any, outputs: Sequence[str]) -> list[str]:
    names = as_list(() if keep is None else keep)
    if odd := [name for name in names if not isinstance(name, str)]:
        raise SketchError(
            f"keep takes the names of columns, not {odd[0]!r}. An array's are 'x0', 'x1' and so on."
        )
    if clashing := [name for name in outputs if name in names]:
        raise DataError(
            f"{listing(clashing)} would be written twice, as kept and as computed. "
            "Do not keep it, or rename it in the data."
        )
    return list(dict.fromkeys(names))


def kept_fields(names: list[str], files: list[File]) -> tuple[list[pa.Field], list[File]]:
    """A field for each name, and the files to read in place of those that were looked at."""
    if not names:
        return [], files
    if files and isinstance(files[0], InMemory):
        return _from_first_batch(names, files[0].data)
    # For each column, the first file that has each of its types.
    seen: dict[str, dict[pa.DataType, str]] = {name: {} for name in names}
    for file in files:
        schema = file.schema()
        present = schema.names
        if set(names).issubset(present) or len(file.head()):
            for name in names:
                kind = schema.field(_position(name, present, file.label)).type
                if is_untyped(kind):  # A text file's first rows may all lack a value.
                    kind = file.examples([name]).get(name, pa.nulls(0, kind)).type
                seen[name].setdefault(kind, file.label)
    return [pa.field(name, _type_for_all(name, seen[name])) for name in names], files


def _from_first_batch(names: list[str], data: Any) -> tuple[list[pa.Field], list[File]]:
    first: Batch | None
    if isinstance(data, pa.Table | pa.RecordBatchReader):
        first = _without_rows(data.schema)
    elif (first := next(rest := batches(data), None)) is not None:
        # A batch without rows, such as an empty list, may lack the columns or their types.
        if not len(first):
            first = next(filter(len, rest), first)
        data = itertools.chain([first], rest)
    elif hasattr(data, "__arrow_c_stream__"):
        with contextlib.suppress(*ARROW_ERRORS):  # It could be read only once.
            first = _without_rows(pa.RecordBatchReader.from_stream(data).schema)
        data = iter(())
    if first is None or not (present := column_names(first)):
        return [pa.field(name, pa.null()) for name in names], scan(data)
    kinds = [first.column(_position(name, present, "")).type for name in names]
    return list(map(pa.field, names, kinds)), scan(data)


def _without_rows(schema: pa.Schema) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([pa.nulls(0, kind) for kind in schema.types], schema=schema)


def _position(name: str, names: Sequence[str], where: str) -> int:
    where = where or "The data"
    if name not in names:
        raise DataError(f"{where} has no column {name!r} to keep. {suggestion(name, names)}")
    if names.count(name) > 1:
        raise DataError(f"{where} has more than one column {name!r} to keep. Rename them.")
    return names.index(name)


def _widened(kinds: Sequence[pa.DataType]) -> pa.DataType | None:
    """The type that Arrow promotes all of these to, if there is one."""
    for candidates in (kinds, map(unencoded, kinds)):
        with contextlib.suppress(pa.ArrowException):
            schemas = [pa.schema([("", kind)]) for kind in candidates]
            return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    return None


def _type_for_all(name: str, kinds: dict[pa.DataType, str]) -> pa.DataType:
    if (kind := _widened([*kinds] or [pa.null()])) is not None:
        return kind
    typed = [f"{kind} in {where}" for kind, where in kinds.items() if kind != pa.null()]
    found = f"The kept column {name!r} is {', and '.join(typed)}"
    if any(pa.types.is_nested(kind) for kind in kinds):
        raise DataError(f"{found}. {_ONE_TYPE}")
    warn(f"{found}, so it is written as text.")
    return pa.large_string()


def kept_column(rows: Located, field: pa.Field) -> pa.Array:
    """A column of the batch, with the type of `field` and no value changed."""
    batch, where, first_row = rows
    column = batch.column(_position(field.name, column_names(batch), where))
    if column.null_count == len(column):
        return pa.nulls(len(column), field.type)
    if column.type != field.type:
        converted = _converted(column, field.type)
        if converted is None:
            raise DataError(
                f"The kept column {field.name!r} is written as {field.type}, which cannot hold its "
                f"{column.type} values from row {first_row:,} of {where or 'the data'} on. "
                + _ONE_TYPE
            )
        column = converted
    # A user's reader may reuse its buffer for the next batch.
    return column if where else pa.concat_arrays([column])


def _converted(column: pa.Array, kind: pa.DataType) -> pa.Array | None:
    with contextlib.suppress(pa.ArrowException):
        converted = column.cast(kind)
        plain = unencoded(column.type)
        is_wider = _widened([kind, plain]) == kind and not pa.types.is_decimal(plain)
        if is_wider or kind == pa.large_string():
            return converted
        # Even a safe cast rounds floats and decimals, turns 2 into True and "007" into 7.
        if converted.cast(plain).equals(column.cast(plain)):
            return converted
    return None
