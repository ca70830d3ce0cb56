"""Sums of scores for each cluster, in shared arrays."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from streamsketch._base.config import check_bytes
from streamsketch._base.types import Array
from streamsketch._columns.arrow.labels import positions
from streamsketch._linalg.sparse import scipy_sparse

# Fewer sums than this are not worth joining yet.
_LEAST_WAITING = 2**16


def indicators(codes: Array, count: int, values: Array) -> Array:
    """The sparse matrix that adds up rows by their codes, each times its value."""
    return scipy_sparse().csc_array((values, codes, np.arange(len(codes) + 1)), (count, len(codes)))


@dataclass(frozen=True)
class ClusterSums:
    """Pieces of keys, and a row of sums for each key. A key may be in several pieces."""

    keys: tuple[pa.Array, ...]
    sums: tuple[Array, ...]

    def __add__(self, other: "ClusterSums") -> "ClusterSums":
        both = ClusterSums(self.keys + other.keys, self.sums + other.sums)
        # Joining only once the pieces have doubled keeps the work linear in the rows.
        waiting = sum(each.size for each in both.sums[1:])
        return both.joined() if waiting > max(both.sums[0].size, _LEAST_WAITING) else both

    def joined(self) -> "ClusterSums":
        """One piece, which has each key once."""
        encoded = pa.concat_arrays(self.keys).dictionary_encode(null_encoding="encode")
        codes, count = positions(encoded.indices), len(encoded.dictionary)
        what = f"Keeping the sums of {count:,} clusters or more"
        check_bytes(what, 16 * count * self.sums[0].shape[1], "Use fewer clusters or features")
        sums = indicators(codes, count, np.ones(len(codes))) @ np.concatenate(self.sums)
        return ClusterSums((encoded.dictionary,), (sums,))
