"""What every table format provides: its files at one version, and the commits that led there."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa

from streamsketch._sources.file import Batches, Columns, File, InputSplit


class DataFile(NamedTuple):
    """A Parquet file, as the log describes it. A half-read table's sketch stores these."""

    path: str  # From the table's folder, so that the table may move. Outside it, a URI.
    size: int
    partition: dict[str, str | None]


class Commit(NamedTuple):
    label: str
    added: list[DataFile]
    removed: list[str]
    # False for a compaction, which only moves rows from some files to others.
    changes_rows: bool


class HistoryGone(Exception):
    """The log no longer reaches back to a version, or never passed through it."""


class Table(File):
    """One version of a table. It stands for its data files, to which its splits belong."""

    def __init__(self, name: str, label: str, folder: str, version: int, mark: str) -> None:
        """`name` holds the table's id, and `folder` is what a plain file's name would start with.

        `version` grows with each commit, and `mark` tells it from the same version of a copy.
        """
        self.name, self.label, self.folder = name, label, folder
        self.version, self.mark = version, mark

    @abstractmethod
    def list_files(self) -> Iterator[DataFile]:
        """Those that hold the rows of this version, oldest first."""

    @abstractmethod
    def commits_since(self, version: int, mark: str) -> Iterator[Commit]:
        """Those after that version and up to this one, in order. It may raise `HistoryGone`."""

    @abstractmethod
    def reader(self, file: DataFile) -> File: ...

    @cached_property
    def live(self) -> dict[str, DataFile]:
        return {file.path: file for file in self.list_files()}

    @cached_property
    def stamp(self) -> tuple[int, int]:  # type: ignore[override]
        return sum(file.size for file in self.live.values()), self.version

    def files(self) -> Iterator[File]:
        return map(self.reader, self.live.values())

    def splits(self) -> list[InputSplit]:
        return [split for file in self.files() for split in file.splits()]

    def read(self, split: InputSplit, columns: Columns, batch_rows: int, threads: int) -> Batches:
        return split.file.read(split, columns, batch_rows, threads)

    def head(self, columns: Columns = None) -> pa.RecordBatch:
        heads = (file.head(columns) for file in self.files())
        return next(filter(len, heads), pa.RecordBatch.from_pylist([], schema=self.schema()))
