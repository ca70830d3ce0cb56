"""Choosing the reader for a file."""

from streamsketch._base.errors import DataError
from streamsketch._sources.file import File, unreadable
from streamsketch._sources.formats.ipc import IpcFile
from streamsketch._sources.formats.json_lines import JsonLinesFile
from streamsketch._sources.formats.npy import NpyFile
from streamsketch._sources.formats.parquet import ParquetFile
from streamsketch._sources.hive import PartitionedFile
from streamsketch._sources.stored import StoredFile
from streamsketch._sources.stores import Entry
from streamsketch._sources.text.csv_file import CsvFile
from streamsketch._sources.text.stated import Stated

FORMATS: tuple[type[StoredFile], ...] = (ParquetFile, IpcFile, NpyFile, JsonLinesFile, CsvFile)


def file_for(entry: Entry, stated: Stated | None = None) -> File:
    kind = _format_of(entry, is_stated=stated is not None)
    file = CsvFile(entry, stated) if kind is CsvFile else kind(entry)
    return PartitionedFile(file, dict(entry.partition)) if entry.partition else file


def _format_of(entry: Entry, *, is_stated: bool) -> type[StoredFile]:
    """Go by the suffix, which costs no read, and failing that by the first bytes."""
    for kind in FORMATS:
        if entry.stamp[0] and entry.path.lower().endswith(kind.suffixes):
            return kind
    if is_stated and entry.stamp[0]:
        return CsvFile
    start = _first_bytes(entry)
    for kind in FORMATS:
        if start.startswith(kind.signatures):
            return kind
    # Text has no signature. The CSV reader refuses what turns out to be binary.
    return CsvFile


def _first_bytes(entry: Entry) -> bytes:
    if not entry.stamp[0]:
        raise DataError(
            f"{entry.label} has no bytes to read: it is empty, a broken link or not a regular "
            "file. If it is still being written, wait; otherwise leave it out."
        )
    try:
        with entry.store.open(entry.path) as stream:
            return stream.read(16)
    except OSError as error:
        raise unreadable(entry.label, error) from error
