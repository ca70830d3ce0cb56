"""Bringing a file's record up to date, and with it the part of a log that is new."""

import re
from collections.abc import Collection
from dataclasses import replace

from streamsketch._base.errors import DataError, listing, warn
from streamsketch._sketch.state.file_record import FileRecord
from streamsketch._sketch.state.ledger import Ledger
from streamsketch._sources.content import WHOLE_BYTES, Content
from streamsketch._sources.stores import Entry
from streamsketch._sources.text.log import Extent, Log

_PARTITION = re.compile(r"([^/\\=]+)=([^/\\]*)(?=[/\\])")


def is_same(content: Content, record: FileRecord) -> bool:
    return content.size == record.size and content.digest(record.size) == record.digest


def continues(content: Content, record: FileRecord) -> bool:
    """Whether this is a log that starts with all that the record stands for."""
    if not isinstance(content, Log) or record.head is None:
        return False
    if content.start.is_compressed:
        return content.text_digest(record.size) == record.digest
    return content.size >= record.size and content.digest(record.size) == record.digest


class Records:
    """Writes records, and gathers what the user should hear about them."""

    def __init__(self, ledger: Ledger, prefix: str, *, following: bool) -> None:
        self.ledger, self.prefix, self.following = ledger, prefix, following
        self.gone: list[str] = []
        # Logs whose last line is left for later, by label.
        self.waiting: dict[str, None] = {}
        # Large files with a new time, of which only samples were compared.
        self.sampled: list[str] = []
        # For each partition key, the files that have moved to another value of it.
        self.repartitioned: dict[str, list[str]] = {}
        # Logs that were begun and rotated between two readings, and that nobody named.
        self.passed_over: list[Entry] = []

    def write(self, content: Content, source: str, old: FileRecord | None) -> None:
        """`content` is the same as `old`, or continues it."""
        entry = content.entry
        if old is None:
            self.ledger.forget_counts(source)
        record = old or FileRecord(content.name, self.prefix, content.view)
        record = replace(record, path=content.name, inode=entry.inode, is_gone=False)
        is_longer = old is not None and bool(old.digest) and not is_same(content, old)
        size = content.size
        if isinstance(content, Log):
            if is_longer:
                record = self._after(content, source, record)
            if not content.start.is_compressed:
                if self._may_be_unfinished(content, old):
                    least = old.size if old else 0
                    size = max(least, content.end_of_rows(max(least, record.start)))
                start = content.start
                record = replace(record, head=start.head(size), opening=start.opening)
            else:
                record = replace(record, head=None, opening=None)
        if old is not None:
            self._compare(content, source, old, is_longer)
        self.ledger.files[source] = replace(record, size=size, digest=content.digest(size))
        self.ledger.stamps[source] = entry.stamp

    def _may_be_unfinished(self, log: Log, old: FileRecord | None) -> bool:
        """Whether a last line without a line break must wait. Many finished files end in one."""
        if old is not None:
            return bool(old.digest) and (self.following or log.ends_line(old.size))
        return self.following or (not log.ends_line(log.size) and log.has_grown())

    def _after(self, log: Log, source: str, record: FileRecord) -> FileRecord:
        """The record, with its start moved past the lines that have all been read."""
        ledger = self.ledger
        count = ledger.counted(source, record.row)
        ledger.forget_counts(source)
        if source not in ledger.spans:  # Perhaps not even the header was whole.
            return replace(record, start=0, row=0, n_rows=None)
        if log.lengthens_line(record.size):
            raise DataError(
                f"{log.entry.label} had no line break at its end when this sketch read it, and "
                "that last line has grown since, so the sketch holds a wrong row. Build a new "
                "sketch. A Follower waits for the end of each line."
            )
        if count is None or ledger.absent(source, record.row, record.row + count):
            return replace(record, n_rows=None)
        return replace(record, start=record.size, row=record.row + count, n_rows=None)

    def _compare(self, content: Content, source: str, old: FileRecord, is_longer: bool) -> None:
        label = content.entry.label
        is_touched = self.ledger.stamps[source] != content.entry.stamp and not is_longer
        if is_touched and content.size > WHOLE_BYTES:
            self.sampled.append(label)
        before = dict(_PARTITION.findall(old.path))
        for key, value in _PARTITION.findall(content.name):
            if before.get(key, value) != value:
                self.repartitioned.setdefault(key, []).append(label)

    def warn(self, used: Collection[str]) -> None:
        """`used` are the input columns of the sketch."""
        if self.gone:
            warn(
                f"Files that this sketch read have gone: {listing(self.gone)}. It keeps their "
                "rows, which is right if old files were deleted. If compaction put those rows "
                "in new files, they count double: build a new sketch, or use a Delta or "
                "Iceberg table."
            )
        for key in self.repartitioned.keys() & set(used):
            warn(
                f"The sketch keeps the earlier {key!r} for the rows of "
                f"{listing(self.repartitioned[key])}, which moved between its folders. "
                "Build a new sketch if the value matters."
            )
        if self.waiting and not self.following:
            warn(
                f"The last line of {listing(list(self.waiting))} is left for a later reading, "
                "because it has no line break yet. If it is complete, add one."
            )
        if self.passed_over and not self.following:
            warn(
                f"{listing([entry.label for entry in self.passed_over])} may hold lines "
                "that were written and rotated since the last reading. Name them to add them."
            )

    def doubt(self) -> str:
        """What to add to the news that rows were skipped."""
        if not self.sampled:
            return ""
        return (
            f" Only samples of {listing(self.sampled)} were compared, and the modification time "
            "is new. If a value was edited in place, build a new sketch."
        )

    def set_extent(self, content: Content, source: str) -> None:
        if isinstance(content, Log):
            record = self.ledger.files[source]
            content.extent = Extent(record.start, record.row, record.size, record.digest)
            if record.size < content.size:
                self.waiting[content.entry.label] = None
