"""Decoding chunks and adding their rows, leaving out just the messages that are bad."""

from collections.abc import Callable
from typing import Any

import numpy as np

from streamsketch._base.errors import DataError, collected_warnings, warn
from streamsketch._base.types import Array
from streamsketch._linalg.operators.streams import RowIds
from streamsketch._sketch.ingest.transaction import Transaction
from streamsketch._sketch.methods import choose_sizes
from streamsketch._sketch.state.base import BaseState
from streamsketch._sketch.state.clock import with_voted_unit
from streamsketch._sources.batches import Batch
from streamsketch.kafka._checkpoints import Checkpoints, position_of
from streamsketch.kafka._chunks import Chunk
from streamsketch.kafka._columns import fields_in_use, message_edges, voted_layout
from streamsketch.kafka._formats.decoded import Decoded, Decoder
from streamsketch.parts._spec import SketchSpec

OnError = Callable[[str, int, int, str, bytes], object]
_FIRST_ALARM = 1000


def enter(held: BaseState, chunk: Chunk, counts: dict[str, int]) -> None:
    """Move a partition's state past `chunk`, and add to its counts."""
    source = chunk.partition.source
    counts = counts | {
        "n_messages": len(chunk.values) + chunk.n_tombstones,
        "n_tombstones": chunk.n_tombstones,
        "n_lost": chunk.n_lost,
    }
    # Offsets without a row go in too, so the ledger of a partition is always one range.
    held.ledger.add(source, position_of(held, source), chunk.stop)
    note = held.ledger.notes[source]
    totals = {name: note.get(name, 0) + count for name, count in counts.items()}
    held.ledger.notes[source] = note | chunk.note | totals


class Folding:
    def __init__(
        self,
        decode: Decoder,
        checkpoints: Checkpoints,
        on_error: OnError | None,
        workers: int,
    ) -> None:
        self._decode, self._checkpoints = decode, checkpoints
        self._on_error, self._workers = on_error, workers
        self.needs_timestamps = checkpoints.blank.is_timed and checkpoints.time_field is None
        self.first_refusal: str | None = None
        self._no_columns = ""
        self._said: set[str] = set()
        self._bad_in_a_row, self._alarm = 0, _FIRST_ALARM

    def fold(self, chunks: list[Chunk]) -> None:
        wanted = fields_in_use(self._checkpoints)
        decoded = [
            self._decode(c.values, wanted, c.headers) if c.values else Decoded() for c in chunks
        ]
        if self._checkpoints.spec is None:
            self._learn([pair for each in decoded for pair in each.batches if len(pair[0])])
        for chunk, each in zip(chunks, decoded, strict=True):
            with collected_warnings() as warnings:
                held, failures = self._with_chunk(chunk, each)
            # Before the state moves on, so that a crash repeats a report and never skips one.
            self._report(chunk, failures)
            self._warn_once(warnings)
            chunk.partition.held = held

    def _warn_once(self, messages: list[str]) -> None:
        for message in messages:
            if message not in self._said:
                self._said.add(message)
                warn(message)

    def _learn(self, batches: list[tuple[Batch, Array]]) -> None:
        checkpoints, options = self._checkpoints, self._checkpoints.blank.options
        if checkpoints.find_spec() is None and batches:
            try:
                layout = voted_layout(batches, checkpoints.blank, checkpoints.time_field)
            except DataError as error:
                self._no_columns = str(error)
            else:
                options = with_voted_unit(options, (b for b, _ in batches), checkpoints.time_field)
                checkpoints.agree_on(
                    SketchSpec(options, layout, choose_sizes(options, layout.width))
                )

    def _with_chunk(
        self, chunk: Chunk, decoded: Decoded
    ) -> tuple[BaseState, list[tuple[int, str]]]:
        held = chunk.partition.held.fork()
        held.spec = held.spec or self._checkpoints.spec
        failures = list(decoded.failures)
        counts = dict.fromkeys(("n_rows", "n_dropped", "n_late"), 0)
        pending = [pair for pair in reversed(decoded.batches) if len(pair[0])]
        while pending:
            batch, indices = pending.pop()
            if held.spec is None:
                failures += [(index, self._no_columns) for index in np.unique(indices).tolist()]
                continue
            try:
                held = self._with_rows(held, chunk, batch, indices, counts)
            except DataError as error:
                edges = message_edges(indices)
                if len(edges) == 2:
                    failures.append((int(indices[0]), str(error)))
                    continue
                cut, options = int(edges[len(edges) // 2]), held.options
                # Only labels need every digit of a whole number.
                has_labels = held.fixed.layout.keys or options.categories or options.hashed
                for start, stop in ((cut, len(batch)), (0, cut)):
                    half = batch.slice(start, stop - start), indices[start:stop]
                    pending.append(decoded.apart(*half, chunk.values) if has_labels else half)
        counts["n_bad"] = len(failures)
        enter(held, chunk, counts)
        return held, sorted(failures)

    def _with_rows(
        self, held: BaseState, chunk: Chunk, batch: Batch, indices: Array, counts: dict[str, int]
    ) -> BaseState:
        table = np.zeros((len(batch), 3), np.int64)
        assert held.spec is not None
        if held.spec.needs_row_ids:
            edges = message_edges(indices)
            table[:, 1] = chunk.offsets[indices]
            table[:, 2] = np.arange(len(batch)) - np.repeat(edges[:-1], np.diff(edges))
        time: Any = self._checkpoints.time_field if chunk.times is None else chunk.times[indices]
        transaction = Transaction(held, self._workers)
        transaction.add_at(batch, RowIds((chunk.partition.source,), table), time)
        after = transaction.commit()
        late, dropped = after.n_late - held.n_late, transaction.n_dropped
        counts["n_rows"] += len(batch) - late - dropped
        counts["n_dropped"] += dropped
        counts["n_late"] += late
        return after

    def _report(self, chunk: Chunk, failures: list[tuple[int, str]]) -> None:
        topic, number = chunk.partition.key
        if chunk.n_lost:
            warn(
                f"Retention removed {chunk.n_lost:,} offsets of partition {number} of {topic!r} "
                "before they were read, so the sketch lacks their rows. n_lost counts them."
            )
        if failures and self.first_refusal is None:
            index, reason = failures[0]
            self.first_refusal = (
                f"offset {chunk.offsets[index]:,} of partition {number} of {topic!r}: "
                f"{reason.rstrip('.')}"
            )
            if self._on_error is None:
                warn(
                    f"Left out the message at {self.first_refusal}. n_bad counts this and any "
                    "later ones, and on_error can receive them."
                )
        if self._on_error is not None:
            for index, reason in failures:
                offset = int(chunk.offsets[index])
                self._on_error(topic, number, offset, reason, chunk.values[index])
        if len(failures) < len(chunk.values):
            self._bad_in_a_row, self._alarm = 0, _FIRST_ALARM
            return
        self._bad_in_a_row += len(failures)
        if self._bad_in_a_row >= self._alarm:
            self._alarm = 10 * self._bad_in_a_row
            warn(
                f"All of the last {self._bad_in_a_row:,} messages were left out. Check the format "
                f"and the columns. The latest: {failures[-1][1]}"
            )
