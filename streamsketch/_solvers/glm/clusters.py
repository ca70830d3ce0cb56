"""Sums of scores for each cluster, in shared arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamsketch._base.config import check_bytes
from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._columns.arrow.labels import Labels, positions
from streamsketch._columns.arrow.numbers import plain_array, plain_type
from streamsketch._columns.arrow.structs import unnested
from streamsketch._columns.encodings import Place
from streamsketch._columns.selection import column_names
from streamsketch._linalg.sparse import scipy_sparse
from streamsketch._sources.batches import Batch, Matrix

# Fewer sums than this are not worth joining yet.
_LEAST_WAITING = 2**16


class Keys(NamedTuple):
    """Each row's cluster as `text[codes]`, with a code of -1 for null."""

    text: pa.Array
    codes: Array

    @classmethod
    def of(cls, batch: Batch, place: Place) -> "Keys":
        name = place.column
        if not isinstance(batch, Matrix) and "." in name:
            batch = unnested(batch, wanted=[name])
        if name not in (names := column_names(batch)):
            raise DataError(
                f"{place.where or 'The data'} has no column {name!r}, which holds the clusters. "
                "Add it, or leave these rows out."
            )
        column = batch.column(names.index(name))
        if pa.types.is_temporal(plain_type(column.type)):
            encoded = plain_array(column).dictionary_encode()
            return cls(_times_as_text(encoded.dictionary), positions(encoded.indices))
        labels = Labels.of(column, place)
        return cls(labels.text(), labels.codes)


def _times_as_text(times: pa.Array) -> pa.Array:
    """The same text for the same time, whatever its unit and zone. Midnight is its date."""
    import pyarrow.compute

    if pa.types.is_timestamp(times.type):
        times = times.cast(pa.timestamp(times.type.unit))
    text = times.cast(pa.large_string())
    for zeros, rest in ((r"\.0+$|(\.\d*[1-9])0+$", r"\1"), (" 00:00:00$", "")):
        text = pyarrow.compute.replace_substring_regex(text, zeros, rest)
    return text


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
        encoded = pa.concat_arrays(self.keys).dictionary_encode()
        codes, count = positions(encoded.indices), len(encoded.dictionary)
        what = f"Keeping the sums of {count:,} clusters or more"
        check_bytes(what, 16 * count * self.sums[0].shape[1], "Use fewer clusters or features")
        sums = indicators(codes, count, np.ones(len(codes))) @ np.concatenate(self.sums)
        return ClusterSums((encoded.dictionary,), (sums,))
