"""Which rows a sketch holds: for each source, ranges of offsets.

A row's random signs come from its id, so holding an id twice would be silently wrong.
"""

import bisect
import itertools
import json
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any

from streamsketch._base.errors import DataError, MergeError
from streamsketch._base.types import Span

MAX_OFFSET = 2**63 - 1


@dataclass
class Ledger:
    # Half-open, sorted, and neither overlapping nor touching.
    spans: dict[str, tuple[Span, ...]] = field(default_factory=dict)
    # Size and modification time of each source that is a file.
    stamps: dict[str, tuple[int, int]] = field(default_factory=dict)
    # What the reader of a stream must find again beside its offsets. Replaced, never edited.
    notes: dict[str, dict[str, Any]] = field(default_factory=dict)

    def copy(self) -> "Ledger":
        return Ledger(dict(self.spans), dict(self.stamps), dict(self.notes))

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
            raise DataError(
                f"{source} has changed since this sketch read it, and its old rows cannot be "
                "taken out. Build a new sketch, or give the new file another name."
            )

    def merge(self, other: "Ledger") -> None:
        """Add all that `other` holds, which must be new."""
        for source, stamp in other.stamps.items():
            if self.stamps.setdefault(source, stamp) != stamp:
                raise MergeError(
                    f"The sketches read different versions of {source}. Build both from one."
                )
        for source, spans in other.spans.items():
            for start, stop in spans:
                if self.absent(source, start, stop) != [(start, stop)]:
                    raise MergeError(
                        f"Both sketches hold rows of source {source!r} between offsets {start:,} "
                        f"and {stop - 1:,}. Merge each sketch once, and give each worker a "
                        "source or offsets of its own."
                    )
                self.add(source, start, stop)
        self.notes = other.notes | self.notes

    def fingerprint(self) -> str:
        """A name for all these rows together. Sketches that can merge never share it."""
        return blake2b(json.dumps(self.spans, sort_keys=True).encode(), digest_size=16).hexdigest()

    def to_json(self) -> dict[str, Any]:
        notes = {"notes": self.notes} if self.notes else {}
        return {"spans": self.spans, "stamps": self.stamps, **notes}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Ledger":
        ledger = cls(
            {source: tuple((int(a), int(b)) for a, b in s) for source, s in saved["spans"].items()},
            {source: (int(size), int(time)) for source, (size, time) in saved["stamps"].items()},
            {source: dict(note) for source, note in saved.get("notes", {}).items()},
        )
        for spans in ledger.spans.values():
            edges = [-1, *itertools.chain.from_iterable(spans), MAX_OFFSET + 1]
            if any(a >= b for a, b in itertools.pairwise(edges)):
                raise ValueError("the ledger's offsets are out of order")
        return ledger
