"""Labels: text, whole numbers and booleans that name things. They are compared as text."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import types

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._columns.arrow.numbers import (
    as_primitive,
    is_number,
    plain_array,
    plain_type,
    to_numpy,
)
from streamsketch._columns.encodings import Place

_TEXT = (pa.string(), pa.large_string(), pa.string_view())
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())


def is_text(kind: pa.DataType) -> bool:
    return plain_type(kind) in _TEXT + _BYTES


def plain_labels(column: pa.Array, place: Place) -> pa.Array:
    """`column` as text, integers or booleans. NaN and ±inf become null."""
    column = plain_array(column)
    kind = column.type
    if types.is_integer(kind) or types.is_boolean(kind):
        return column
    if is_text(kind) or types.is_null(kind):
        try:
            return column.cast(pa.large_string())
        except pa.ArrowInvalid:
            raise DataError(f"{place} holds bytes that are not UTF-8. Decode them.") from None
    if not is_number(kind):
        raise DataError(
            f"{place} holds {kind}, but labels are text, whole numbers or booleans. Convert it."
        )
    # A column of integers turns to floats as soon as it has a NaN, or shares an array.
    values = to_numpy(as_primitive(column))
    missing = ~np.isfinite(values)
    values = np.where(missing, 0, values)
    if len(odd := values[(values != np.rint(values)) | (np.abs(values) > 2.0**53)]):
        raise DataError(
            f"{place} holds {odd[0]}, but labels are text, booleans or exact whole numbers. "
            "Convert it to text or integers."
        )
    return pa.array(values.astype(np.int64), mask=missing)


def positions(indices: pa.Array) -> Array:
    """Arrow's indices, with -1 for null."""
    return to_numpy(indices.cast(pa.int64()).fill_null(-1))


class Labels(NamedTuple):
    """A column as `values[codes]`, with a code of -1 for null. Some values may be unused."""

    values: pa.Array
    codes: Array

    @classmethod
    def of(cls, column: pa.Array, place: Place) -> "Labels":
        if types.is_dictionary(column.type) and len(column.dictionary) <= len(column):
            inner = cls.of(column.dictionary, place)
            return cls(inner.values, np.append(inner.codes, -1)[positions(column.indices)])
        encoded = plain_labels(column, place).dictionary_encode()
        return cls(encoded.dictionary, positions(encoded.indices))

    def text(self) -> pa.Array:
        if types.is_boolean(self.values.type):
            return pa.array(list(map(str, self.values.to_pylist())), pa.large_string())
        return self.values.cast(pa.large_string())

    def among(self, known: pa.Array) -> Array:
        """Each row's position in the text `known`: -1 if it is null, or not there."""
        import pyarrow.compute

        return np.append(positions(pyarrow.compute.index_in(self.text(), known)), -1)[self.codes]

    def used(self, rows: Any = slice(None)) -> list[Any]:
        codes = self.codes[rows]
        return self.values.take(np.flatnonzero(np.bincount(codes[codes >= 0]))).to_pylist()


def in_order(labels: Iterable[Any]) -> list[Any]:
    """Sorted and distinct: as numbers if they all are, and else as text."""
    found = set(labels)
    return sorted(set(map(str, found)) if str in set(map(type, found)) else found)
