"""The `missing` rule: what becomes of null, NaN and ±inf."""

from collections.abc import Sequence

import numpy as np

from streamsketch._columns.dense import Dense, work_dtype
from streamsketch._columns.rows import Rows
from streamsketch._errors import DataError
from streamsketch._kernels import tiles
from streamsketch._types import Array

# Sums of squares of larger numbers could overflow float64.
LARGEST = 1e140


def flagged_rows(block: Dense, limit: float = LARGEST) -> Array:
    """Positions of the rows that hold a gap, or a number beyond `limit` in size."""
    if block.dtype.kind != "f":
        return np.empty(0, np.int64)
    flags, tile = np.zeros(block.shape[0], np.bool_), np.empty(2048, block.dtype)
    limit = min(limit, float(np.finfo(block.dtype).max))
    routine = tiles.packer(block.dtype, block.dtype)
    tiles.flag_rows(routine, block.lines, block.by_row, block.shape[1], limit, tile, flags)
    return np.flatnonzero(flags)


def cleaned(
    rows: Rows, rule: str, names: Sequence[str], where: str, first_row: int
) -> tuple[Rows, Array | None]:
    """An owned copy of `rows` with the rule applied, and each column's gaps if there were any."""
    array = rows.values.to_array(work_dtype(rows.values.dtype))
    values = Dense.of(array)
    flagged = flagged_rows(values) if rows.values.dtype.kind == "f" else ()
    if not len(flagged):
        return rows.holding(values), None

    suspects = array[flagged]
    gaps = ~np.isfinite(suspects)

    def first(mask: Array) -> str:
        row, column = np.argwhere(mask)[0]
        value = "null or NaN" if np.isnan(suspects[row, column]) else suspects[row, column]
        place = f"row {first_row + flagged[row]:,}" + (f" of {where}" if where else "")
        return f"Column {names[column]!r} is {value} in {place}."

    huge = ~gaps & (np.abs(suspects) > np.float64(LARGEST))
    if huge.any():
        raise DataError(
            f"{first(huge)} Squares of numbers beyond {LARGEST:g} overflow: rescale the column, "
            "or write null where the number stands for a gap."
        )
    if rule == "error":
        raise DataError(f'{first(gaps)} Fill it in, or pass missing="drop" or missing="zero".')
    if rule == "zero":
        array[flagged] = np.where(gaps, 0, suspects)
        return rows.holding(values), gaps.sum(axis=0)
    kept = np.delete(np.arange(len(rows)), flagged)
    return rows.where(kept, Dense.of(array[kept])), gaps.sum(axis=0)
