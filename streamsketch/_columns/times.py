"""Times, as seconds. A time without a zone is taken as UTC."""

import datetime
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError, suggestion
from streamsketch._base.types import Array
from streamsketch._columns.arrow.numbers import as_primitive, is_readable, plain_array, to_numpy
from streamsketch._columns.arrow.structs import unnested
from streamsketch._columns.selection import column_names
from streamsketch._sources.batches import ARROW_ERRORS, Batch, Matrix

# Beyond this, neighbouring steps of a window could not be told apart.
_LATEST = 2.0**62


def row_times(batch: Batch, time: Any, first_row: int = 0) -> Array:
    """A time for each row, from a column's name, one time for all, or one for each."""
    if isinstance(time, str):
        time = _column(batch, time)
    times = as_seconds(time)
    check_count(times, len(batch))
    times = np.broadcast_to(times, len(batch))
    if len(bad := np.flatnonzero(~(np.abs(times) < _LATEST))):
        raise DataError(
            f"The time of row {first_row + bad[0]:,} is null, NaN or out of range. Fill it in, or "
            "leave the row out."
        )
    return times


def check_count(times: Array, n_rows: int) -> None:
    if times.ndim and len(times) != n_rows:
        raise DataError(f"There are {len(times):,} times for {n_rows:,} rows. Give one a row.")


def one_time(time: Any) -> float:
    seconds = as_seconds(np.nan if time is None else time)
    if seconds.ndim or not abs(seconds) < _LATEST:
        raise DataError(f"Expected one time, in seconds or as a datetime, not {time!r}.")
    return float(seconds)


def as_seconds(time: Any) -> Array:
    """Numbers, dates, datetimes or ISO 8601 text as float64, with NaN for null: 0-D for one."""
    single = isinstance(time, Real | datetime.date | np.generic | pa.Scalar | str)
    try:
        column = np.atleast_1d(time) if isinstance(time, np.generic) else [time] if single else time
        column = column if isinstance(column, pa.Array | pa.ChunkedArray) else pa.array(column)
        column = plain_array(column.combine_chunks() if hasattr(column, "chunks") else column)
        if column.type in (pa.string(), pa.large_string(), pa.string_view()):
            column = _parsed(column.cast(pa.large_string()))
    except ARROW_ERRORS as error:
        raise DataError(f"Cannot read the time: {error}. Use seconds or datetimes.") from None
    if not is_readable(column.type) or pa.types.is_boolean(column.type):
        raise DataError(f"A time is a number of seconds or a datetime, not {column.type}.")
    seconds = to_numpy(as_primitive(column)).astype(np.float64)
    return seconds.reshape(()) if single else seconds


def _parsed(text: pa.Array) -> pa.Array:
    try:
        return text.cast(pa.timestamp("ns", "UTC"))
    except pa.ArrowInvalid:
        return text.cast(pa.timestamp("ns"))


def _column(batch: Batch, name: str) -> Any:
    if not isinstance(batch, Matrix) and name not in batch.schema.names:
        batch = unnested(batch, wanted=[name])
    names = column_names(batch)
    if name not in names:
        raise DataError(f"The data has no column {name!r} for time. {suggestion(name, names)}")
    return batch.column(names.index(name))
