"""Recognising the events that a connector sends again, by their place in the database's log.

For each table, a partition's checkpoint keeps a `Mark`: the furthest position so far. An event
before it is a repeat, unless it was committed later than all the others, as it is when a failover
starts another log. Events can share a position, so those at the mark are known by their content.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch.kafka._changes.events import START_AGAIN, Events, flags
from streamsketch.kafka._formats.debezium import ORIGIN

# A position is two fields. A third counts the rows at that position, but may start over in it.
_FIELDS = {
    "mysql": ("file", "pos", "row"),
    "mariadb": ("file", "pos", "row"),
    "sqlserver": ("commit_lsn", "change_lsn", "event_serial_no"),
}
_STAGES = ("none", "open", "over")
# A record of the log holds a page of rows, which is far fewer.
_MOST_TIED = 10_000
# Gives all that the message with this index holds.
Whole = Callable[[int], Any]


@dataclass
class Mark:
    # "none", "open" while the table's snapshot is being read, and then "over".
    snapshot: str = "none"
    position: list[Any] = field(default_factory=list)
    # The digests of the events at `position`.
    tied: list[str] = field(default_factory=list)
    # The latest commit, in milliseconds, and in Postgres the transaction at `position`.
    time: int = -1
    transaction: Any = None

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Mark":
        mark = cls(**saved)
        are_typed = list(map(type, (mark.position, mark.tied, mark.time))) == [list, list, int]
        if not are_typed or mark.snapshot not in _STAGES or len(mark.position) not in (0, 2):
            raise ValueError("a table's position is malformed")
        return mark


def fresh_events(events: Events, marks: dict[str, Mark], whole: Whole) -> Array:
    """Which events are new. It moves the marks on, and refuses a second snapshot."""
    columns = [events.source(name).cast(pa.string()).fill_null("") for name in ORIGIN]
    tables = pc.binary_join_element_wise(*columns, "/").dictionary_encode()
    fresh = np.ones(len(events), bool)
    for number, table in enumerate(tables.dictionary.to_pylist()):
        mark, chosen = marks.setdefault(table, Mark()), tables.indices.to_numpy() == number
        _check_snapshot(events.only(chosen), mark)
        if (chosen := chosen & ~events.are("r")).any():
            fresh[chosen] = _fresh(events.only(chosen), mark, whole)
    return fresh


def _check_snapshot(events: Events, mark: Mark) -> None:
    is_read = events.are("r")
    if not is_read.any():
        mark.snapshot = "over"
        return
    stage = events.source("snapshot").cast(pa.string())
    if flags(pc.equal(stage, "incremental")).any():
        raise DataError(
            "An incremental snapshot reads rows that the sketch may hold already, and they would "
            f"count twice. Send no execute-snapshot signal for this table, {START_AGAIN}."
        )
    # Each chunk of a parallel snapshot may have its own "last_in_data_collection".
    ends = ~is_read | flags(pc.equal(stage, "last"))
    is_late = np.append(mark.snapshot == "over", np.logical_or.accumulate(ends)[:-1])
    begins_again = flags(pc.starts_with(stage, "first"))
    begins_again[0] &= mark.snapshot != "none"
    if (is_read & (is_late | begins_again)).any():
        raise DataError(
            "A second snapshot of the table begins, and its rows would count twice. With "
            f"snapshot.mode=initial in the connector, {START_AGAIN}."
        )
    mark.snapshot = "over" if ends.any() else "open"


def _positions(events: Events, connector: str) -> list[pa.Array]:
    """The columns by which the events are in order, or none if they do not say."""
    if connector != "postgresql":
        return [events.source(name) for name in _FIELDS.get(connector, ())]
    # Transactions come in the order of their commits, so their LSNs interleave. `sequence` is text
    # such as ["24023128","24023304"], which starts with the LSN of the commit before.
    sequence = events.source("sequence").cast(pa.string())
    first = pc.list_element(pc.split_pattern(sequence, ",", max_splits=1), 0)
    digits = pc.ascii_trim(first, '[]" nul')
    commits = pc.if_else(pc.equal(digits, ""), "0", digits).cast(pa.int64())
    return [commits, events.source("lsn")]


def _fresh(events: Events, mark: Mark, whole: Whole) -> Array:
    connector = events.source("connector")[0].as_py()
    columns, fresh = _positions(events, connector), np.ones(len(events), bool)
    if not columns:
        return fresh
    if not (is_placed := flags(columns[0].is_valid()) & flags(columns[1].is_valid())).all():
        if is_placed.any():
            fresh[is_placed] = _fresh(events.only(is_placed), mark, whole)
        return fresh
    times = events.source("ts_ms").cast(pa.int64()).fill_null(-1).to_numpy()
    start = 0
    if [column[0].as_py() for column in columns[:2]] > mark.position and _ascend(columns):
        # The usual case, in which only those at the last position need a closer look.
        is_last = [flags(pc.equal(column, column[-1])) for column in columns[:2]]
        start = int(np.argmax(is_last[0] & is_last[1]))
        mark.time = int(times[:start].max(initial=mark.time))
    transactions = events.source("txId")[start:].to_pylist()
    positions = map(list, zip(*(column[start:].to_pylist() for column in columns[:2]), strict=True))
    # Digests are slow, so the first event at a position gets one only if it turns out to need it.
    tied, waiting = dict.fromkeys(mark.tied), None
    rest = zip(positions, times[start:].tolist(), transactions, strict=True)
    for at, (position, time, transaction) in enumerate(rest, start):
        if position == mark.position:
            if waiting is not None:
                tied, waiting = {_digest(whole(waiting)): None}, None
            digest = _digest(whole(int(events.messages[at])))
            fresh[at], tied[digest] = digest not in tied, None
        elif position > mark.position or _is_later(mark, position, time, transaction):
            mark.position, mark.transaction = position, transaction
            waiting = int(events.messages[at])
        else:
            fresh[at] = False
        mark.time = max(mark.time, time)
    mark.tied = list(tied)[-_MOST_TIED:] if waiting is None else [_digest(whole(waiting))]
    return fresh


def _is_later(mark: Mark, position: list[Any], time: int, transaction: Any) -> bool:
    """Whether an event is new although its position is before the mark."""
    # After a restart, the Postgres connector may name one previous commit for two transactions.
    is_next = position[0] == mark.position[0] and transaction != mark.transaction
    return time > mark.time or (time == mark.time and is_next)


def _ascend(columns: list[pa.Array]) -> bool:
    """Whether each row is after the one before, by the first column in which they differ."""
    after = np.zeros(len(columns[0]) - 1, bool)
    for column in reversed(columns):
        if column.null_count < len(column):
            earlier, later = column[:-1], column[1:]
            after = flags(pc.greater(later, earlier)) | (flags(pc.equal(later, earlier)) & after)
    return bool(after.all())


def _digest(event: dict[str, Any]) -> str:
    counters = [event["source"].get(name) for name in ("row", "event_serial_no")]
    content = [event["op"], event.get("before"), event.get("after"), *counters]
    return blake2b(json.dumps(content, default=str).encode(), digest_size=8).hexdigest()
