"""Arrow integer and float columns as one `Dense`, with no Python for each column."""

import ctypes
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from streamsketch._base.threads import run_all, spans, useful_workers
from streamsketch._base.types import Array
from streamsketch._linalg.buffers import pooled_array
from streamsketch._linalg.dense import Dense, work_dtype
from streamsketch._linalg.kernels import arrow, tiles

# By Arrow type id: the types that the kernels read in place.
PRIMITIVES = {
    pa.from_numpy_dtype(dtype).id: dtype
    for dtype in map(np.dtype, ("i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"))
}
_Release = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)


class PrimitiveColumns:
    """Reads the columns at `positions`, of the given types, from batches of one schema."""

    def __init__(self, positions: Sequence[int], dtypes: Sequence[np.dtype]) -> None:
        self._positions = np.array(positions, np.int64)
        self._kinds = list(dict.fromkeys(dtypes))
        numbers = {dtype: number for number, dtype in enumerate(self._kinds)}
        self._kind_of = np.array([numbers[dtype] for dtype in dtypes])
        self._itemsizes = np.array([kind.itemsize for kind in self._kinds], np.int64)[self._kind_of]
        self._has_views: bool | None = None

    def read(self, batch: pa.RecordBatch, workers: int = 1) -> Dense:
        """The columns where they lie. Only those with nulls, or of another type, are copied."""
        located, n_rows = self._locate(batch), batch.num_rows
        with_nulls = located[1] != 0
        if len(self._kinds) == 1 and not with_nulls.any():
            return Dense.of_columns(located[0], self._kinds[0], n_rows, batch)

        dtype = np.result_type(*map(work_dtype, self._kinds))
        foreign = np.array([kind != dtype for kind in self._kinds])[self._kind_of]
        copied = np.flatnonzero(with_nulls | foreign)
        routines = np.array([tiles.packer(kind, dtype) for kind in self._kinds], np.int64)
        out = pooled_array((len(copied), n_rows), dtype)

        def convert(start: int, stop: int) -> bool:
            chosen = copied[start:stop]
            return arrow.convert_columns(
                routines[self._kind_of[chosen]],
                np.ascontiguousarray(located[:, chosen]),
                np.empty(0, np.uint8),
                out[start:stop],
            )

        has_missing = any(run_all(convert, spans(len(copied), useful_workers(workers, out.size))))
        lines = located[0].copy()
        lines[copied] = out.ctypes.data + np.arange(len(copied)) * (n_rows * dtype.itemsize)
        return Dense.of_columns(lines, dtype, n_rows, (batch, out), has_missing=has_missing)

    def _locate(self, batch: pa.RecordBatch) -> Array:
        if self._has_views is None:
            self._has_views = any("_view" in str(kind) for kind in set(batch.schema.types))
        positions = self._positions
        # Exporting a view column that was cast from short strings crashes pyarrow 18.
        if self._has_views:
            batch, positions = batch.select(positions.tolist()), np.arange(len(positions))
        exported = np.zeros(arrow.WORDS, np.int64)
        located = np.empty((3, len(self._positions)), np.int64)
        batch._export_to_c(exported.ctypes.data)
        try:
            arrow.locate_columns(exported, positions, self._itemsizes, located)
        finally:
            # The buffers outlive the export, since the batch owns them.
            _Release(int(exported[arrow.RELEASE]))(exported.ctypes.data)
        return located
