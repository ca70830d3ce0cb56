"""Logical types: numbers and bytes that a schema declares to be times or decimals."""

import binascii
import decimal
from collections.abc import Callable
from functools import lru_cache, partial
from typing import TypeAlias

import pyarrow as pa

from streamsketch._base.errors import DataError

Finish: TypeAlias = Callable[[pa.Array], pa.Array]

_MOST_DIGITS = 38  # Of Arrow's decimal128.
_EXACT = decimal.Context(prec=40, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)
_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium."
_COUNTED = {
    "date": pa.date32(),
    "time-millis": pa.time32("ms"),
    "time-micros": pa.time64("us"),
    "timestamp-millis": pa.timestamp("ms", "UTC"),
    "timestamp-micros": pa.timestamp("us", "UTC"),
    "timestamp-nanos": pa.timestamp("ns", "UTC"),
    "local-timestamp-millis": pa.timestamp("ms"),
    "local-timestamp-micros": pa.timestamp("us"),
    "local-timestamp-nanos": pa.timestamp("ns"),
    _CONNECT + "Date": pa.date32(),
    _CONNECT + "Time": pa.time32("ms"),
    _CONNECT + "Timestamp": pa.timestamp("ms", "UTC"),
    _DEBEZIUM + "time.Date": pa.date32(),
    _DEBEZIUM + "time.Timestamp": pa.timestamp("ms"),
    _DEBEZIUM + "time.MicroTimestamp": pa.timestamp("us"),
    _DEBEZIUM + "time.NanoTimestamp": pa.timestamp("ns"),
    # MySQL's TIME may be negative or longer than a day, which Arrow's times of day may not.
    _DEBEZIUM + "time.Time": pa.duration("ms"),
    _DEBEZIUM + "time.MicroTime": pa.duration("us"),
    _DEBEZIUM + "time.NanoTime": pa.duration("ns"),
    _DEBEZIUM + "time.MicroDuration": pa.duration("us"),
    _DEBEZIUM + "time.NanoDuration": pa.duration("ns"),
}


@lru_cache(1024)  # Equal types get one function, so that shapes can be compared.
def finish_for(name: str | None, scale: int = 0) -> Finish | None:
    """The conversion for one of Avro's, Connect's or Debezium's logical types, if it needs one."""
    if name in _COUNTED:
        return partial(_counted, _COUNTED[name])
    if name in ("decimal", _CONNECT + "Decimal"):
        return partial(_fixed_scale, scale)
    if name == _DEBEZIUM + "data.VariableScaleDecimal":
        return variable_scale
    if name in (_DEBEZIUM + "time.ZonedTimestamp", _DEBEZIUM + "time.IsoTimestamp"):
        return _instants
    return None


def _counted(kind: pa.DataType, ticks: pa.Array) -> pa.Array:
    if pa.types.is_temporal(ticks.type):
        return ticks
    return ticks.cast(pa.int32() if kind.bit_width == 32 else pa.int64()).view(kind)


def _instants(text: pa.Array) -> pa.Array:
    """ISO 8601 text. What is no instant, such as PostgreSQL's "infinity", is a missing value."""
    import pyarrow.compute

    kind = pa.timestamp("us", "UTC")
    try:
        return text.cast(kind)
    except pa.ArrowInvalid:
        # Nanoseconds would hold only the years 1678 to 2261, so their digits are dropped.
        text = pyarrow.compute.replace_substring_regex(text, r"(\.\d{6})\d+", r"\1")
        form = r"^\d{4}-\d\d-\d\dT\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:\d\d)$"
        is_instant = pyarrow.compute.match_substring_regex(text, form)
        return pyarrow.compute.if_else(is_instant, text, None).cast(kind)


def _unscaled(column: pa.Array) -> list[int | None]:
    """Big-endian two's complement, which JSON writes in Base64."""
    values = column.to_pylist()
    if pa.types.is_string(column.type):
        try:
            values = [v if v is None else binascii.a2b_base64(v, strict_mode=True) for v in values]
        except ValueError:
            raise DataError("A decimal is neither a number nor Base64 text.") from None
    return [v if v is None else int.from_bytes(v, "big", signed=True) for v in values]


def _fixed_scale(scale: int, column: pa.Array) -> pa.Array:
    # With decimal.format=NUMERIC, Connect writes the number itself.
    if column.type not in (pa.string(), pa.binary()):
        return column.cast(pa.float64()) if pa.types.is_null(column.type) else column
    numbers = _unscaled(column)
    largest = max(map(abs, filter(None, numbers)), default=0)
    if not 0 <= scale <= _MOST_DIGITS or largest >= 10**_MOST_DIGITS:
        return _floats(numbers, [scale] * len(numbers))
    words = [n if n is None else n.to_bytes(16, "little", signed=True) for n in numbers]
    return pa.array(words, pa.binary(16)).view(pa.decimal128(_MOST_DIGITS, scale))


def variable_scale(column: pa.Array) -> pa.Array:
    """Structs of an unscaled `value` and its `scale`, as floats."""
    if pa.types.is_null(column.type):
        return column.cast(pa.float64())
    fields = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
    if not {"value", "scale"} <= fields.keys():
        raise DataError("A decimal lacks its value or its scale.")
    return _floats(_unscaled(fields["value"]), fields["scale"].to_pylist())


def _floats(numbers: list[int | None], scales: list[int]) -> pa.Array:
    pairs = zip(numbers, scales, strict=True)
    return pa.array(
        [n if n is None else float(_EXACT.scaleb(n, -scale)) for n, scale in pairs], pa.float64()
    )
