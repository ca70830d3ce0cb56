"""Streaming files through a result, into one Parquet file."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch._base.errors import DataError, listing, suggestion
from streamsketch._base.progress import progress_bar
from streamsketch._columns.selection import column_names
from streamsketch._sketch.storage.container import replacing
from streamsketch._sources.find import find_files
from streamsketch._sources.scan import Located, located_batches


def write_transformed(
    result: Any,
    function: Callable[[Any], Any],
    names: list[str],
    inputs: list[str],
    keep: list[str],
    output: str,
    progress: bool,
) -> tuple[int, int]:
    """The rows written, and those of them that are null. A failure leaves no partial file."""
    keep = list(dict.fromkeys(keep))
    if clashing := [name for name in keep if name in names]:
        raise DataError(f"{listing(clashing)} would be written twice. Leave it out of --keep.")
    layout, n_rows, n_null = result._reader.layout, 0, 0
    with replacing(output) as file, contextlib.ExitStack() as stack:
        advance, writer = stack.enter_context(progress_bar(progress, None)), None
        for located in located_batches(inputs, [*layout.needed, *keep], layout.width):
            values = function(located).reshape(len(located.batch), -1)
            nulls = np.isnan(values).any(axis=1)
            columns = [pa.array(np.ascontiguousarray(column), mask=nulls) for column in values.T]
            table = pa.table([*(_kept(located, name) for name in keep), *columns], keep + names)
            writer = writer or stack.enter_context(pq.ParquetWriter(file, table.schema))
            writer.write_table(_as(table, writer.schema, located.where))
            n_rows, n_null = n_rows + len(table), n_null + int(nulls.sum())
            advance(len(table), 0)
        if writer is None:
            raise DataError("The inputs have no rows. Name one that has some.")
    return n_rows, n_null


def _kept(located: Located, name: str) -> Any:
    batch, names = located.batch, column_names(located.batch)
    if name not in names:
        with contextlib.suppress(DataError, AttributeError):
            names = find_files(located.where)[0].schema().names
        raise DataError(
            f"{located.where} has no column {name!r}, named in --keep. {suggestion(name, names)}"
        )
    return batch.column(names.index(name))


def _as(table: pa.Table, schema: pa.Schema, where: str) -> pa.Table:
    try:
        return table.cast(schema)
    except pa.ArrowException as error:
        raise DataError(
            f"A column in --keep has another type in {where} than in the first rows ({error}). "
            "Give it one type, or transform the files one by one."
        ) from None
