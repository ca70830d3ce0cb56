"""The sparse side of `products`: the same results, at the cost of the stored entries."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch._columns.sparse import Sparse
from streamsketch._kernels import csr
from streamsketch._operators.sparse import Scatter
from streamsketch._threads import run_all, spans, useful_workers, worker_count
from streamsketch._types import Array


def sparse_times(block: Sparse, shift: Array, operator: Array | Scatter, workers: int) -> Array:
    """(block − shift)·operator."""
    block, rest = block.shifted(shift)
    entries, n_rows = block.entries, block.shape[0]
    if isinstance(operator, Scatter):
        kernel, arrays, size = csr.times_scatter, operator[:2], operator.size
        origin = operator.scaled(rest).column_sums() if rest.any() else np.zeros(size)
    else:
        dense = np.ascontiguousarray(operator, np.float64)
        kernel, arrays, size = csr.times_dense, (dense,), dense.shape[1]  # type: ignore[assignment]
        origin = rest @ dense if rest.any() else np.zeros(size)
    out = np.tile(-origin, (n_rows, 1))
    pieces = spans(n_rows, useful_workers(workers, block.size * size))
    run_all(lambda first, last: kernel(entries, first, last, *arrays, out), pieces)
    return out


def sparse_project(
    block: Sparse,
    shift: Array,
    workers: int,
    weights: Array | None,
    basis: Array | None,
    scatter: Scatter | None,
    total: Any,
) -> tuple[Array, Array]:
    """The four measures and basisᵀ·X, with scatter·X in `total`. Only full columns have a shift."""
    (n_rows, width), entries = block.shape, block.entries
    assert not shift[~block.full].any()
    weights = np.ones(n_rows) if weights is None else np.ascontiguousarray(weights)
    basis = np.empty((n_rows, 0)) if basis is None else np.ascontiguousarray(basis, np.float64)
    measures, product = np.zeros((width, 4)), np.zeros((width, basis.shape[1]))
    measures[block.full, 2:] = np.inf, -np.inf
    sparse = np.empty((0, 0), np.int32), np.empty((0, 0)), np.empty((0, 0))
    if scatter is not None:
        sparse = scatter.targets, scatter.values, _started(total)

    def run(*span: int) -> None:
        csr.sweep_columns(entries, span, shift, weights, measures, (basis, product), sparse)

    # Words and items come in very unequal numbers, so the threads split the entries evenly.
    parts = useful_workers(workers, block.size * (4 + basis.shape[1]))
    edges = np.searchsorted(np.cumsum(block.counts), block.size * np.arange(1, parts) / parts)
    run_all(run, list(zip([0, *edges.tolist()], [*edges.tolist(), width], strict=True)))
    return np.ascontiguousarray(measures.T), product.T


def _started(total: Any) -> Array:
    """`total.out`, holding all of its sum but the product."""
    if total.base is not total.out:
        total.out[:] = 0.0 if total.base is None else total.base
    if total.left is not None and len(moved := np.flatnonzero(total.right)):
        total.out[:, moved] += np.outer(total.left, total.right[moved])
    return total.out


@dataclass(frozen=True)
class Implicit:
    """Sparse rows less a vector, for formulas written for arrays: (rows − mean) @ matrix."""

    block: Sparse
    shift: Any = 0.0

    def __sub__(self, vector: Any) -> "Implicit":
        return Implicit(self.block, self.shift + vector)

    def __matmul__(self, matrix: Array) -> Array:
        shift = np.broadcast_to(self.shift, self.block.shape[1])
        columns = matrix.reshape(len(matrix), -1)
        product = sparse_times(self.block, shift, columns, worker_count())
        return product.reshape(-1, *matrix.shape[1:])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.block.to_array() - self.shift
