"""Feeding a transaction from a scan, of which it may hold some rows already."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from streamsketch._base.errors import SketchError, listing, warn
from streamsketch._base.progress import Advance, progress_bar
from streamsketch._columns.arrow.structs import with_parents
from streamsketch._columns.drift import Drift, looked_ahead
from streamsketch._columns.times import as_seconds, check_count
from streamsketch._sketch.ingest.transaction import Transaction
from streamsketch._sketch.methods import method_of
from streamsketch._sources.file import File, InputSplit
from streamsketch._sources.scan import read_splits

_BATCH_NUMBERS = 2**26


def feed(
    transaction: Transaction,
    files: list[File],
    time: Any = None,
    progress: bool = False,
    between: Callable[[], None] | None = None,
) -> None:
    """Add what `scan` found. After each batch the ledger and the rows agree, and `between` runs."""
    reading = Feed(transaction, files, time)
    with progress_bar(progress, sum(file.stamp[0] for file in files) or None) as advance:
        reading.add(reading.new_splits(advance), advance, between)
    reading.finish()


class Feed:
    """Enters stored files in the ledger, learns the columns from them, and reads what is new."""

    def __init__(self, transaction: Transaction, files: list[File], time: Any) -> None:
        self.transaction, self.state, self.files = transaction, transaction.state, files
        self.time: Any = time if time is None or isinstance(time, str) else as_seconds(time)
        # Each split's part of its file's size, which is known without opening every file first.
        self.n_bytes: dict[InputSplit, float] = {}
        self.n_read = 0
        self.drift: Drift | None = None
        self._replayed = self.state.n_replayed
        self._seen_before: dict[str, None] = {}

    def enter(self) -> bool:
        """Whether there is anything to read."""
        state, first = self.state, None
        if not (files := [file for file in self.files if file.is_stored]):
            return True
        self.transaction.check_time(self.time)
        if getattr(self.time, "ndim", 0):
            raise SketchError("For files, time is the name of a column, or one time for all rows.")
        for file in files:
            state.ledger.add_file(self.name_of(file), file.stamp)
        for position, file in enumerate(files):
            if state.spec is None and len(head := file.outline()):
                head, first = looked_ahead(head, files[position:], state.options), file
                self.transaction.learn_columns(head, file.label, self.time)
        if state.spec is None:
            return False
        drift = self.watch_columns(())
        for file in files:
            if drift.matters and file is not first and not state.ledger.end(self.name_of(file)):
                drift.note(file.schema(), file.label)
        return True

    def watch_columns(self, reported: Collection[str]) -> Drift:
        known = [*reported, *self._time_column()]
        self.drift = Drift(self.state.fixed.layout, self.state.options, known)
        return self.drift

    def name_of(self, file: File) -> str:
        prefix = self.state.options.source if file.is_stored else None
        return file.name if prefix is None else f"{prefix}:{file.name}"

    def new_splits(self, advance: Advance) -> Iterator[InputSplit]:
        """The splits of which the ledger lacked any row at the start."""
        held, seen = self.state.ledger.copy(), set()
        for file in self.files if self.enter() else ():
            name, splits = self.name_of(file), file.splits()
            total = sum(split.n_rows or 1 for split in splits)
            for split in splits:
                if file.is_stored and (name in held.spans or (name, split.offset) in seen):
                    self._seen_before[file.label] = None
                n_bytes, count = file.stamp[0] * (split.n_rows or 1) / total, split.n_rows
                if count is None:  # An earlier reading may have counted them.
                    count = held.notes.get(name, {}).get(_count_note(split))
                stop = split.offset + (count if isinstance(count, int) else 0)
                if stop > split.offset and not held.absent(name, split.offset, stop):
                    self.state.n_replayed += stop - split.offset
                    advance(0, n_bytes)
                    continue
                seen |= {(name, split.offset)} if count != 0 else set()
                self.n_bytes[split] = n_bytes
                yield split

    def add(self, splits: Iterator[InputSplit], advance: Advance, between: Any = None) -> None:
        if (first := next(splits, None)) is None:
            return
        columns, batch_rows = None, 0
        if first.file.is_stored:
            spec = self.state.fixed
            least = method_of(spec.sizes)(spec).block_sizes()[0]
            # The exact kernels gain nothing from longer blocks, and wait for the first.
            more = min(2**15, 2**21 // spec.width) if spec.sizes.exact else 2**15
            batch_rows = max(256, min(2 * least + more, _BATCH_NUMBERS // spec.width))
            if not spec.options.sample_size:
                columns = (*spec.layout.needed, *with_parents(self._time_column()))
        splits = itertools.chain([first], splits)
        reader = read_splits(splits, columns, batch_rows, self.transaction.workers)
        with contextlib.closing(reader):
            for (_, split), found in itertools.groupby(reader, lambda each: (id(each[0]), each[0])):
                self._add_split(split, found, advance, between)

    def _add_split(
        self, split: InputSplit, found: Iterable[Any], advance: Advance, between: Any
    ) -> None:
        file, name, count = split.file, self.name_of(split.file), 0
        left = n_bytes = self.n_bytes.get(split, 0.0)
        for _, offset, batch in found:
            step = n_bytes * len(batch) / (split.n_rows or 1)
            if self.drift and not split.n_rows:
                # A guess, which never reaches the end before the rows do.
                step = min(batch.get_total_buffer_size(), left / 4)
                self.drift.note(batch.schema, file.label)
            time = self.times_of(count, count + len(batch))
            self.transaction.add(batch, name, offset, file.label, offset - file.origin, time)
            advance(len(batch), step)
            count, left = count + len(batch), left - step
            if between:
                between()
        self.n_read += count
        if file.is_stored and split.n_rows is None:
            advance(0, left)
            notes = self.state.ledger.notes
            notes[name] = notes.get(name, {}) | {_count_note(split): count}

    def times_of(self, start: int, stop: int) -> Any:
        """`time` as these rows need it. Only rows in memory can have a time each."""
        if self.time is None or isinstance(self.time, str):
            return self.time
        return self.time[start:stop] if self.time.ndim else float(self.time)

    def _time_column(self) -> list[str]:
        return [self.time] if isinstance(self.time, str) else []

    def finish(self) -> None:
        if hasattr(self.time, "ndim"):
            check_count(self.time, self.n_read)
        if self.drift:
            self.drift.warn()
        if self._seen_before and (count := self.state.n_replayed - self._replayed):
            labels = listing(list(self._seen_before))
            warn(f"Skipped {count:,} rows that the sketch holds already, from {labels}.")


def _count_note(split: InputSplit) -> str:
    return f"rows from {split.offset}"
