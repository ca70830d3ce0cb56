"""The sparse side of `products`: the same results, at the cost of the stored entries."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch._base.threads import run_all, useful_workers, worker_count
from streamsketch._base.types import Array
from streamsketch._linalg.kernels import csr
from streamsketch._linalg.operators.sparse import Scatter
from streamsketch._linalg.sparse import Sparse

# Starting a row costs as much as this many entries.
_ROW_COST = 4


def add_product(block: Sparse, operator: Array | Scatter, out: Array, workers: int) -> None:
    """out += block·operator. A dense operator and `out` are row-major, and of one type."""
    if isinstance(operator, Scatter):
        _by_rows(csr.times_scatter, block, (*operator[:2], out), 4, workers)
    else:
        _by_rows(csr.times_dense, block, (operator, out), out.shape[1], workers)


def _by_rows(
    kernel: Any, block: Sparse, arguments: tuple[Array, ...], work: int, workers: int
) -> None:
    """Words and items come in very unequal numbers, so the threads split the entries evenly."""
    entries, n_rows = block.entries, block.shape[0]
    parts = useful_workers(workers, block.size * work)
    costs = entries[0] + _ROW_COST * np.arange(n_rows + 1)
    edges = np.searchsorted(costs, costs[-1] * np.arange(parts + 1) // parts).tolist()
    run_all(lambda *span: kernel(entries, *span, *arguments), list(itertools.pairwise(edges)))


def sparse_times(block: Sparse, shift: Array, operator: Array | Scatter, workers: int) -> Array:
    """(block − shift)·operator."""
    block, rest = block.shifted(shift)
    if isinstance(operator, Scatter):
        out = np.zeros((block.shape[0], operator.size))
        origin = operator.scaled(rest).column_sums() if rest.any() else None
    else:
        operator = np.ascontiguousarray(operator, np.float64)
        out = np.zeros((block.shape[0], operator.shape[1]))
        origin = rest @ operator if rest.any() else None
    add_product(block, operator, out, workers)
    return out if origin is None else np.subtract(out, origin, out=out)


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
    n_rows, width = block.shape
    weights = np.ones(n_rows) if weights is None else np.ascontiguousarray(weights)
    measures = np.empty((4, width))
    _by_rows(csr.measure, block.T, (shift, weights, measures), 4, workers)
    product = np.zeros((width, 0 if basis is None else basis.shape[1]))
    if basis is not None or scatter is not None:
        block, rest = block.shifted(shift)
        assert not rest.any()
    if basis is not None:
        add_product(block.T, np.ascontiguousarray(basis, np.float64), product, workers)
    if scatter is not None:
        add_product(block.T, scatter, _started(total).T, workers)
    return measures, product.T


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
