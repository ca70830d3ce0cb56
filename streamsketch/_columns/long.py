"""Tables of (row, column, value) as sparse rows."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch._base.config import whole_number
from streamsketch._base.config.encodings import checked_levels
from streamsketch._base.errors import DataError, SketchError, listing, warn
from streamsketch._base.types import Array
from streamsketch._columns.arrow.entries import numbers_in
from streamsketch._columns.arrow.labels import Labels, in_order, plain_labels
from streamsketch._columns.arrow.numbers import to_numpy
from streamsketch._columns.arrow.structs import unnested, with_parents
from streamsketch._columns.encodings import Place
from streamsketch._columns.layout import array_names, check_width
from streamsketch._columns.selection import input_names, resolve
from streamsketch._linalg.sparse import Sparse
from streamsketch._sources.batches import Batched, Matrix, is_one_shot
from streamsketch._sources.scan import located_batches

_BATCH_ENTRIES = 2**20


def from_long(
    data: Any,
    *,
    row: str,
    column: str,
    value: str | None = None,
    columns: Iterable[str | int] | int | None = None,
    sort: bool = False,
) -> "LongRows":
    """Sparse rows from a table with one entry per row, for `ingest`, `update` or `transform`.

    The result has `columns`, their names, and `row_ids`, an Arrow array in the order of the rows.

    Parameters
    ----------
    data
        Anything that `ingest` takes. Each row's entries must be next to each other.
    row, column, value
        The columns that hold an entry's row id, column label and number. Without `value`, entries
        are counted.
    columns
        The labels to make columns of; others are left out with a warning. A number n stands for
        the labels 0 to n − 1, named as an array's columns. By default they are found, and sorted.
    sort
        Read all entries into memory, and sort them by row id.

    Examples
    --------
    >>> import pyarrow as pa, streamsketch as ss
    >>> table = pa.table({"user": [7, 7, 9], "film": ["b", "a", "b"], "stars": [5, 3, 4]})
    >>> rows = ss.from_long(table, row="user", column="film", value="stars")
    >>> ss.ingest(rows).columns, rows.row_ids.to_pylist()
    (('a', 'b'), [7, 9])
    """
    return LongRows(data, [row, column] + ([] if value is None else [value]), columns, sort)


class LongRows(Batched):
    def __init__(self, data: Any, keys: list[str], columns: Any, sort: bool) -> None:
        if not all(isinstance(key, str) for key in keys) or len(set(keys)) < len(keys):
            raise SketchError(f"row, column and value must name different columns, not {keys}.")
        self._data, self._keys = data, keys
        self._ids: pa.Array | None = None
        self._started = False
        if sort and (tables := list(self._tables())):
            self._data = self._joined(tables).sort_by([(keys[0], "ascending")])
        self.one_shot = is_one_shot(self._data)
        self._names: tuple[str, ...] | None = None
        if isinstance(columns, Integral):
            width = check_width(whole_number("columns", columns, 1))
            self._known = pa.array(np.arange(width)).cast(pa.large_string())
        else:
            labels = self._found() if columns is None else checked_levels("columns", columns)
            self._names = tuple(map(str, labels))
            self._known = pa.array(self._names, pa.large_string())

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return self._names or array_names(len(self._known))

    @property
    def row_ids(self) -> pa.Array:
        """Each row's id. A stream has them once it has been read to its end."""
        if self._ids is None and self.one_shot:
            raise SketchError(
                "A stream's row ids are known once it has been read. Sketch it first."
            )
        for _ in self._whole_rows() if self._ids is None else ():
            pass
        return self._ids

    def __iter__(self) -> Iterator[Matrix]:
        for table, starts in self._whole_rows():
            yield self._matrix(table, starts)

    def _found(self) -> list[Any]:
        if self.one_shot:
            raise SketchError(
                "A stream can be read only once, so its columns cannot be found first. List them "
                "in columns, or pass sort=True to hold it in memory."
            )
        found = {label for table in self._tables() for label in table[1].unique().to_pylist()}
        if not check_width(len(found)):
            raise DataError("The data has no entries to find columns in. List them in columns.")
        return in_order(found)

    def _tables(self) -> Iterator[pa.Table]:
        """The entries as they come: labels for the row and the column, and float64 values."""
        keys = self._keys
        for batch, where, _ in located_batches(self._data, with_parents(keys), 3):
            batch = batch if isinstance(batch, Matrix) else unnested(batch)
            names = input_names(batch)[0]
            resolve("from_long", keys, names, names, where)
            found = [(batch.column(names.index(key)), Place(key, where)) for key in keys]
            arrays = [plain_labels(*each) for each in found[:2]]
            if with_nulls := [
                key for key, ids in zip(keys, arrays, strict=False) if ids.null_count
            ]:
                raise DataError(
                    f"{Place(with_nulls[0], where)} has nulls. Leave out those entries."
                )
            table = pa.table(arrays + [pa.array(numbers_in(*each)) for each in found[2:]], keys)
            for start in range(0, len(table), _BATCH_ENTRIES):
                yield table.slice(start, _BATCH_ENTRIES)

    def _joined(self, tables: list[pa.Table]) -> pa.Table:
        try:
            return pa.concat_tables(tables, promote_options="permissive").combine_chunks()
        except pa.ArrowException:
            raise DataError(
                f"{listing(self._keys[:2])} must each keep one type, text or numbers. Cast them."
            ) from None

    def _whole_rows(self) -> Iterator[tuple[pa.Table, Array]]:
        """Tables in which no row is cut, and where each row starts."""
        if self.one_shot and self._started:
            raise SketchError("This stream has been read already. Pass sort=True to keep it.")
        self._started = True
        seen: list[pa.Table] = []
        count = checked = 0
        for table, starts in self._cut():
            seen.append(table.select([0]).take(starts))
            count += len(starts)
            # Checking whenever the count doubles keeps the work linear.
            if count >= 2 * checked:
                seen, checked = [self._distinct(seen)], count
            yield table, starts
        self._ids = self._distinct(seen)[0].combine_chunks() if seen else pa.nulls(0)

    def _cut(self) -> Iterator[tuple[pa.Table, Array]]:
        last: list[pa.Table] = []
        for more in self._tables():
            table = self._joined([*last, more])
            ids = table[0].chunk(0)
            changes = to_numpy(pc.not_equal(ids[1:], ids[:-1]).cast(pa.uint8()))
            starts = np.append(0, 1 + np.flatnonzero(changes))
            last = [table.slice(starts[-1])]
            if len(starts) > 1:
                yield table.slice(0, starts[-1]), starts[:-1]
        for table in last:
            yield table, np.zeros(1, np.int64)

    def _distinct(self, seen: list[pa.Table]) -> pa.Table:
        ids = self._joined(seen)
        if len(counts := ids[0].value_counts()) < len(ids):
            again = counts.field(0)[int(np.argmax(to_numpy(counts.field(1)) > 1))].as_py()
            raise DataError(
                f"The entries of {self._keys[0]} {again!r} are not together. Sort the data by "
                f"{self._keys[0]!r}, or pass sort=True to do that in memory."
            )
        return ids

    def _matrix(self, table: pa.Table, starts: Array) -> Matrix:
        labels = Labels.of(table[1].combine_chunks(), Place(self._keys[1]))
        columns, width = labels.among(self._known), len(self._known)
        if not (kept := columns >= 0).all():
            warn(f"Left out entries for {listing(labels.used(~kept))}, which columns lacks.")
        rows = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(table)))
        has_values = table.num_columns > 2
        values = to_numpy(table[2].combine_chunks()) if has_values else np.ones(len(table))
        block = Sparse.of_entries(rows[kept], columns[kept], values[kept], (len(starts), width))
        if has_values and block.size < kept.sum():
            at = np.flatnonzero(kept)
            _, firsts = np.unique(rows[at] * width + columns[at], return_index=True)
            again = table.select([0, 1]).slice(np.delete(at, firsts)[0], 1).to_pylist()[0]
            raise DataError(f"There is more than one entry for {again}. Keep one, or add them up.")
        return Matrix(block.csr, self._names)
