"""Times, as seconds. A time without a zone is taken as UTC."""

import datetime
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._base.config import TICKS_PER_SECOND, checked_time_unit
from streamsketch._base.errors import DataError, suggestion
from streamsketch._base.types import Array
from streamsketch._columns.arrow.numbers import as_primitive, is_readable, plain_array, to_numpy
from streamsketch._columns.arrow.structs import unnested
from streamsketch._columns.selection import column_names
from streamsketch._sources.batches import ARROW_ERRORS, Batch, Matrix

# Beyond this, neighbouring steps of a window could not be told apart.
_LATEST = 2.0**62
# Units in the last place by which a window may round a time up, with some to spare.
_ROUNDING = 8


@dataclass(frozen=True)
class Times:
    """One time for all rows (0-D), or one for each. Null is NaN."""

    ticks: Array
    # None where nobody has said.
    unit: str | None = None
    # Whether the unit comes from the values' own type, which nothing overrides.
    is_typed: bool = False

    @property
    def ndim(self) -> int:
        return self.ticks.ndim

    def __len__(self) -> int:
        return len(self.ticks)

    def __getitem__(self, rows: slice) -> "Times":
        return replace(self, ticks=self.ticks[rows])

    def or_in(self, unit: str | None) -> "Times":
        return replace(self, unit=self.unit or unit)

    def seconds(self) -> Array:
        per_second = TICKS_PER_SECOND[self.unit or "s"]
        if per_second <= 1000 or self.ticks.dtype.kind == "f":
            return np.asarray(self.ticks / np.float64(per_second))
        # float64 cannot hold a date's nanoseconds. Rounding must not carry a time into the next
        # millisecond, where the next step of a window may begin.
        milliseconds, rest = np.divmod(self.ticks, per_second // 1000)
        start, end = milliseconds / 1000, (milliseconds + 1) / 1000
        last = np.maximum(start, end - _ROUNDING * np.abs(np.spacing(end)))
        return np.asarray(np.minimum(start + rest / per_second, last))


class TimeColumn(str):
    """A column's name that carries the unit of its numbers, to wherever the rows are read."""

    unit: str | None = None


def with_unit(time: Any, unit: str | None) -> Any:
    """The arguments `time` and `time_unit` as one."""
    if checked_time_unit(unit) is None or time is None:
        return time
    if not isinstance(time, str):
        return as_times(time).or_in(unit)
    column = TimeColumn(time)
    column.unit = unit
    return column


def times_in(batch: Batch, time: Any) -> Times:
    """From a column's name, one time for all rows, or one for each."""
    if isinstance(time, str):
        return as_times(_column(batch, time)).or_in(getattr(time, "unit", None))
    check_count(times := as_times(time), len(batch))
    return times


def row_seconds(times: Times, n_rows: int, first_row: int) -> Array:
    seconds = np.broadcast_to(times.seconds(), n_rows)
    if len(bad := np.flatnonzero(~(np.abs(seconds) < _LATEST))):
        raise DataError(
            f"The time of row {first_row + bad[0]:,} is null, NaN or out of range. Fill it in, or "
            "leave the row out."
        )
    return seconds


def check_count(times: Times, n_rows: int) -> None:
    if times.ndim and len(times) != n_rows:
        raise DataError(f"There are {len(times):,} times for {n_rows:,} rows. Give one a row.")


def one_time(time: Any) -> Times:
    times = as_times(np.nan if time is None else time)
    if times.ndim or not abs(times.seconds()) < _LATEST:
        raise DataError(f"Expected one time, in seconds or as a datetime, not {time!r}.")
    return times


def as_times(time: Any) -> Times:
    """From numbers, dates, datetimes or ISO 8601 text."""
    if isinstance(time, Times):
        return time
    single = isinstance(time, Real | datetime.date | np.generic | pa.Scalar | str)
    try:
        column = np.atleast_1d(time) if isinstance(time, np.generic) else [time] if single else time
        column = column if isinstance(column, pa.Array | pa.ChunkedArray) else pa.array(column)
        column = plain_array(column.combine_chunks() if hasattr(column, "chunks") else column)
        if column.type in (pa.string(), pa.large_string(), pa.string_view()):
            column = _parsed(column.cast(pa.large_string()))
    except ARROW_ERRORS as error:
        raise DataError(f"Cannot read the time: {error}. Use seconds or datetimes.") from None
    if not is_readable(kind := column.type) or pa.types.is_boolean(kind):
        raise DataError(f"A time is a number of seconds or a datetime, not {kind}.")
    is_typed = pa.types.is_temporal(kind)
    unit = "s" if is_typed else None
    if pa.types.is_timestamp(kind):
        column, unit = column.view(pa.int64()), kind.unit
    ticks = to_numpy(as_primitive(column))
    ticks = ticks.astype(ticks.dtype if ticks.dtype in (np.int64, np.uint64) else np.float64)
    return Times(ticks.reshape(()) if single else ticks, unit, is_typed)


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
