"""Noticing an old row that is not whole, by counting the table's rows according to their blanks.

A database that logs only a row's key sends nulls, zeros or empty text for the other columns. One
event cannot tell these from real values. But a row can only leave if a row like it came in.
"""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._columns.arrow.numbers import is_number, plain_array
from streamsketch._columns.arrow.structs import unnested
from streamsketch._columns.layout import Layout
from streamsketch._columns.text import is_text
from streamsketch._sources.text.spelling import NA_VALUES
from streamsketch.kafka._changes.events import (
    DECIMAL_SETTINGS,
    START_AGAIN,
    Events,
    flags,
    in_base64,
)

# Rows with so few values also differ in where these are, since a key may be one of them.
_FEW = 4
_UNAVAILABLE = "__debezium_unavailable_value"


def checked_rows(
    events: Events,
    old: pa.RecordBatch | None,
    new: pa.RecordBatch | None,
    layout: Layout,
    names: list[str],
    tally: Mapping[str, int],
) -> dict[str, int]:
    """The tally after these events, if their rows are whole in the fields `names`."""
    numbers = [name for name in layout.inputs if name not in layout.encodings]
    # For each event, its old row leaves and then its new row comes.
    kinds, steps = np.zeros((2, len(events), 2), np.int64)
    for side, (rows, ops, step) in enumerate([(old, "ud", -1), (new, "rcu", 1)]):
        if rows is None:
            continue
        rows = unnested(rows, layout.encodings)
        if found := in_base64(rows, numbers):
            raise DataError(
                f"Column {found[0]!r} holds decimals in base64, and without the schema their "
                f"scale is unknown. {DECIMAL_SETTINGS}. Then {START_AGAIN}."
            )
        columns = dict(zip(rows.schema.names, rows.columns, strict=True))
        used = [plain_array(columns[n]) if n in columns else pa.nulls(len(rows)) for n in names]
        for name, column in zip(names, used, strict=True):
            if _is_unavailable(column):
                raise events.incomplete(f"Column {name!r} has {_UNAVAILABLE} for its value")
        kinds[events.are(ops), side], steps[events.are(ops), side] = _kinds(used), step
    if (after := _tallied(tally, kinds.ravel(), steps.ravel())) is None:
        raise never_added(events)
    return after


def never_added(events: Events) -> DataError:
    return events.incomplete(
        "The old row of an update or delete is like no row that this partition holds. Either the "
        "partition lacks the row's insert (events must be keyed by their row, and not compacted), "
        "or the database logs only part of the old row"
    )


def _is_unavailable(column: pa.Array) -> bool:
    """Whether a large value that did not change was left out, as Postgres does with TOAST."""
    if is_text(column.type):
        return bool(pc.any(pc.equal(column.cast(pa.string()), _UNAVAILABLE)).as_py())
    if not pa.types.is_list(column.type):
        return False
    # An array of numbers gets the placeholder's bytes.
    placeholder = list(_UNAVAILABLE.encode())
    suspects = column.filter(pc.equal(pc.list_value_length(column), len(placeholder)))
    return placeholder in suspects.to_pylist() or _is_unavailable(column.flatten())


def _kinds(columns: list[pa.Array]) -> Array:
    """A number for each row, from how many of these columns are filled, and whether any is null.

    Checkpoints hold these numbers, so the rule is part of the format.
    """
    n_filled, places = np.zeros((2, len(columns[0])), np.int64)
    has_null = np.zeros(len(columns[0]), bool)
    for at, column in enumerate(columns):
        is_null, is_zero = _blanks(column)
        filled = ~(is_null | is_zero)
        n_filled += filled
        places += filled * 2 ** (at % 7)
        has_null |= is_null
    return 2048 * n_filled + 2 * np.where(n_filled <= _FEW, places, 0) + has_null


def _blanks(column: pa.Array) -> tuple[Array, Array | bool]:
    if is_text(column.type):
        # Among numbers a decoder reads "NaN" as null, so it must be the same when it is alone.
        is_null = pc.is_in(column.cast(pa.string()), pa.array([None, *NA_VALUES], pa.string()))
        return flags(is_null), False
    if is_number(column.type):
        values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        return np.isnan(values), values == 0
    return flags(column.is_null()), False


def _tallied(tally: Mapping[str, int], kinds: Array, steps: Array) -> dict[str, int] | None:
    """The rows of each kind after these steps of +1 or -1, or None if one takes what is absent."""
    order = np.argsort(kinds, kind="stable")
    distinct, starts = np.unique(kinds[order], return_index=True)
    counts = dict(tally)
    for kind, own in zip(map(str, distinct), np.split(steps[order], starts[1:]), strict=True):
        running = counts.pop(kind, 0) + np.cumsum(own)
        if running.min() < 0:
            return None
        if running[-1]:
            counts[kind] = int(running[-1])
    return counts
