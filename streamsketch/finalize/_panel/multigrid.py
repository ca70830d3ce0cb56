"""A preconditioner for two keys whose levels are poorly connected: aggregation multigrid.

With one key's effects negated, their normal equations are the Laplacian of the graph in which
cells link levels. Merging each node with its strongest neighbour gives a smaller Laplacian, on
which a correction crosses a long chain of levels in a few steps.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from streamsketch._base.types import Array
from streamsketch.finalize._panel.levels import Levels

Solver = Callable[[Array], Array]
# So many linked nodes factor quickly even if the factor is dense.
_MOST_FACTORED = 1000
# A Laplacian's eigenvalues reach twice its diagonal, so a full Jacobi step would not damp them.
_DAMPING = 2 / 3
# A correction that is constant on each aggregate falls short.
_OVERCORRECTION = 1.5
# Keeps the matrix definite where rounding has cancelled a node's links.
_GUARD = 2.0**-46


def eliminated_inverse(major: Levels, minor: Levels, weight: Array) -> Solver:
    """Roughly solve the normal equations of `minor`'s effects, with `major`'s eliminated."""
    table = major.table(minor, weight)
    links = sparse.block_array([[None, table], [table.T, None]], format="csr")
    degree = links.sum(axis=1)
    # A component's effects are free to shift together, so one node of each is tied down.
    degree[np.unique(major.components(minor), return_index=True)[1]] *= 2
    cycle = _cycle((sparse.diags_array(degree * (1 + _GUARD)) - links).tocsr())
    padding = np.zeros(len(major))
    return lambda gradient: cycle(np.concatenate([padding, gradient]))[len(major) :]


def _cycle(matrix: sparse.csr_array) -> Solver:
    if np.count_nonzero(np.diff(matrix.indptr) > 1) <= _MOST_FACTORED:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
    count, labels = _aggregates(matrix)
    entries = matrix.tocoo()
    merged = entries.data, (labels[entries.row], labels[entries.col])
    coarse = _cycle(sparse.csr_array(merged, (count, count)))
    step = _DAMPING / matrix.diagonal()

    def solve(wanted: Array) -> Array:
        x = step * wanted
        x += _OVERCORRECTION * coarse(np.bincount(labels, wanted - matrix @ x, count))[labels]
        return x + step * (wanted - matrix @ x)

    return solve


def _aggregates(matrix: sparse.csr_array) -> tuple[int, Array]:
    """Join each node to its strongest neighbour, which at least halves the linked nodes."""
    size = matrix.shape[0]
    rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
    # Ties that all broke one way would join a whole chain into one aggregate.
    strength = -matrix.data * np.random.default_rng(0).uniform(1, 1.1, matrix.nnz)
    is_best = strength == np.maximum.reduceat(strength, matrix.indptr[:-1])[rows]
    chosen = np.ones(is_best.sum(), bool), (rows[is_best], matrix.indices[is_best])
    return csgraph.connected_components(sparse.csr_array(chosen, matrix.shape), False)
