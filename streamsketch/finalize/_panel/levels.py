"""The level that each cell has in a key, and what follows from the levels alone."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse

from streamsketch._base.types import Array


@dataclass(frozen=True)
class Levels:
    """Cell i has the level `values[codes[i]]`. Every level has a cell."""

    codes: Array
    values: pa.Array

    @classmethod
    def of(cls, column: pa.ChunkedArray) -> "Levels":
        encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
        return cls(encoded.indices.to_numpy().astype(np.intp), encoded.dictionary)

    def __len__(self) -> int:
        return len(self.values)

    def only(self, kept: Array) -> "Levels":
        codes = self.codes[kept]
        is_used = np.bincount(codes, minlength=len(self)) > 0
        return Levels((np.cumsum(is_used) - 1)[codes], self.values.filter(pa.array(is_used)))

    def sums(self, values: Array) -> Array:
        return np.bincount(self.codes, values, len(self))

    def crossed(self, other: "Levels") -> "Levels":
        """A level for each pair of levels that occurs."""
        return Levels.of(pa.chunked_array([self.codes * len(other) + other.codes]))

    def is_nested_in(self, other: "Levels") -> bool:
        outer = np.empty(len(self), np.intp)
        outer[self.codes] = other.codes
        return bool(np.array_equal(outer[self.codes], other.codes))

    def table(self, other: "Levels", weight: Array) -> sparse.csr_array:
        """The total weight of each pair of levels."""
        return sparse.csr_array((weight, (self.codes, other.codes)), (len(self), len(other)))

    def components(self, other: "Levels") -> Array:
        """The connected component of each level, and then of each of `other`'s. Cells link them."""
        from scipy.sparse import csgraph  # Here, so that other questions do not wait for it.

        size = len(self) + len(other)
        links = np.ones(len(self.codes), bool), (self.codes, len(self) + other.codes)
        return csgraph.connected_components(sparse.csr_array(links, (size, size)), False)[1]


def without_singletons(keys: list[Levels], kept: Array, is_single: Array) -> Array:
    """`kept`, less the cells of one observation that are alone in a level, until none is.

    Dropping one can leave another alone, so each round looks only at the levels just touched.
    """
    kept, cells = kept.copy(), np.flatnonzero(kept)
    sizes = [np.bincount(key.codes[cells], minlength=len(key)) for key in keys]
    # Where a level has one cell left, the sum of its cells' numbers names it.
    sums = [np.zeros(len(key), np.int64) for key in keys]
    for key, total in zip(keys, sums, strict=True):
        np.add.at(total, key.codes[cells], cells)
    alone = [total[size == 1] for size, total in zip(sizes, sums, strict=True)]
    while True:
        cells = np.unique(np.concatenate(alone))
        if not len(cells := cells[is_single[cells]]):
            return kept
        kept[cells], alone = False, []
        for key, size, total in zip(keys, sizes, sums, strict=True):
            touched = key.codes[cells]
            np.subtract.at(size, touched, 1)
            np.subtract.at(total, touched, cells)
            alone.append(total[touched[size[touched] == 1]])
