"""Choosing the reader for a file."""

import codecs
import re

from streamsketch._base.errors import DataError
from streamsketch._sources.compression import ENDINGS, decompressed
from streamsketch._sources.file import File, unreadable
from streamsketch._sources.formats.ipc import IpcFile
from streamsketch._sources.formats.json_array import JsonArrayFile
from streamsketch._sources.formats.json_lines import JsonLinesFile
from streamsketch._sources.formats.npy import NpyFile
from streamsketch._sources.formats.orc import OrcFile
from streamsketch._sources.formats.parquet import ParquetFile
from streamsketch._sources.formats.unknown import refuse_unknown
from streamsketch._sources.hive import PartitionedFile
from streamsketch._sources.matrices.h5ad import H5adFile
from streamsketch._sources.matrices.market import MatrixMarketFile
from streamsketch._sources.matrices.npz import NpzFile
from streamsketch._sources.matrices.svmlight import SvmlightFile, is_svmlight
from streamsketch._sources.stored import StoredFile
from streamsketch._sources.stores import Entry
from streamsketch._sources.text.csv_file import CsvFile
from streamsketch._sources.text.stated import Stated

FORMATS: tuple[type[StoredFile], ...] = (
    ParquetFile,
    IpcFile,
    OrcFile,
    NpyFile,
    NpzFile,
    H5adFile,
    MatrixMarketFile,
    SvmlightFile,
    JsonLinesFile,
    CsvFile,
)
# Suffixes that several formats share.
_JSON = tuple(".json" + end for end in ENDINGS)
_VAGUE = tuple(name + end for name in (".txt", ".dat", ".data") for end in ENDINGS)
_START_BYTES = 2**12
_MOST_REMEMBERED = 2**17
# So that listing a folder again opens none of its unchanged files.
_detected: dict[tuple[str, tuple[int, int], bool], type[StoredFile]] = {}


def file_for(entry: Entry, stated: Stated | None = None) -> File:
    kind = _format_of(entry, is_stated=stated is not None)
    file = CsvFile(entry, stated) if kind is CsvFile else kind(entry)
    return PartitionedFile(file, dict(entry.partition)) if entry.partition else file


def aligned(files: list[File]) -> list[File]:
    """`files`, among which those that do not state their width now share one."""
    inner = (file.file if isinstance(file, PartitionedFile) else file for file in files)
    SvmlightFile.align([file for file in inner if isinstance(file, SvmlightFile)])
    return files


def _format_of(entry: Entry, *, is_stated: bool) -> type[StoredFile]:
    """Go by the suffix, which costs no read, and failing that by the first bytes."""
    if not entry.stamp[0]:
        raise DataError(
            f"{entry.label} has no bytes to read: it is empty, a broken link or not a regular "
            "file. If it is still being written, wait; otherwise leave it out."
        )
    path = entry.path.lower()
    if not path.endswith(_JSON + _VAGUE):
        for kind in FORMATS:
            if path.endswith(kind.suffixes):
                return kind
    if is_stated and not path.endswith(_JSON):
        return CsvFile
    key = entry.store.name(entry.path), entry.stamp, path.endswith(_JSON)
    if (found := _detected.get(key)) is None:
        if len(_detected) >= _MOST_REMEMBERED:
            _detected.clear()
        found = _detected[key] = _by_content(entry, is_json=key[-1])
    return found


def _by_content(entry: Entry, *, is_json: bool) -> type[StoredFile]:
    try:
        with entry.store.open(entry.path) as stream:
            with decompressed(stream, entry.label) as plain:
                start = plain.read(_START_BYTES)
            if start.startswith(b"ORC") and stream.read_at(3, max(0, entry.stamp[0] - 4)) == b"ORC":
                return OrcFile
    except OSError as error:
        raise unreadable(entry.label, error) from error
    text = start.removeprefix(codecs.BOM_UTF8)
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = start.decode("utf-16", "replace").encode()
    if re.match(rb"\s*\[" if is_json else rb'\s*\[\s*(\{\s*"|\[\s*-?\d)', text):
        return JsonArrayFile
    if is_json:
        return JsonLinesFile
    for kind in FORMATS:
        if start.startswith(kind.signatures):
            return kind
    if re.match(rb"PK\x03\x04.{26}[^/\0]+?\.npy", start, re.DOTALL):
        return NpzFile
    if is_svmlight(text):
        return SvmlightFile
    refuse_unknown(entry.label, start)
    return CsvFile
