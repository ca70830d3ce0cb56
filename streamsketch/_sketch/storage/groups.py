"""Groups as a header and named arrays, and back."""

from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._base.types import Array
from streamsketch._columns.keys import KEY_TYPES
from streamsketch._sketch.groups import room
from streamsketch._sketch.groups.arrays import GroupArrays
from streamsketch._sketch.groups.gaps import Counts, Gaps
from streamsketch._sketch.groups.index import Columns, KeyIndex
from streamsketch._sketch.groups.state import GroupsState
from streamsketch._sketch.state.state import State
from streamsketch._sketch.storage import container, states


def described(held: GroupsState, arrays: dict[str, Array]) -> dict[str, Any]:
    """The header for a flushed state. Its arrays go into `arrays`."""
    header = states.described(held) | states.contents(State(held.options, spec=held.spec), arrays)
    # A release without groups refuses this option, and would otherwise see an empty sketch.
    header["options"]["by"] = held.by
    saved: dict[str, Any] = {"count": len(held.index)}
    if len(held.index):
        arrays["groups.keys"] = _key_bytes(held.index.columns(), held)
    if held.gaps.runs:
        keys, *entries = held.gaps.counts(held.fixed)
        arrays["groups.gaps"], arrays["groups.gap_keys"] = np.stack(entries), _key_bytes(keys, held)
    if held.arrays is not None:
        pages = held.arrays.stored()
        arrays |= {f"groups.records.{at}": page for at, page in enumerate(pages)}
        saved["n_pages"] = len(pages)
        errors = held.arrays.stored_errors()
        arrays |= {f"groups.errors.{at}": page for at, page in enumerate(errors)}
        if errors:
            saved["has_errors"] = True
    else:
        codes = range(len(held.index))
        saved["states"] = [states.contents(held.states[i], arrays, f"{i}/") for i in codes]
    return header | {"groups": saved}


def _key_bytes(keys: Columns, held: GroupsState) -> Array:
    return container.table_bytes(pa.table(list(keys), list(held.key_names)))


def _index_of(array: Array, held: GroupsState) -> KeyIndex:
    table = container.table_of(array)
    if tuple(table.column_names) != held.key_names or not set(table.schema.types) <= {*KEY_TYPES}:
        raise ValueError("its keys have the wrong names or types")
    index = KeyIndex.of(columns := tuple(column.combine_chunks() for column in table.columns))
    if not len(table) or np.any(index.find(columns) != np.arange(len(table))):
        raise ValueError("its keys are not distinct")
    return index


def restored(header: dict[str, Any], arrays: dict[str, Array]) -> GroupsState:
    """The inverse of `described`."""
    options, saved = dict(header["options"]), header["groups"]
    by, frame = options.pop("by"), states.blank(header | {"options": options})
    held = GroupsState.checked(by, frame.options)
    held.ledger, held.spec, held.n_replayed = frame.ledger, frame.spec, frame.n_replayed
    held.time = held.weight_time = frame.time
    if len(held.key_names) != len(held.by):
        raise ValueError("its keys do not go with by")
    if held.spec is None and (saved["count"] or arrays):
        raise ValueError("it has numbers but no columns")
    if "groups.gaps" in arrays:
        _restore_gaps(held, arrays)
    if saved["count"]:
        held.index = _index_of(arrays["groups.keys"], held)
        _restore_summaries(held, saved, arrays)
    elif saved.get("n_pages") or saved["states"] or "groups.keys" in arrays:
        raise ValueError("it has summaries but no groups")
    return held


def _restore_summaries(held: GroupsState, saved: dict[str, Any], arrays: dict[str, Array]) -> None:
    if "n_pages" in saved and room.shares_arrays(held.fixed):
        pages = (arrays[f"groups.records.{at}"] for at in range(saved["n_pages"]))
        n_errors = saved["n_pages"] if saved.get("has_errors") else 0
        errors = [arrays[f"groups.errors.{at}"] for at in range(n_errors)]
        held.arrays = GroupArrays.restored(held.fixed.width, pages, errors)
        counts = held.arrays.counts()
    elif not room.shares_arrays(held.fixed):
        for code, contents in enumerate(saved["states"]):
            held.states[code] = states.filled(held.blank(), contents, arrays, f"{code}/")
        counts = np.array([state.n_rows for state in held.states.values()])
    else:
        raise ValueError("its narrow groups have no records")
    if not (len(counts) == len(held.index) == saved["count"] and counts.all()):
        raise ValueError("its keys and its groups differ in number")
    held.n_rows = int(counts.sum())


def _restore_gaps(held: GroupsState, arrays: dict[str, Array]) -> None:
    keys, width = _index_of(arrays["groups.gap_keys"], held), held.fixed.width
    entries = arrays["groups.gaps"]
    if entries.dtype != np.int64 or entries.ndim != 2 or entries.min() < 0:
        raise ValueError("groups.gaps has the wrong shape or type")
    found = Counts(keys.columns(), *entries)
    if found.rows.max() >= len(keys) or found.columns.max() > width or entries.max() > 2**53:
        raise ValueError("groups.gaps holds impossible counts")
    held.gaps, held.missing_counts = Gaps().adding(found, held.fixed), found.totals(width)
    held.n_dropped = int(found.counts[found.columns == width].sum())
