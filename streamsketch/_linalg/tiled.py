"""Dense rows that are converted, centred and multiplied a tile at a time, while it is in cache."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.dense import Dense

# A megabyte of float64. With fewer rows than the least, BLAS would spend its time packing.
TILE_NUMBERS, _LEAST_TILE_ROWS = 2**17, 128


@dataclass(frozen=True)
class Tiled:
    """Rows less a vector, in float64, for formulas written for arrays: (rows − mean) @ matrix."""

    block: Dense
    shift: Any = None

    def __sub__(self, vector: Any) -> "Tiled":
        return Tiled(self.block, vector if self.shift is None else self.shift + vector)

    def __matmul__(self, matrix: Array) -> Array:
        n_rows, width = self.block.shape
        product = np.empty((n_rows, *matrix.shape[1:]))
        step = max(_LEAST_TILE_ROWS, TILE_NUMBERS // width)
        for start in range(0, n_rows, step):
            stop = min(start + step, n_rows)
            np.matmul(self._rows(start, stop), matrix, out=product[start:stop])
        return product

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self._rows(0, self.block.shape[0])

    def _rows(self, start: int, stop: int) -> Array:
        rows = self.block.slice(start, stop).to_array()
        if self.shift is not None:
            rows -= self.shift
        return rows
