"""Checks on the matrices that `project` and `matmul` take whole."""

from typing import Any

import numpy as np

from streamsketch._base.config import check_bytes
from streamsketch._base.errors import DataError
from streamsketch._linalg.sparse import checked_csr, is_sparse
from streamsketch._sources.batches import Matrix, batches


def as_matrix(name: str, data: Any) -> Any:
    """`data` as a float64 array, or as a sparse array that stores rows or columns."""
    try:
        matrix = data if is_sparse(data) else np.asanyarray(data)
    except ValueError:
        raise DataError(f"The rows of {name} differ in length. Pass a 2-D array.") from None
    if matrix.ndim != 2:
        raise DataError(f"{name} must be 2-D, and has shape {matrix.shape}. Reshape it.")
    if matrix.dtype.kind not in "biufO":
        raise DataError(f"{name} must hold real numbers, not {matrix.dtype}. Convert it first.")
    if is_sparse(matrix):
        return checked_csr(matrix.T).T if matrix.format == "csc" else checked_csr(matrix)
    (batch,) = batches(matrix)
    assert isinstance(batch, Matrix)
    return batch.values.astype(np.float64, copy=False)


def first_missing(matrix: Any) -> tuple[int, int] | None:
    """The row and column of an entry that is NaN or infinite, if there is one."""
    if is_sparse(matrix):
        entries = matrix.tocoo()
        missing = ~np.isfinite(entries.data)
        rows, columns = entries.row[missing], entries.col[missing]
    else:
        rows, columns = np.nonzero(~np.isfinite(matrix))
    return (int(rows[0]), int(columns[0])) if len(rows) else None


def check_fits(n_rows: int, n_columns: int, fix: str) -> None:
    # Unlike a state, a result is not copied, so it may be twice as large.
    what = f"An array of {n_rows:,} × {n_columns:,} numbers"
    check_bytes(what, 8 * n_rows * n_columns, fix, allowance=2)
