"""Applying change events to a partition's state, and stopping at one that cannot be honoured."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import (
    DataError,
    FormatError,
    SketchError,
    collected_warnings,
    listing,
    warn,
)
from streamsketch._linalg.operators.streams import RowIds
from streamsketch._sketch.ingest.removal import check_removable
from streamsketch._sketch.ingest.transaction import Transaction
from streamsketch._sketch.state.base import BaseState
from streamsketch.kafka._broker import Key
from streamsketch.kafka._changes.events import (
    DECIMAL_SETTINGS,
    START_AGAIN,
    Events,
    in_base64,
    is_notice,
)
from streamsketch.kafka._changes.old_rows import checked_rows, never_added
from streamsketch.kafka._changes.positions import Mark, fresh_events
from streamsketch.kafka._checkpoints import Checkpoints
from streamsketch.kafka._chunks import Chunk
from streamsketch.kafka._columns import fields_in_use
from streamsketch.kafka._folding import Folding, enter
from streamsketch.kafka._formats.debezium import ChangeDecoder

_COUNTS = ("n_rows", "n_dropped")


@dataclass
class _Known:
    """What a partition's checkpoint notes of the events so far."""

    marks: dict[str, Mark] = field(default_factory=dict)
    blanks: dict[str, int] = field(default_factory=dict)

    @classmethod
    def from_json(cls, saved: Any) -> "_Known":
        try:
            marks = {table: Mark.from_json(mark) for table, mark in saved.get("marks", {}).items()}
            return cls(marks, {kind: int(n) for kind, n in saved.get("blanks", {}).items()})
        except (TypeError, ValueError, AttributeError) as error:
            raise FormatError(f"The checkpoint's note of changes is damaged: {error}") from None


class ChangeFolding(Folding):
    """Debezium keys each event by its row, so each partition holds a share of the table's rows."""

    def __init__(
        self,
        decode: ChangeDecoder,
        checkpoints: Checkpoints,
        workers: int,
        partitions: Callable[[], list[Key]],
    ) -> None:
        blank = checkpoints.blank
        if blank.is_timed:
            raise SketchError(
                'format="debezium" keeps the sketch equal to the table, whose rows do not age. '
                "Leave out window and half_life."
            )
        # However wide the table is, only an exact sketch can give rows back.
        if blank.options.exact is None:
            blank.options = replace(blank.options, exact=True)
        check_removable(blank)
        checkpoints.of_changes = True
        super().__init__(decode, checkpoints, None, workers)
        self._decoder, self._partitions = decode, partitions

    def fold(self, chunks: list[Chunk]) -> None:
        if self._checkpoints.find_spec() is None:
            self._learn_from(chunks)
        for chunk in chunks:
            self._check_history(chunk)
            self._fold(chunk)

    def _check_history(self, chunk: Chunk) -> None:
        (topic, number), start = chunk.partition.key, chunk.partition.note.get("start", 0)
        if start or chunk.n_lost:
            raise DataError(
                f"{start or chunk.n_lost:,} offsets of partition {number} of {topic!r} were never "
                "read, so the sketch cannot equal the table. Retention removed them, or "
                f"auto.offset.reset is 'latest'. With a longer retention.ms, {START_AGAIN}."
            )
        # A gap between two chunks comes as a chunk of its own, or at the start of the second.
        if chunk.stop - chunk.partition.position > len(chunk.values) + chunk.n_tombstones:
            gaps = (
                f"Some offsets of {topic!r} hold no message. If the connector writes transactions, "
                "that is normal. If the topic is compacted, changes are gone and the sketch is "
                f"wrong: set cleanup.policy=delete, {START_AGAIN}."
            )
            self._warn_once([gaps])

    def _learn_from(self, chunks: list[Chunk]) -> None:
        found: list[Any] = []
        for chunk in chunks:
            # Whatever is wrong is found again when the chunk is folded, and given its offset.
            with contextlib.suppress(DataError, pa.ArrowException):
                for events in self._decoded(chunk, strict=False):
                    if (rows := events.new_rows()) is not None:
                        found.append((rows, np.arange(len(rows))))
        self._learn(found)
        spec, options = self._checkpoints.spec, self._checkpoints.blank.options
        for rows, _ in found if options.columns is None else ():
            if names := in_base64(rows, spec.layout.ignored if spec else rows.schema.names):
                decimals = (
                    f"Left out {listing(names)}, which may be decimals in base64: without the "
                    f"schema their scale is unknown. {DECIMAL_SETTINGS}. If not, use exclude."
                )
                self._warn_once([decimals])
                break

    def _fold(self, chunk: Chunk) -> None:
        """All at once, or else by halves, so that the state stops just before a faulty event."""
        try:
            with collected_warnings() as warnings:
                held = self._with_changes(chunk)
        except (DataError, pa.ArrowException) as error:
            if len(chunk.values) < 2:
                topic, number = chunk.partition.key
                raise DataError(
                    f"Stopped at offset {chunk.offsets[0]:,} of partition {number} of {topic!r}, "
                    f"since the sketch would no longer equal the table. {error}"
                ) from None
        else:
            self._warn_once(warnings)
            chunk.partition.held = held
            return
        for half in _halves(chunk):
            self._fold(half)

    def _decoded(self, chunk: Chunk, *, strict: bool = True) -> Iterator[Events]:
        decoded = self._decoder(chunk.values, fields_in_use(self._checkpoints), chunk.headers)
        if strict and decoded.failures:
            index, reason = decoded.failures[0]
            hint = " If it is Avro, give schema_registry." * chunk.values[index].startswith(b"\0")
            raise DataError(f"The message cannot be read: {reason.rstrip('.')}.{hint}")
        return (Events(batch, messages) for batch, messages in decoded.batches if len(batch))

    def _with_changes(self, chunk: Chunk) -> BaseState:
        def whole(index: int) -> Any:
            headers = None if chunk.headers is None else chunk.headers[index : index + 1]
            return self._decoder.whole(chunk.values[index], wanted, headers)

        if self._checkpoints.spec is None:
            self._learn_from([chunk])
        wanted = fields_in_use(self._checkpoints)
        before, held = chunk.partition.held, chunk.partition.held.fork()
        held.spec = held.spec or self._checkpoints.spec
        known = _Known.from_json(chunk.partition.note.get("changes", {}))
        is_event = np.zeros(len(chunk.values), bool)
        for events in self._decoded(chunk):
            if (np.diff(events.messages) == 0).any():
                raise DataError("The message holds several records, and a change event is one.")
            is_event[events.messages[events.are("rcudtm")]] = True
            if len(events := events.only(events.are("rcudt"))):
                fresh = fresh_events(events, known.marks, whole)
                if not fresh.all():
                    held.n_replayed += int(np.count_nonzero(~fresh))
                    warn("Skipped change events that were sent again. n_replayed counts them.")
                held = self._with_events(held, events.only(fresh), chunk, known)
        if not all(is_notice(whole(index)) for index in np.flatnonzero(~is_event).tolist()):
            raise DataError(
                "The message is not a change event with an 'op' of r, c, u, d, t or m. If the "
                "connector has the ExtractNewRecordState transform, which discards the old row, "
                f"remove it, {START_AGAIN}."
            )
        counts = {name: getattr(held, name) - getattr(before, name) for name in _COUNTS}
        enter(held, replace(chunk, note=chunk.note | {"changes": asdict(known)}), counts)
        return held

    def _with_events(
        self, held: BaseState, events: Events, chunk: Chunk, known: _Known
    ) -> BaseState:
        if events.are("t").any():
            return self._truncated(held, chunk, known)
        old, new = events.old_rows(), events.new_rows()
        if new is None and old is None:
            return held
        if held.spec is None:
            raise DataError(self._no_columns) if new is not None else never_added(events)
        names = sorted(fields_in_use(self._checkpoints) or ())
        known.blanks = checked_rows(events, old, new, held.spec.layout, names, known.blanks)
        transaction, source = Transaction(held, self._workers), chunk.partition.source
        # New rows go first, since an old row may be one of them.
        if new is not None:
            ids = np.zeros((len(new), 3), np.int64)
            ids[:, 1] = chunk.offsets[events.messages[events.are("rcu")]]
            transaction.add_at(new, RowIds((source,), ids), None)
        if old is not None:
            try:
                transaction.take_out(old, "", 0, None)
            except DataError as error:
                raise events.incomplete(
                    f"The old row cannot be taken out: {str(error).rstrip('.')}"
                ) from None
        return transaction.commit()

    def _truncated(self, held: BaseState, chunk: Chunk, known: _Known) -> BaseState:
        if len(chunk.values) > 1:
            raise DataError("A truncation is applied by itself.")
        count = sum(topic == chunk.partition.key[0] for topic, _ in self._partitions())
        if not count:
            raise DataError("The table was truncated, and the broker did not answer. Start again.")
        if count > 1 or len(known.marks) > 1:
            cause = f"{count} partitions" if count > 1 else "several tables"
            raise DataError(
                f"The table was truncated, and in a topic with {cause} the rows from before the "
                "TRUNCATE cannot be told from the others. Give each table a topic of one partition "
                f"(topic.creation.default.partitions=1), or use DELETE. Then {START_AGAIN}."
            )
        emptied, known.blanks = held.emptied(), {}
        emptied.ledger, emptied.n_replayed = held.ledger, held.n_replayed
        return emptied


def _halves(chunk: Chunk) -> tuple[Chunk, Chunk]:
    cut = len(chunk.values) // 2
    stop = int(chunk.offsets[cut])
    n_tombstones = min(chunk.n_tombstones, stop - chunk.partition.position - cut)

    def part(at: slice, **own: Any) -> Chunk:
        headers = None if chunk.headers is None else chunk.headers[at]
        values, offsets = chunk.values[at], chunk.offsets[at]
        return replace(chunk, values=values, offsets=offsets, headers=headers, **own)

    return (
        part(slice(cut), stop=stop, n_tombstones=n_tombstones, note={}),
        part(slice(cut, None), n_tombstones=chunk.n_tombstones - n_tombstones),
    )
