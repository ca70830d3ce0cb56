"""Arrow's several list types, treated alike."""

import numpy as np
import pyarrow as pa
from pyarrow import types

from streamsketch._base.types import Array
from streamsketch._columns.arrow.numbers import is_number, plain_array, plain_type, to_numpy

_LISTS = (
    types.is_list,
    types.is_large_list,
    types.is_fixed_size_list,
    types.is_list_view,
    types.is_large_list_view,
)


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
