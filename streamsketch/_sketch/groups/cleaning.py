"""The `missing` rule for a block of rows that have keys."""

from dataclasses import replace

import numpy as np

from streamsketch._base.types import Array
from streamsketch._columns.keys import Keys
from streamsketch._columns.missing import Suspects, cleaned, flagged_rows
from streamsketch._columns.rows import Rows
from streamsketch._linalg.dense import Dense, work_dtype
from streamsketch._linalg.sparse import Block, Sparse, as_block
from streamsketch._sketch.groups.gaps import Counts
from streamsketch.parts._spec import SketchSpec


def _values_at(values: Block, at: Array) -> Block:
    if isinstance(values, Sparse):
        return as_block(values.csr[at])
    return Dense.of(values.take(at, work_dtype(values.dtype)))


def rows_at(rows: Rows, at: Array) -> Rows:
    """A copy of the rows at these positions."""
    return rows.where(at, _values_at(rows.values, at))


def cleaned_with_keys(
    keys: Keys, rows: Rows, spec: SketchSpec, where: str, first_row: int, workers: int
) -> tuple[Keys, Rows, Counts | None]:
    """The rows to keep and their keys, and what was missing or dropped, if anything was."""
    rule = spec.options.missing
    flagged = flagged_rows(rows.values, workers=workers)
    dropped = keys.nulls() if rule == "drop" else np.zeros(len(rows), bool)
    if rows.weights is not None:
        dropped |= np.isnan(rows.weights)
    if not (len(flagged) or dropped.any()):
        return keys, rows, None
    places = columns = flagged
    if len(flagged):
        found = Suspects.of(_values_at(rows.values, flagged))
        places, columns = flagged[found.rows], found.columns
        dropped[flagged] |= rule == "drop"
    # A row of NaN weight is dropped under any rule.
    marked = replace(rows, weights=np.where(dropped, np.nan, rows.all_weights()))
    clean, _ = cleaned(marked, rule, spec.layout.columns, where, first_row, workers)
    lost = np.flatnonzero(dropped)
    columns = np.append(columns, np.full(len(lost), spec.width))
    owners = keys.where(np.append(places, lost))
    counts = Counts(owners.columns, owners.codes, columns, np.ones(len(columns), np.int64))
    clean = replace(clean, weights=None) if rows.weights is None else clean
    return keys.where(~dropped) if len(lost) else keys, clean, counts
