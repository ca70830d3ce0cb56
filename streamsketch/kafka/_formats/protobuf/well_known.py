"""Message types that stand for one value. What is no valid value of its type is a missing one."""

import numpy as np
import pyarrow as pa

from streamsketch._base.types import Array
from streamsketch._columns.arrow.numbers import to_numpy
from streamsketch._columns.keys import flags
from streamsketch.kafka._formats.buffers import nullable
from streamsketch.kafka._formats.logical import Finish, variable_scale

_WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")


def _parts(column: pa.Array, *names: str) -> list[Array]:
    """Whether each message is there, and its fields."""
    is_valid = flags(column.is_valid())
    return [is_valid, *(to_numpy(column.field(name)).astype(np.int64) for name in names)]


def _ticks(column: pa.Array, kind: pa.DataType, per_second: int) -> pa.Array:
    is_valid, seconds, nanos = _parts(column, "seconds", "nanos")
    most = 2**63 // per_second - 4
    ticks = seconds * per_second + nanos // (10**9 // per_second)
    return nullable(kind, ticks, is_valid & (-most < seconds) & (seconds < most))


def _date(column: pa.Array) -> pa.Array:
    is_valid, year, month, day = _parts(column, "year", "month", "day")
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    # A zero stands for a part that is not known.
    is_whole = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12)
    is_whole &= days.astype("datetime64[M]") == months
    return nullable(pa.date32(), days.astype(np.int32), is_valid & is_whole)


def _time_of_day(column: pa.Array) -> pa.Array:
    is_valid, hours, minutes, seconds, nanos = _parts(
        column, "hours", "minutes", "seconds", "nanos"
    )
    ticks = ((hours * 60 + minutes) * 60 + seconds) * 10**9 + nanos
    return nullable(pa.duration("ns"), ticks, is_valid)


def _decimal_text(column: pa.Array) -> pa.Array:
    import pyarrow.compute

    text = column.flatten()[0]
    is_number = pyarrow.compute.match_substring_regex(
        text, r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
    )
    return pyarrow.compute.if_else(is_number, text, None).cast(pa.float64())


WELL_KNOWN: dict[str, Finish] = {
    **{f"google.protobuf.{name}Value": lambda column: column.flatten()[0] for name in _WRAPPED},
    # Nanoseconds would hold only the years 1678 to 2261.
    "google.protobuf.Timestamp": lambda column: _ticks(column, pa.timestamp("us", "UTC"), 10**6),
    "google.protobuf.Duration": lambda column: _ticks(column, pa.duration("ns"), 10**9),
    "google.type.Date": _date,
    "google.type.TimeOfDay": _time_of_day,
    "google.type.Decimal": _decimal_text,
    "confluent.type.Decimal": variable_scale,
}
