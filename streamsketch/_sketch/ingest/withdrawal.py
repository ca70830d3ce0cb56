"""Taking a user's data out of a transaction: rows in memory, or whole files."""

from typing import Any

from streamsketch._base.errors import DataError, SketchError
from streamsketch._columns.arrow.structs import with_parents
from streamsketch._columns.times import as_times, check_count
from streamsketch._sketch.ingest.removal import check_removable, refusal
from streamsketch._sketch.ingest.transaction import Transaction
from streamsketch._sketch.state.base import BaseState
from streamsketch._sketch.state.ledger import has_changed
from streamsketch._sources.file import File
from streamsketch._sources.lake.table import Table
from streamsketch._sources.scan import read_splits, scan

_BATCH_NUMBERS = 2**22


def withdraw(transaction: Transaction, data: Any, time: Any) -> None:
    state = transaction.state
    check_removable(state)
    transaction.check_time(time)
    time = time if time is None or isinstance(time, str) else as_times(time)
    has_time_each, n_read = bool(getattr(time, "ndim", 0)), 0
    columns, batch_rows = None, 256
    if (spec := state.spec) is not None:
        columns = (*spec.layout.needed, *with_parents([time] if isinstance(time, str) else []))
        batch_rows = max(batch_rows, _BATCH_NUMBERS // spec.width)
    for file in scan(data):
        if file.is_stored and has_time_each:
            raise SketchError("For files, time is the name of a column, or one time for all rows.")
        source, count = _source_of(file, state) if file.is_stored else None, 0
        for _, _, batch in read_splits(file.splits(), columns, batch_rows, transaction.workers):
            own = time[count : count + len(batch)] if has_time_each else time
            transaction.take_out(batch, file.label, count, own)
            count += len(batch)
        n_read += count
        if source is not None:
            _forget(state, source, count, file.label)
    if has_time_each:
        check_count(time, n_read)


def _source_of(file: File, state: BaseState) -> str:
    """The name under which the ledger holds a file, as it is now."""
    if isinstance(file, Table):
        raise SketchError(
            f"remove does not take a whole table such as {file.label}. Pass the rows to remove."
        )
    ledger, name = state.ledger, state.options.source
    source = file.name if name is None else f"{name}:{file.name}"
    source = next((s for s, record in ledger.files.items() if _is_now(record, source)), source)
    if source not in ledger.stamps:
        raise DataError(
            f"The sketch does not hold {file.label}: it was removed already, or never ingested "
            "under this name. If it was moved, ingest it under the new name first, which adds no "
            "rows. If its rows came another way, read them and remove those."
        )
    if ledger.stamps[source] != file.stamp:
        raise has_changed(file.label)
    return source


def _is_now(record: Any, name: str) -> bool:
    return record.name == name and not record.is_gone


def _forget(state: BaseState, source: str, count: int, label: str) -> None:
    """A file that has left can be ingested again, and cannot be removed again."""
    ledger = state.ledger
    held = sum(stop - start for start, stop in ledger.spans.get(source, ()))
    if held != count:
        raise refusal(label, f"the file has {count:,} rows, of which it read {held:,}")
    for entries in (ledger.spans, ledger.stamps, ledger.files, ledger.notes):
        entries.pop(source, None)
