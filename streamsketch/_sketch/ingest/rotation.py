"""The copies that rotation leaves beside a log: app.log.1, app.log.2.gz, app.log-20260101."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator

from streamsketch._base.errors import DataError
from streamsketch._sketch.ingest.records import continues
from streamsketch._sketch.state.file_record import FileRecord
from streamsketch._sources.stores import Entry
from streamsketch._sources.text.log import Log

_ROTATED = re.compile(r"[.-][0-9][0-9-]*(\.(gz|bz2|zst|lz4|xz))?$")


def was_rotated(source: str, record: FileRecord) -> bool:
    """Whether this is an old log, whose deletion is routine."""
    is_numbered = bool(_ROTATED.search(record.path))
    return is_numbered and (source != record.name or ".log" in os.path.basename(record.path))


def namesakes(entry: Entry) -> Iterator[Entry]:
    """The other files of its folder whose names start as its own does."""
    stem = entry.base_name.partition(".")[0]
    for other in entry.store.children(os.path.dirname(entry.path)):
        is_file = not other.is_folder and other.stamp[0] > 0
        if is_file and other.base_name.startswith(stem) and other.base_name != entry.base_name:
            yield other


def is_unread_copy(entry: Entry, records: Iterable[FileRecord]) -> bool:
    if not _ROTATED.search(entry.base_name):
        return False
    log = Log(entry, entry.store.name(entry.path))
    with contextlib.suppress(DataError):
        return not any(r.head in log.start.heads and continues(log, r) for r in records)
    return False
