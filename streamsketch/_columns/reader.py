"""Reading rows for a result's `transform`, by the same rules that the sketch used."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from streamsketch._columns.batches import Batch, Matrix, batches
from streamsketch._columns.dense import Dense
from streamsketch._columns.encodings import Place
from streamsketch._columns.layout import Layout
from streamsketch._columns.matching import Matcher
from streamsketch._errors import DataError
from streamsketch._sources import file_batches, is_path_like
from streamsketch._types import Array

_CHUNK_NUMBERS = 2**20


class RowReader:
    """Reads the columns `indices` of a layout, by default all. Data need hold no others."""

    def __init__(self, layout: Layout, missing: str, indices: Sequence[int] | None = None) -> None:
        self._layout, self._missing = layout, missing
        self._indices = None if indices is None else np.array(indices, np.int64)
        needed = layout if indices is None else layout.covering(indices)
        self._matcher = Matcher(needed, missing)
        self._names = layout.columns if indices is None else [layout.columns[i] for i in indices]
        self._picks = None if indices is None else np.array(needed.indices(self._names), np.int64)

    def apply(self, data: Any, function: Callable[[Array], Array], width: int | None) -> Array:
        """`function` of the rows, `width` numbers or a scalar for each; NaN for a dropped row."""
        results = [np.empty((0,) if width is None else (0, width))]
        for rows, dropped in self.chunks(data):
            results.append(np.asarray(function(rows), np.float64))
            results[-1][dropped] = np.nan
        return np.concatenate(results)

    def chunks(self, data: Any) -> Iterator[tuple[Array, Array]]:
        """Finite float64 rows, a few at a time, and the positions of those to drop, now zero."""
        step, seen = max(64, _CHUNK_NUMBERS // len(self._names)), 0
        for batch in self._batches(data):
            for start in range(0, len(batch), step):
                rows = self._read(batch.slice(start, step), seen + start).to_array()
                yield rows, self._fill_gaps(rows, seen + start)
            seen += len(batch)

    def _batches(self, data: Any) -> Iterator[Batch]:
        if is_path_like(data):
            return file_batches(data, self._matcher.layout.inputs, self._matcher.layout.width)
        return batches(data)

    def _read(self, batch: Batch, first_row: int) -> Dense:
        layout = self._layout
        if isinstance(batch, Matrix) and batch.names is None:
            # An array has no names to go by, so its width says which columns it holds.
            width = batch.values.shape[1]
            if width != layout.array_width:
                if width == layout.width:
                    values = Dense.of(batch.values)
                    return values if self._indices is None else values.columns(self._indices)
                if width == len(self._names):
                    return Dense.of(batch.values)
                widths = sorted(
                    {layout.array_width or layout.width, layout.width, len(self._names)}
                )
                raise DataError(
                    f"The array has {width:,} columns. Pass "
                    f"{' or '.join(map('{:,}'.format, widths))}, or a table with named columns."
                )
        values = self._matcher.read(batch, "", first_row)
        return values if self._picks is None else values.columns(self._picks)

    def _fill_gaps(self, rows: Array, first_row: int) -> Array:
        gaps = ~np.isfinite(rows)
        if not gaps.any():
            return np.empty(0, np.int64)
        if self._missing == "error":
            row, column = np.argwhere(gaps)[0]
            place = Place(self._names[column], "", first_row)
            raise DataError(
                f"{place} is null, NaN or infinite in {place.row(row)}, and the sketch has "
                'missing="error". Fill it in.'
            )
        dropped = np.flatnonzero(gaps.any(axis=1) & (self._missing == "drop"))
        rows[gaps] = rows[dropped] = 0.0
        return dropped
