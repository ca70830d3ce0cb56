"""Sparse operators: a few signed entries for each input."""

from typing import Any, NamedTuple

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.kernels import philox
from streamsketch._linalg.operators.streams import Streams
from streamsketch._linalg.sparse import scipy_sparse

SPARSE_SIGN_NONZEROS = 4


class Scatter(NamedTuple):
    """An inputs × size operator: input i is added to outputs `targets[i]`, times `values[i]`."""

    targets: Array
    values: Array
    size: int

    def scaled(self, scales: Array | None) -> "Scatter":
        return self if scales is None else self._replace(values=self.values * scales[:, None])

    def column_sums(self) -> Array:
        return np.bincount(self.targets.ravel(), self.values.ravel(), self.size)

    def to_csr(self) -> Any:
        count, nonzeros = self.targets.shape
        entries = self.values.ravel(), self.targets.ravel(), np.arange(count + 1) * nonzeros
        return scipy_sparse().csr_array(entries, (count, self.size))

    def to_array(self) -> Array:
        matrix = np.zeros((len(self.targets), self.size))
        np.put_along_axis(matrix, self.targets, self.values, axis=1)
        return matrix


def sparse_sign(streams: Streams, size: int, nonzeros: int = SPARSE_SIGN_NONZEROS) -> Scatter:
    """Entries ±1/√ζ, one in each of ζ sections of the outputs, placed independently."""
    shape = len(streams.keys), min(nonzeros, size)
    targets, values = np.empty(shape, np.int32), np.empty(shape)
    philox.sparse_signs(*streams, size, targets, values)
    return Scatter(targets, values, size)
