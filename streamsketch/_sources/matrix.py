"""A batch whose numbers are one array, dense or sparse."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._linalg.sparse import checked_csr, scipy_sparse


@dataclass(frozen=True)
class Matrix:
    """A 2-D array, or sparse rows from `checked_csr`. Unnamed columns are x0, x1, ..."""

    values: Any
    names: tuple[str, ...] | None = None
    # Row weights that come beside the columns.
    weights: Array | None = None
    # The last columns in their own types. `values` has them as numbers, where they are numbers.
    annotations: pa.RecordBatch | None = None

    def __len__(self) -> int:
        return int(self.values.shape[0])

    def slice(self, offset: int, length: int) -> "Matrix":
        return self.take(slice(offset, offset + length))

    def take(self, rows: Any) -> "Matrix":
        weights = None if self.weights is None else self.weights[rows]
        notes = self.annotations
        if notes is not None:
            notes = notes[rows] if isinstance(rows, slice) else notes.take(rows)
        return replace(self, values=self.values[rows], weights=weights, annotations=notes)

    def annotated(self, columns: dict[str, pa.Array]) -> "Matrix":
        """With more columns, of any type, after the named ones."""
        if not columns:
            return self
        numbers = np.zeros((len(self), len(columns)))
        for at, column in enumerate(columns.values()):
            numbers[:, at] = np.nan if (found := _as_numbers(column)) is None else found
        if isinstance(self.values, np.ndarray):
            values = np.hstack([self.values, numbers])
        else:
            sparse = scipy_sparse()
            values = checked_csr(sparse.hstack([self.values, sparse.csr_array(numbers)], "csr"))
        names, old = (*(self.names or ()), *columns), self.annotations
        if old is not None:
            columns = dict(zip(old.schema.names, old.columns, strict=True)) | columns
        return Matrix(values, names, self.weights, pa.record_batch(columns))

    def check_numbers(self, positions: Array | None) -> None:
        """Refuse to use an annotation that holds words as if it held numbers."""
        if (notes := self.annotations) is None:
            return
        for at, name in enumerate(notes.schema.names, self.values.shape[1] - notes.num_columns):
            if (positions is None or at in positions) and _as_numbers(notes[name]) is None:
                raise DataError(
                    f"Column {name!r} holds values that are not numbers. Name it in categories "
                    "or hashed, or leave it out."
                )

    def column(self, position: int) -> pa.Array:
        """As `RecordBatch.column`."""
        notes = self.annotations
        if notes is not None and (at := position - self.values.shape[1] + notes.num_columns) >= 0:
            return notes.column(int(at))
        if isinstance(self.values, np.ndarray):
            values = self.values[:, position]
        else:
            values = self.values[:, [position]].toarray()[:, 0]
        kind = np.float64 if values.dtype.char == "g" else values.dtype.newbyteorder("=")
        return pa.array(values.astype(kind))


def _as_numbers(column: pa.Array) -> Array | None:
    try:
        plain = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        return plain.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowException:
        return None
