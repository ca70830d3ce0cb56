"""Sparse rows that stand in for an array."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch._base.threads import worker_count
from streamsketch._base.types import Array
from streamsketch._linalg.sparse import Sparse
from streamsketch._linalg.sparse_products import sparse_times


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
