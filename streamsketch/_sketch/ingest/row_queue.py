"""The fast path for one row a call: a plain buffer in front of the state."""

from typing import Any

import numpy as np

from streamsketch._columns.layout import Layout
from streamsketch._columns.missing import LARGEST
from streamsketch._linalg.dense import Dense, work_dtype
from streamsketch._linalg.kernels.tiles import put_row

_QUEUE_NUMBERS = 2**17
_ROW_TYPES = frozenset(np.dtype(code) for code in "fdbBhHiIlLqQ")
_SCALAR_TYPES = frozenset({float, int, bool, np.float64, np.float32, np.int64, np.int32})


class RowQueue:
    """Clean rows that follow the last row of one source, which has `room` offsets left."""

    def __init__(
        self,
        layout: Layout,
        source: str,
        dtype: np.dtype,
        room: int,
        *,
        keeps_passthrough: bool = False,
    ) -> None:
        self._keeps_passthrough = keeps_passthrough
        self.source, self.count = source, 0
        self._dtype, self._names = dtype, layout.columns
        self._array_shape = (layout.plain_row_width,)
        self._takes_dicts = layout.plain_row_width is None and layout.inputs == layout.columns
        width = len(layout.columns)
        capacity = min(room, max(1, _QUEUE_NUMBERS // width))
        self._buffer = np.empty((capacity, width), work_dtype(dtype))

    @staticmethod
    def dtype_for(data: Any) -> np.dtype | None:
        """The type to queue `data` in, if it looks like one row."""
        if type(data) is dict:
            return np.dtype(np.float64)
        if type(data) is np.ndarray and data.ndim == 1 and data.dtype in _ROW_TYPES:
            return data.dtype
        return None

    def take(self, row: Any) -> bool:
        """Queue `row` if it is plainly fine. Anything else is left to the general path."""
        if self.count == len(self._buffer):
            return False
        if type(row) is np.ndarray:
            if row.shape != self._array_shape or row.dtype != self._dtype:
                return False
        elif type(row) is dict and self._takes_dicts and self._dtype == np.float64:
            if self._keeps_passthrough and len(row) > len(self._names):
                return False
            values = list(map(row.get, self._names))
            if not _SCALAR_TYPES.issuperset(map(type, values)):
                return False
            try:
                row = np.array(values, np.float64)
            except OverflowError:
                return False
        else:
            return False
        taken: bool = put_row(row, LARGEST, self._buffer, self.count)
        self.count += taken
        return taken

    def values(self) -> Dense:
        return Dense.of(self._buffer[: self.count])
