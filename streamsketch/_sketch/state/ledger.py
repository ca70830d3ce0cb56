"""Which rows a sketch holds: for each source, ranges of offsets.

A row's random signs come from its id, so holding an id twice would be silently wrong.
"""

import bisect
import itertools
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any

from streamsketch._base.errors import DataError, MergeError
from streamsketch._base.types import Span
from streamsketch._sketch.state import shares
from streamsketch._sketch.state.file_record import FileRecord
from streamsketch._sources.lake.note import check_table_note, plain_sources

MAX_OFFSET = 2**63 - 1


# Releases that know no records refuse a file with this stamp, which they would otherwise double.
_TAKEN = (-1, 0)
_COUNT = "rows from "
_VIEW = re.compile(r"(?s)(.*?)(#filter=[0-9a-f]{16})?")


@dataclass
class Ledger:
    # Half-open, sorted, and neither overlapping nor touching.
    spans: dict[str, tuple[Span, ...]] = field(default_factory=dict)
    # Size and modification time of each source that is a file.
    stamps: dict[str, tuple[int, int]] = field(default_factory=dict)
    # What the reader of a stream must find again beside its offsets. Replaced, never edited.
    notes: dict[str, dict[str, Any]] = field(default_factory=dict)
    # For the sources that are known by their content too.
    files: dict[str, FileRecord] = field(default_factory=dict)

    def copy(self) -> "Ledger":
        return Ledger(dict(self.spans), dict(self.stamps), dict(self.notes), dict(self.files))

    def end(self, source: str) -> int:
        """The offset that follows the source's last row."""
        spans = self.spans.get(source)
        return spans[-1][1] if spans else 0

    def absent(self, source: str, start: int, stop: int) -> list[Span]:
        """The parts of [start, stop) that are not held."""
        spans, holes = self.spans.get(source, ()), []
        for first, last in spans[bisect.bisect_right(spans, start, key=lambda span: span[1]) :]:
            if first >= stop:
                break
            if first > start:
                holes.append((start, first))
            start = last
        return [*holes, (start, stop)] if start < stop else holes

    def add(self, source: str, start: int, stop: int) -> None:
        if start >= stop:
            return
        spans = self.spans.get(source, ())
        before = bisect.bisect_left(spans, start, key=lambda span: span[1])
        after = bisect.bisect_right(spans, stop, key=lambda span: span[0])
        if before < after:
            start, stop = min(start, spans[before][0]), max(stop, spans[after - 1][1])
        self.spans[source] = (*spans[:before], (start, stop), *spans[after:])

    def add_file(self, source: str, stamp: tuple[int, int]) -> None:
        if self.stamps.setdefault(source, stamp) != stamp:
            raise has_changed(source)

    def file_records(self, prefix: str) -> dict[str, FileRecord]:
        """Of the files read under this prefix. One that has only a stamp gets no digest."""
        records = {}
        for source in self.stamps:
            record = self.files.get(source)
            if record is None and source.startswith(prefix):
                parts = _VIEW.fullmatch(source, len(prefix))
                assert parts is not None
                record = FileRecord(parts[1], prefix, parts[2] or "")
            if record is not None and record.prefix == prefix:
                records[source] = record
        return records

    def counted(self, source: str, offset: int) -> int | None:
        """The length of the split at `offset`, if a reading has reached its end."""
        count = self.notes.get(source, {}).get(f"{_COUNT}{offset}")
        return count if isinstance(count, int) else None

    def note_count(self, source: str, offset: int, count: int) -> None:
        self.notes[source] = self.notes.get(source, {}) | {f"{_COUNT}{offset}": count}

    def forget_counts(self, source: str) -> None:
        notes = self.notes.pop(source, {})
        if others := {key: value for key, value in notes.items() if not key.startswith(_COUNT)}:
            self.notes[source] = others

    def merge(self, other: "Ledger") -> None:
        """Add all that `other` holds, which must be new."""
        shared = shares.joined(self, other)
        if shared is None:
            self._check_tables(other)
            other._check_tables(self)
        if other.stamps:
            self._check_names(other)
        for source, stamp in other.stamps.items():
            ours, theirs = self.files.get(source), other.files.get(source)
            is_same = self.stamps.setdefault(source, stamp) == stamp
            if ours and theirs and ours.digest and theirs.digest:
                is_same = ours.digest == theirs.digest
            if not is_same:
                raise MergeError(
                    f"The sketches read different versions of {source}. Build both from one."
                )
        for source, spans in other.spans.items():
            for start, stop in spans:
                if shared is None and self.absent(source, start, stop) != [(start, stop)]:
                    raise MergeError(
                        f"Both sketches hold rows of source {source!r} between offsets {start:,} "
                        f"and {stop - 1:,}. Merge each sketch once, and give each worker a "
                        "source or offsets of its own."
                    )
                self.add(source, start, stop)
        self.notes = other.notes | self.notes | ({} if shared is None else {shares.NOTE: shared})
        self.files = other.files | self.files if other.files else self.files

    def share(self, by: Sequence[str], key: Sequence[Any]) -> "Ledger":
        """The ledger of just the rows that have one key."""
        ledger = self.copy()
        ledger.notes[shares.NOTE] = {shares.label(by, key): dict(self.spans)}
        return ledger

    def _check_tables(self, other: "Ledger") -> None:
        """After a compaction, two sketches hold the same rows under different names."""
        for source, note in self.notes.items():
            if "table" in note and (
                source in other.notes or plain_sources(note["folder"], other.spans)
            ):
                raise MergeError(
                    f"Both sketches hold rows of {note['table']}, which could count twice. "
                    "Keep one of them, and let it read the table again to bring it up to date."
                )

    def _check_names(self, other: "Ledger") -> None:
        """Refuse a file that the two know as different sources, because it moved between them."""
        ours = {mark: source for source in self.stamps for mark in self._marks(source)}
        for source in other.stamps:
            for mark in other._marks(source):
                if ours.get(mark, source) != source:
                    raise MergeError(
                        f"Both sketches read one file, as {ours[mark]} and as {source}. Merge "
                        "sketches of different files, or let one sketch read them all."
                    )

    def _marks(self, source: str) -> list[object]:
        """What no two files have in common. A copy has the digest, but not the inode."""
        if source not in self.spans:
            return []
        if (record := self.files.get(source)) is None:
            return [source]
        marks: list[object] = [] if record.is_gone else [record.name]
        if record.inode:
            marks.append(
                (record.prefix, record.view, record.inode, record.digest, self.stamps[source])
            )
        return marks

    def fingerprint(self) -> str:
        """A name for all these rows together. Sketches that can merge never share it."""
        held = [self.spans, self.notes[shares.NOTE]] if shares.NOTE in self.notes else self.spans
        return blake2b(json.dumps(held, sort_keys=True).encode(), digest_size=16).hexdigest()

    def to_json(self) -> dict[str, Any]:
        notes = {"notes": self.notes} if self.notes else {}
        records = {source: r for source, r in self.files.items() if source in self.stamps}
        files = {"files": {s: r.to_json(s) for s, r in records.items()}} if records else {}
        taken = {r.name: _TAKEN for r in records.values() if r.name not in self.stamps}
        return {"spans": self.spans, "stamps": self.stamps | taken, **notes, **files}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Ledger":
        ledger = cls(
            {source: tuple((int(a), int(b)) for a, b in s) for source, s in saved["spans"].items()},
            {source: (int(size), int(time)) for source, (size, time) in saved["stamps"].items()},
            {source: dict(note) for source, note in saved.get("notes", {}).items()},
            {s: FileRecord.from_json(s, record) for s, record in saved.get("files", {}).items()},
        )
        for note in ledger.notes.values():
            if "table" in note:
                check_table_note(note)
        shares.check(ledger.notes.get(shares.NOTE, {}))
        for record in ledger.files.values():
            if ledger.stamps.get(record.name) == _TAKEN:
                del ledger.stamps[record.name]
        if not ledger.files.keys() <= ledger.stamps.keys():
            raise ValueError("a file of the ledger has no stamp")
        for spans in ledger.spans.values():
            edges = [-1, *itertools.chain.from_iterable(spans), MAX_OFFSET + 1]
            if any(a >= b for a, b in itertools.pairwise(edges)):
                raise ValueError("the ledger's offsets are out of order")
        return ledger


def has_changed(name: str) -> DataError:
    return DataError(
        f"{name} has changed since this sketch read it, and its old rows cannot be taken out. "
        "Build a new sketch, or give the new file another name."
    )
