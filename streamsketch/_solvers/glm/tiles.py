"""A block as tiles of the rows U = [A − shift, 1], with the products that a pass needs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.sparse import Block, Sparse, scipy_sparse

# A tile of this many numbers stays in cache. A wide one needs rows enough to repay its Gram matrix.
_TILE_NUMBERS, _LEAST_ROWS = 2**16, 1024


class DenseTile:
    def __init__(self, block: Block, shift: Array, target: int, basis: Array | None) -> None:
        """With a `basis`, the rows are U·basis."""
        rows = np.ones((block.shape[0], block.shape[1] + 1))
        np.subtract(block.to_array(), shift, out=rows[:, :-1])
        self.y = rows[:, target].copy()
        self._rows = rows if basis is None else rows @ basis

    def times(self, vector: Array) -> Array:
        return self._rows @ vector

    def sums(self, weights: Any) -> Array:
        """weights·U, for a vector or a sparse matrix."""
        return weights @ self._rows

    def gram(self, roots: Array) -> Array:
        """The Gram matrix of the rows, each times its root."""
        scaled = self._rows * roots[:, None]
        return scaled.T @ scaled


class SparseTile:
    """The same methods. Most of the shift is taken from the products, so the rows stay sparse."""

    def __init__(self, block: Sparse, shift: Array, target: int) -> None:
        block, rest = block.shifted(shift)
        sparse, ones = scipy_sparse(), np.ones((block.shape[0], 1))
        self._rows = sparse.hstack([block.csr, sparse.csr_array(ones)], format="csr")
        self._rest = np.append(rest, 0.0)
        self.y = self.times(np.eye(1, len(self._rest), target)[0])

    def times(self, vector: Array) -> Array:
        return self._rows @ vector - self._rest @ vector

    def sums(self, weights: Any) -> Array:
        sums = weights @ self._rows
        sums = sums if isinstance(sums, np.ndarray) else sums.toarray()
        return sums - sums[..., -1:] * self._rest

    def gram(self, roots: Array) -> Array:
        scaled = scipy_sparse().diags_array(roots) @ self._rows
        gram = (scaled.T @ scaled).toarray()
        gram -= np.outer(self._rest, gram[-1])
        gram -= np.outer(gram[:, -1], self._rest)
        return gram


Tile = DenseTile | SparseTile


def tiles_of(
    block: Block, shift: Array, target: int, basis: Array | None
) -> Iterator[tuple[slice, Tile]]:
    if isinstance(block, Sparse) and basis is None:
        yield slice(None), SparseTile(block, shift, target)
        return
    step = max(_LEAST_ROWS, _TILE_NUMBERS // block.shape[1])
    for start in range(0, block.shape[0], step):
        tile = DenseTile(block.slice(start, start + step), shift, target, basis)
        yield slice(start, start + step), tile
