"""The `missing` rule: what becomes of null, NaN and ±inf."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamsketch._base.errors import DataError
from streamsketch._base.threads import run_all, spans, useful_workers
from streamsketch._base.types import Array
from streamsketch._columns.rows import Rows
from streamsketch._linalg.dense import Dense, work_dtype
from streamsketch._linalg.kernels import tiles
from streamsketch._linalg.sparse import Block, Sparse, as_block

# Sums of squares of larger numbers could overflow float64.
LARGEST = 1e140


def flagged_rows(block: Block, limit: float = LARGEST, workers: int = 1) -> Array:
    """Positions of the rows that hold a missing value, or a number beyond `limit` in size."""
    if isinstance(block, Sparse):
        at = np.flatnonzero(~(np.abs(block.csr.data) <= limit))
        return np.unique(np.searchsorted(block.csr.indptr, at, "right") - 1)
    if block.dtype.kind != "f":
        return np.empty(0, np.int64)
    flags = np.zeros(block.shape[0], np.bool_)
    limit = min(limit, float(np.finfo(block.dtype).max))
    like = np.empty(0, block.dtype)

    def flag(start: int, stop: int) -> None:
        lines = block.slice(start, stop).lines
        tiles.flag_rows(lines, like, block.by_row, block.shape[1], limit, flags[start:stop])

    run_all(flag, spans(len(flags), useful_workers(workers, block.size)))
    return np.flatnonzero(flags)


class Suspects(NamedTuple):
    """A copy of a block, and its entries that are missing or beyond `LARGEST`, in order of rows."""

    # An array, or SciPy's sparse rows.
    matrix: Any
    rows: Array
    columns: Array
    # The entries are `numbers[at]`, and writing there changes `matrix`.
    numbers: Array
    at: Array

    @classmethod
    def of(cls, block: Block, dtype: Any = None, workers: int = 1) -> "Suspects":
        if isinstance(block, Sparse):
            csr = block.csr.copy()
            at = np.flatnonzero(~(np.abs(csr.data) <= LARGEST))
            rows = np.searchsorted(csr.indptr, at, "right") - 1
            return cls(csr, rows, csr.indices[at], csr.data, at)
        found = [np.empty(0, np.int64)]

        def flag(start: int, piece: Array) -> None:
            found.append(start + flagged_rows(Dense.of(piece)))

        may_have_missing = block.dtype.kind == "f"
        array = block.to_array(
            dtype or work_dtype(block.dtype), workers, flag if may_have_missing else None
        )
        rows = columns = found[0]
        if len(flagged := np.sort(np.concatenate(found))):
            among, columns = np.nonzero(~(np.abs(array[flagged]) <= np.float64(LARGEST)))
            rows = flagged[among]
        return cls(array, rows, columns, array.reshape(-1), rows * block.shape[1] + columns)

    def filled(self, values: Array | float) -> Block:
        self.numbers[self.at] = values
        return as_block(self.matrix)

    def counts(self) -> Array:
        return np.bincount(self.columns, minlength=self.matrix.shape[1])


def cleaned(
    rows: Rows, rule: str, names: Sequence[str], where: str, first_row: int, workers: int = 1
) -> tuple[Rows, Array | None]:
    """An owned copy of `rows` with the rule applied, and each column's missing count, if any.

    Under "mean" missing values stay, as NaN. A row of NaN weight is dropped under any rule.
    """
    found = Suspects.of(rows.values, None, workers)
    values = found.numbers[found.at]

    def first(entry: Any) -> str:
        value = "null or NaN" if np.isnan(values[entry]) else values[entry]
        place = f"row {first_row + found.rows[entry]:,}" + (f" of {where}" if where else "")
        return f"Column {names[found.columns[entry]]!r} is {value} in {place}."

    if len(huge := np.flatnonzero(np.isfinite(values))):
        raise DataError(
            f"{first(huge[0])} Squares of numbers beyond {LARGEST:g} overflow: rescale the column, "
            "or write null where the number stands for a missing value."
        )
    if rule == "error" and len(values):
        raise DataError(f'{first(0)} Fill it in, or pass missing="drop" or missing="zero".')
    counts = found.counts() if len(values) else None
    block = found.filled(np.nan if rule == "mean" else 0.0)
    kept = np.ones(len(rows), bool) if rows.weights is None else ~np.isnan(rows.weights)
    if rule == "drop":
        kept[found.rows] = False
    if kept.all():
        return rows.holding(block), counts
    positions = np.flatnonzero(kept)
    return rows.where(positions, as_block(found.matrix[positions])), counts
