"""Reading rows for a result's `transform`, by the same rules that the sketch used."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamsketch._columns.batches import Batch, Matrix, batches
from streamsketch._columns.dense import Dense
from streamsketch._columns.encodings import Place
from streamsketch._columns.layout import Layout
from streamsketch._columns.matching import Matcher
from streamsketch._errors import DataError
from streamsketch._sources import find_files, is_path_like, read_pieces
from streamsketch._threads import worker_count
from streamsketch._types import Array

_CHUNK_NUMBERS = 2**20


class Located(NamedTuple):
    """A batch, with its file's label (if any) and the number of its first row there."""

    batch: Batch
    where: str
    first_row: int


def located_batches(paths: Any, columns: Sequence[str] | None, width: int) -> Iterator[Located]:
    """The rows of the files, given roughly how many numbers each has. None reads every column."""
    pieces = (piece for file in find_files(paths) for piece in file.pieces())
    batch_rows = max(256, min(2**16, 2**23 // width))
    with contextlib.closing(read_pieces(pieces, columns, batch_rows, worker_count())) as reader:
        for piece, offset, batch in reader:
            yield Located(batch, piece.file.label, offset)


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
        step = max(64, _CHUNK_NUMBERS // len(self._names))
        for batch, where, first_row in self._batches(data):
            for start in range(0, len(batch), step):
                rows = self._read(batch.slice(start, step), where, first_row + start).to_array()
                yield rows, self._fill_gaps(rows, where, first_row + start)

    def _batches(self, data: Any) -> Iterator[Located]:
        if isinstance(data, Located):
            yield data
        elif is_path_like(data):
            needed = self._matcher.layout
            yield from located_batches(data, needed.inputs, needed.width)
        else:
            seen = 0
            for batch in batches(data):
                yield Located(batch, "", seen)
                seen += len(batch)

    def _read(self, batch: Batch, where: str, first_row: int) -> Dense:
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
        values = self._matcher.read(batch, where, first_row)
        return values if self._picks is None else values.columns(self._picks)

    def _fill_gaps(self, rows: Array, where: str, first_row: int) -> Array:
        gaps = ~np.isfinite(rows)
        if not gaps.any():
            return np.empty(0, np.int64)
        if self._missing == "error":
            row, column = np.argwhere(gaps)[0]
            place = Place(self._names[column], where, first_row)
            raise DataError(
                f"{place} is null, NaN or infinite in {place.row(row)}, and the sketch has "
                'missing="error". Fill it in.'
            )
        dropped = np.flatnonzero(gaps.any(axis=1) & (self._missing == "drop"))
        rows[gaps] = rows[dropped] = 0.0
        return dropped
