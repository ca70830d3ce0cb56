"""Vector columns: fixed-size lists, lists of equal length, and tensors."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyarrow as pa
from pyarrow import types

from streamsketch._columns.dense import Dense, work_dtype
from streamsketch._columns.encodings import Encoding, Place
from streamsketch._columns.numbers import (
    as_primitive,
    is_number,
    plain_array,
    plain_type,
    to_numpy,
)
from streamsketch._config import whole_number
from streamsketch._errors import DataError
from streamsketch._types import Array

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


@dataclass(frozen=True)
class Vector(Encoding):
    KIND: ClassVar = "vector"

    length: int

    def __post_init__(self) -> None:
        whole_number("length", self.length, 1)

    @classmethod
    def of(cls, column: pa.Array) -> "Vector | None":
        """The encoding of a column of number lists, if they share a length above zero."""
        kind = plain_type(column.type)
        if types.is_fixed_size_list(kind):
            return cls(kind.list_size) if kind.list_size else None
        lengths = np.unique(list_lengths(column))
        lengths = lengths[lengths >= 0]
        return cls(int(lengths[0])) if len(lengths) == 1 and lengths[0] else None

    @property
    def width(self) -> int:
        return self.length

    def names(self, column: str) -> list[str]:
        return [f"{column}[{index}]" for index in range(self.length)]

    def read(self, column: pa.Array, place: Place) -> Dense:
        kind = column.type
        if column.null_count == len(column):
            return Dense.of(np.full((len(column), self.length), np.nan, np.float32), has_gaps=True)
        if not (is_number_list(kind) or (is_list(kind) and types.is_null(kind.value_type))):
            raise DataError(
                f"{place} holds {kind}, but the sketch expects lists of {self.length:,} numbers. "
                "Cast it, or leave it out with exclude."
            )
        lengths = list_lengths(column)
        present = lengths >= 0
        if len(ragged := np.flatnonzero(present & (lengths != self.length))):
            raise DataError(
                f"Column {place.column!r} has {lengths[ragged[0]]:,} values in "
                f"{place.row(ragged[0])}, but the sketch expects {self.length:,}. Pad its lists to "
                f"one length, or leave it out with exclude=[{place.column!r}]."
            )
        flat = as_primitive(plain_array(column).flatten())
        values = to_numpy(flat).reshape(-1, self.length)
        if isinstance(kind, pa.FixedShapeTensorType) and kind.permutation:
            logical = np.arange(self.length).reshape(kind.shape).transpose(kind.permutation)
            values = values[:, logical.ravel()]
        if len(values) < len(column):
            filled = np.full((len(column), self.length), np.nan, work_dtype(values.dtype))
            filled[present] = values
            return Dense.of(filled, has_gaps=True)
        return Dense.of(values, has_gaps=flat.null_count > 0)
