"""Which Arrow types hold numbers or lists of them, and how each becomes plain numbers."""

import numpy as np
import pyarrow as pa
from pyarrow import types

from streamsketch._base.types import Array
from streamsketch._columns.arrow.primitive import PRIMITIVES

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_LISTS = (
    types.is_list,
    types.is_large_list,
    types.is_fixed_size_list,
    types.is_list_view,
    types.is_large_list_view,
)


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The type of the values, whatever encoding or extension wraps them."""
    if isinstance(kind, pa.BaseExtensionType):
        return plain_type(kind.storage_type)
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return plain_type(kind.value_type)
    return kind


def plain_array(column: pa.Array) -> pa.Array:
    """`column` in its `plain_type`."""
    if isinstance(column.type, pa.BaseExtensionType):
        return plain_array(column.storage)
    if types.is_dictionary(column.type):
        return plain_array(column.dictionary).take(column.indices)
    if types.is_run_end_encoded(column.type):
        import pyarrow.compute

        return plain_array(pyarrow.compute.run_end_decode(column))
    return column


def is_number(kind: pa.DataType) -> bool:
    # pandas stores periods as integers, but they are dates.
    if getattr(kind, "extension_name", "") == "pandas.period":
        return False
    kind = plain_type(kind)
    tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
    return any(test(kind) for test in tests)


def is_time(kind: pa.DataType) -> bool:
    kind = plain_type(kind)
    return types.is_temporal(kind) and not types.is_interval(kind)


def is_readable(kind: pa.DataType) -> bool:
    """Whether a column of this type can be read as numbers, once it has been asked for."""
    return is_number(plain_type(kind)) or is_time(kind) or types.is_null(plain_type(kind))


def is_list(kind: pa.DataType) -> bool:
    return any(test(plain_type(kind)) for test in _LISTS)


def is_number_list(kind: pa.DataType) -> bool:
    return is_list(kind) and is_number(plain_type(kind).value_type)


def list_lengths(column: pa.Array) -> Array:
    """Each list's length, or -1 where the list is null."""
    column = plain_array(column)
    if types.is_fixed_size_list(column.type) and not column.null_count:
        return np.full(len(column), column.type.list_size)
    import pyarrow.compute

    lengths = to_numpy(pyarrow.compute.list_value_length(column).cast(pa.int64()))
    return np.nan_to_num(lengths, nan=-1).astype(np.int64)


def as_primitive(column: pa.Array) -> pa.Array:
    """A readable column in one of the `PRIMITIVES`. Times become seconds, from 1970 if dated."""
    column = plain_array(column)
    kind = column.type
    if kind.id in PRIMITIVES:
        return column
    if types.is_boolean(kind):
        return column.cast(pa.uint8())
    if types.is_null(kind):
        return pa.nulls(len(column), pa.uint8())
    if types.is_float16(kind):
        return column.cast(pa.float32())
    if types.is_decimal(kind):
        return column.cast(pa.float64(), safe=False)
    ticks = to_numpy(column.view(pa.int32() if kind.bit_width == 32 else pa.int64()))
    unit = 86400.0 if types.is_date32(kind) else _SECONDS[getattr(kind, "unit", "ms")]
    return pa.array(ticks * unit)


def to_numpy(column: pa.Array) -> Array:
    """A primitive column's values, with NaN for null. Not a copy unless it has nulls."""
    dtype = PRIMITIVES[column.type.id]
    # pyarrow's own conversion imports pandas, which takes longer than most sketches.
    validity, data = column.buffers()
    values = np.frombuffer(
        data or b"", dtype, len(column), column.offset * dtype.itemsize * bool(data)
    )
    if not column.null_count:
        return values
    bits = np.unpackbits(np.frombuffer(validity, np.uint8, offset=column.offset // 8),
                         count=column.offset % 8 + len(column), bitorder="little")  # fmt: skip
    values = values.astype(np.result_type(dtype, np.float32))
    values[bits[column.offset % 8 :] == 0] = np.nan
    return values
