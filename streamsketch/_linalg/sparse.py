"""A matrix of which only some entries are stored. It has the methods of `Dense`."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._linalg.dense import Dense


def is_sparse(data: Any) -> bool:
    # Nobody can hold a sparse matrix without having imported its module.
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(data))


def scipy_sparse() -> Any:
    """Imported on first use, which spares dense data the wait."""
    import scipy.sparse

    return scipy.sparse


def checked_csr(matrix: Any) -> Any:
    """Any SciPy matrix as float64 rows, sorted and without repeats. `matrix` is not changed."""
    if matrix.dtype.kind not in "biuf":
        raise DataError(f"A sparse matrix must hold real numbers, not {matrix.dtype}. Convert it.")
    if matrix.ndim > 2:
        raise DataError(f"A sparse matrix must be 2-D, and this has shape {matrix.shape}.")
    try:
        if matrix.format in ("csr", "csc", "bsr"):
            # The kernels trust the indices, and SciPy's own conversions do too.
            matrix = type(matrix)((matrix.data, matrix.indices, matrix.indptr), matrix.shape)
            matrix.check_format()
            # SciPy skips this where there are no entries, and its differences can overflow.
            if np.any(matrix.indptr[1:] < matrix.indptr[:-1]):
                raise ValueError("indptr must never fall")
    except ValueError as error:
        raise DataError(f"The sparse matrix is malformed: {error}. Build it again.") from None
    matrix = matrix.reshape(1, -1) if matrix.ndim == 1 else matrix
    if matrix.dtype.kind != "b" and matrix.format == "coo":
        # Repeats must be added up in float64, where a small integer type would overflow.
        matrix = scipy_sparse().coo_array((matrix.data.astype(float), matrix.coords), matrix.shape)
    rows = scipy_sparse().csr_array(matrix)
    values = rows.data.astype(np.float64, copy=False)
    rows = scipy_sparse().csr_array((values, rows.indices, rows.indptr), rows.shape)
    if not rows.has_canonical_format:
        # Transposing twice sorts in linear time, but visits every column.
        rows = rows.tocsc().tocsr() if rows.nnz > rows.shape[1] else rows.copy()
        rows.sum_duplicates()
    return rows


@dataclass(frozen=True, eq=False)
class Sparse:
    dtype: ClassVar[np.dtype] = np.dtype(np.float64)
    has_missing: ClassVar[bool] = False

    # As `checked_csr` gives it.
    csr: Any

    @classmethod
    def of(cls, block: "Block") -> "Sparse":
        return (
            block
            if isinstance(block, Sparse)
            else cls(checked_csr(scipy_sparse().csr_array(block.to_array())))
        )

    @classmethod
    def of_entries(cls, rows: Array, columns: Array, values: Array, shape: Any) -> "Sparse":
        """Entries in any order. Those in one place are added up."""
        return cls(checked_csr(scipy_sparse().coo_array((values, (rows, columns)), shape)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.csr.shape

    @property
    def size(self) -> int:
        return self.csr.nnz

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.entries)

    @cached_property
    def entries(self) -> tuple[Array, Array, Array]:
        """Where each row starts, and each entry's column and value, in the kernels' types."""
        parts = zip((self.csr.indptr, self.csr.indices, self.csr.data), "qid", strict=True)
        starts, columns, values = (np.require(a, kind, ["C", "W"]) for a, kind in parts)
        return starts, columns, values

    @cached_property
    def T(self) -> "Sparse":
        return Sparse(self.csr.tocsc().T)

    @cached_property
    def counts(self) -> Array:
        """The stored entries of each column."""
        return np.bincount(self.csr.indices, minlength=self.shape[1])

    @cached_property
    def full(self) -> Array:
        """Whether each column is stored in every row. Only those can be shifted for free."""
        return self.counts == self.shape[0]

    def size_of_first(self, n_rows: int) -> int:
        return int(self.csr.indptr[n_rows])

    def entry_rows(self) -> Array:
        return np.repeat(np.arange(self.shape[0]), np.diff(self.csr.indptr))

    def shifted(self, shift: Array) -> tuple["Sparse", Array]:
        """X and `rest` with X − rest = self − shift, where `rest` is zero in the full columns."""
        if not shift.any() or not (stored := np.where(self.full, shift, 0.0)).any():
            return self, shift
        return self.with_values(self.csr.data - stored[self.csr.indices]), shift - stored

    def with_values(self, values: Array) -> "Sparse":
        entries = values, self.csr.indices, self.csr.indptr
        return Sparse(scipy_sparse().csr_array(entries, self.shape))

    def owned(self) -> "Sparse":
        return Sparse(self.csr.copy())

    def columns(self, positions: Array) -> "Sparse":
        picked = self.csr[:, positions]
        picked.sort_indices()
        return Sparse(picked)

    def slice(self, start: int, stop: int) -> "Sparse":
        return self if start == 0 and stop >= self.shape[0] else Sparse(self.csr[start:stop])

    def take(self, rows: Array, dtype: Any = np.float64) -> Array:
        return self.csr[rows].toarray().astype(dtype, copy=False)

    def to_array(self, dtype: Any = np.float64) -> Array:
        return self.csr.toarray().astype(dtype, copy=False)


Block: TypeAlias = Dense | Sparse


def as_block(matrix: Any) -> Block:
    """A 2-D array, or what `checked_csr` gave."""
    return Dense.of(matrix) if isinstance(matrix, np.ndarray) else Sparse(matrix)


def stack(pieces: Sequence[Block]) -> Block:
    """The rows of all pieces in order: sparse if any piece is."""
    dense = [piece for piece in pieces if isinstance(piece, Dense)]
    return Dense.stack(dense) if len(dense) == len(pieces) else _joined("vstack", pieces)


def beside(pieces: Sequence[Block]) -> Block:
    """The columns of all pieces in order: sparse if any piece is."""
    dense = [piece for piece in pieces if isinstance(piece, Dense)]
    return Dense.beside(dense) if len(dense) == len(pieces) else _joined("hstack", pieces)


def _joined(how: str, pieces: Sequence[Block]) -> Sparse:
    if len(pieces) == 1:
        return Sparse.of(pieces[0])
    return Sparse(getattr(scipy_sparse(), how)([Sparse.of(p).csr for p in pieces], format="csr"))
