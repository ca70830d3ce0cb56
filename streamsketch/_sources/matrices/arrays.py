"""Rows from stored arrays that can be sliced, in bounded memory. Damage raises `ValueError`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.sparse import checked_csr, scipy_sparse

_BATCH_ENTRIES = 2**21
# A matrix stored by column is read once for each band of rows with this many entries.
_BAND_ENTRIES = 2**23


def dense_rows(array: Any, width: int, rows: range, batch_rows: int) -> Iterator[Array]:
    step = max(1, min(batch_rows, 2 * _BATCH_ENTRIES // width))
    for start in range(rows.start, rows.stop, step):
        yield np.asarray(array[start : min(start + step, rows.stop)]).reshape(-1, width)


class Compressed(NamedTuple):
    """The three arrays of a CSR or CSC matrix."""

    data: Any
    indices: Any
    indptr: Any
    shape: tuple[int, int]
    by_column: bool

    def rows(self, rows: range, batch_rows: int) -> Iterator[Any]:
        if self.by_column:
            for band in self._bands():
                for start in range(0, band.shape[0], batch_rows):
                    yield band[start : start + batch_rows]
            return
        starts = self._starts(rows)
        for first, last in _runs(starts, _BATCH_ENTRIES, batch_rows):
            indices, data = self._entries(starts[first], starts[last])
            parts = data, indices, starts[first : last + 1] - starts[first]
            yield checked_csr(scipy_sparse().csr_array(parts, (last - first, self.shape[1])))

    def _starts(self, lines: range) -> Array:
        """Where each of these rows or columns starts, and where the last ends."""
        count, length = self.shape[::-1] if self.by_column else self.shape
        if not {self.indices.dtype.kind, self.indptr.dtype.kind} <= set("iu"):
            raise ValueError("its indices are not whole numbers")
        if self.indptr.shape != (count + 1,) or self.indices.shape != self.data.shape:
            raise ValueError(f"the lengths of its arrays do not fit the shape {self.shape}")
        starts = np.asarray(self.indptr[lines.start : lines.stop + 1], np.int64)
        (stored,) = self.data.shape
        misses_start = lines.start == 0 and starts[0] != 0
        misses_end = starts[-1] != stored if lines.stop == count else starts[-1] > stored
        if misses_start or misses_end or starts[0] < 0 or np.any(starts[1:] < starts[:-1]):
            raise ValueError(f"its indptr does not rise from 0 to its {stored:,} entries")
        if np.diff(starts).max(initial=0) > max(length, _BATCH_ENTRIES):
            raise ValueError(f"a row or column has more entries than the shape {self.shape} allows")
        return starts

    def _indices(self, start: int, stop: int) -> Array:
        indices = np.asarray(self.indices[int(start) : int(stop)], np.int64)
        if (
            len(indices)
            and not 0 <= indices.min() <= indices.max() < self.shape[not self.by_column]
        ):
            raise ValueError(f"it has an index outside its shape {self.shape}")
        return indices

    def _entries(self, start: int, stop: int) -> tuple[Array, Array]:
        return self._indices(start, stop), np.asarray(self.data[int(start) : int(stop)], float)

    def _bands(self) -> Iterator[Any]:
        n_rows, width = self.shape
        starts = self._starts(range(width))
        runs = list(_runs(starts, _BATCH_ENTRIES, width))
        counts = np.zeros(n_rows + 1, np.int64)
        for first, last in runs:
            counts[1:] += np.bincount(self._indices(starts[first], starts[last]), minlength=n_rows)
        for top, bottom in _runs(np.cumsum(counts), _BAND_ENTRIES, n_rows):
            pieces = []
            for first, last in runs:
                indices, data = self._entries(starts[first], starts[last])
                parts = data, indices, starts[first : last + 1] - starts[first]
                pieces.append(scipy_sparse().csc_array(parts, (n_rows, last - first))[top:bottom])
            yield checked_csr(scipy_sparse().hstack(pieces, "csc"))


def _runs(starts: Array, most_entries: int, most_lines: int) -> Iterator[tuple[int, int]]:
    """Consecutive ranges of rows or columns, with at least one in each."""
    first = 0
    while first < len(starts) - 1:
        fitting = int(np.searchsorted(starts, starts[first] + most_entries, "right")) - 1
        last = max(first + 1, min(fitting, first + most_lines))
        yield first, last
        first = last
