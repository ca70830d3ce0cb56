"""Vector columns: fixed-size lists, lists of equal length, tensors, and sparse vectors."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyarrow as pa
from pyarrow import types

from streamsketch._base.config import whole_number
from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._columns.arrow.entries import (
    block_of,
    entries_of,
    is_indexed,
    numbers_in,
    stated_sizes,
)
from streamsketch._columns.arrow.labels import is_text
from streamsketch._columns.arrow.numbers import (
    as_primitive,
    is_list,
    is_number_list,
    list_lengths,
    plain_array,
    plain_type,
    to_numpy,
)
from streamsketch._columns.encodings import Encoding, MissingRule, Place
from streamsketch._linalg.dense import Dense, work_dtype
from streamsketch._linalg.sparse import Block

_MOST_DENSE_NULLS = 4096


@dataclass(frozen=True)
class Vector(Encoding):
    KIND: ClassVar = "vector"

    length: int

    def __post_init__(self) -> None:
        whole_number("length", self.length, 1)

    @classmethod
    def of(cls, column: pa.Array, place: Place) -> "Vector | None":
        """The encoding of a column of vectors, if they show one length above zero."""
        kind = plain_type(column.type)
        if is_indexed(kind):
            sizes = stated_sizes(column, place)
            sizes = np.unique(sizes[np.isfinite(sizes)])
            return cls(int(sizes[0])) if len(sizes) == 1 and sizes[0] >= 1 else None
        if not is_number_list(kind):
            return None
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

    def read(self, column: pa.Array, place: Place, rule: MissingRule) -> Block:
        kind = column.type
        if types.is_null(kind) and self.length > _MOST_DENSE_NULLS:
            column = pa.nulls(len(column), pa.map_(pa.int64(), pa.float64()))
        if _has_keys(column.type):
            return self._read_sparse(column, place, rule)
        if column.null_count == len(column):
            return Dense.of(
                np.full((len(column), self.length), np.nan, np.float32), has_missing=True
            )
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
            return Dense.of(filled, has_missing=True)
        return Dense.of(values, has_missing=flat.null_count > 0)

    def _read_sparse(self, column: pa.Array, place: Place, rule: MissingRule) -> Block:
        if is_indexed(column.type):
            sizes = stated_sizes(column, place)
            if len(odd := np.flatnonzero(~np.isnan(sizes) & (sizes != self.length))):
                raise DataError(
                    f"Column {place.column!r} has a vector of size {sizes[odd[0]]:,.0f} in "
                    f"{place.row(odd[0])}, but the sketch expects {self.length:,}. Give them all "
                    "one size."
                )
        entries = entries_of(column, place)
        indices = _indices(entries.keys, place)
        fits = (indices >= 0) & (indices < self.length) & (indices == np.rint(indices))
        if not fits.all():
            first = np.argmin(fits)
            raise DataError(
                f"Column {place.column!r} has the index {entries.keys[first].as_py()} in "
                f"{place.row(entries.rows[first])}, but its indices run from 0 to "
                f"{self.length - 1:,}. Correct it, or give a larger size in sparse."
            )
        return block_of(entries, indices.astype(np.int64), self.length, place, rule)


def _has_keys(kind: pa.DataType) -> bool:
    kind = plain_type(kind)
    return types.is_map(kind) or types.is_struct(kind.value_type if is_list(kind) else kind)


def _indices(keys: pa.Array, place: Place) -> Array:
    try:
        # JSON can write an index only as text.
        return numbers_in(keys.cast(pa.int64()) if is_text(keys.type) else keys, place)
    except (pa.ArrowException, DataError):
        raise DataError(
            f"{place} has keys that are not whole numbers. Name it in hashed or categories."
        ) from None
