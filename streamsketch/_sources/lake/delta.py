"""Delta Lake. `deltalake` gives a version's files, and the commits are read from the log."""

import json
import urllib.parse
from collections.abc import Iterator
from hashlib import blake2b
from typing import Any

import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._base.extras import require
from streamsketch._sources.lake.data_file import TableSchema
from streamsketch._sources.lake.table import (
    UNDESCRIBED,
    Commit,
    DataFile,
    HistoryGone,
    Table,
    without_file_scheme,
)
from streamsketch._sources.stores import Disk, Remote, Store

# Those that change nothing about the rows of a file, or are checked for here.
_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
# How the names of the files in a dataset from `to_pyarrow_dataset` start, whatever the table.
DATASET_PREFIX = "py::object-store://"
_BY_ENGINE = "Pass its rows instead, as in ingest(deltalake.DeltaTable(path).scan())."


class DeltaTable(Table):
    format = "Delta"

    def __init__(self, store: Store, path: str, table: Any = None) -> None:
        super().__init__(store, path)
        with self.reading_log():
            if table is None:
                table = require("deltalake", "delta").DeltaTable(store.name(path))
                if not isinstance(store, Disk):
                    self.store, self.path = _store_of(table)
            self._table, self.version = table, table.version()
            metadata = table.metadata()
            self._features = set(table.protocol().reader_features or ())
            self._is_partitioned = bool(metadata.partition_columns)
            self.name = f"delta:{metadata.id}"
            self.columns = TableSchema(pa.schema(table.schema().to_arrow()))
            self.mark = self._mark_of(self.version)
        if unknown := sorted(self._features - _KNOWN_FEATURES):
            raise self.unsupported(f"the reader feature {unknown[0]}", _BY_ENGINE)
        if metadata.configuration.get("delta.columnMapping.mode", "none").lower() != "none":
            raise self.unsupported("column mapping", _BY_ENGINE)

    @classmethod
    def of(cls, table: Any) -> "DeltaTable":
        """At the object's version, and with its credentials."""
        if (path := without_file_scheme(table.table_uri)).startswith("/"):
            return cls(Disk(), urllib.parse.unquote(path), table)
        return cls(*_store_of(table), table)

    @classmethod
    def behind(cls, handler: Any) -> "DeltaTable":
        """The latest version of the table whose `to_pyarrow_dataset` gave this storage handler."""
        uri, options, *_ = handler._handler.__getnewargs__()
        return cls.of(require("deltalake", "delta").DeltaTable(uri, storage_options=options))

    def list_files(self) -> Iterator[DataFile]:
        if "deletionVectors" in self._features and any(
            batch.num_rows for batch in self._table.deletion_vectors()
        ):
            raise self._has_vectors()
        actions = pa.table(self._table.get_add_actions(flatten=False))
        if not len(actions):
            return
        kept = ["path", "size_bytes", "modification_time", "partition"]
        actions = actions.select([name for name in kept if name in actions.column_names])
        actions = actions.sort_by([("modification_time", "ascending"), ("path", "ascending")])
        flat = actions.flatten()
        values = {
            name.removeprefix("partition."): column.cast(pa.string()).to_pylist()
            for name, column in zip(flat.column_names, flat.columns, strict=True)
            if name.startswith("partition.")
        }
        paths, sizes = actions["path"].to_pylist(), actions["size_bytes"].to_pylist()
        for at, (path, size) in enumerate(zip(paths, sizes, strict=True)):
            yield _data_file(path, size, {name: texts[at] for name, texts in values.items()})

    def commits_since(self, version: int, mark: str) -> Iterator[Commit]:
        known = self._mark_of(version)
        if version >= self.version or (known and mark and known != mark):
            raise HistoryGone
        for number in range(version + 1, self.version + 1):
            if (text := self._commit(number)) is None:
                raise HistoryGone
            yield self._parsed(number, [json.loads(line) for line in text.splitlines() if line])

    def _parsed(self, number: int, actions: list[dict[str, Any]]) -> Commit:
        adds, removes, infos = (
            [action[kind] for action in actions if action.get(kind)]
            for kind in ("add", "remove", "commitInfo")
        )
        # A later compaction would hide that these took rows away.
        if any(each.get("deletionVector") for each in adds):
            raise self._has_vectors()
        operation = infos[0].get("operation") if infos else None
        return Commit(
            f"version {number}" + (f" ({operation})" if operation else ""),
            [_data_file(a["path"], a["size"], a.get("partitionValues") or {}) for a in adds],
            [self._removed(each) for each in removes],
            any(each.get("dataChange", True) for each in [*adds, *removes]),
        )

    def _removed(self, action: dict[str, Any]) -> DataFile:
        """The protocol lets a writer leave out all but the path."""
        size, partition = action.get("size"), action.get("partitionValues")
        is_described = size is not None and (partition is not None or not self._is_partitioned)
        return _data_file(
            action["path"], action["size"] if is_described else UNDESCRIBED, partition or {}
        )

    def _commit(self, version: int) -> bytes | None:
        store, path = self.locate(f"_delta_log/{version:020}.json")
        try:
            with store.open(path) as stream:
                return stream.read()
        except FileNotFoundError:
            return None

    def _mark_of(self, version: int) -> str:
        """A hash of the commit, as a number. It is empty once the commit has been cleaned up."""
        text = self._commit(version)
        digest = blake2b(text or b"", digest_size=7).digest()
        return "" if text is None else str(int.from_bytes(digest, "big"))

    def _has_vectors(self) -> DataError:
        return self.unsupported(
            "deletion vectors, which mark rows as deleted within a file",
            "Build a new sketch from its rows, as in ingest(deltalake.DeltaTable(path).scan()).",
        )


def _data_file(path: str, size: int, partition: dict[str, str | None]) -> DataFile:
    # The protocol takes an empty partition value for null.
    return DataFile(urllib.parse.unquote(path), size, {k: v or None for k, v in partition.items()})


def _store_of(table: Any) -> tuple[Store, str]:
    """The table's own way into its store, which holds its credentials, and can be pickled."""
    from deltalake.fs import DeltaStorageHandler
    from pyarrow.fs import PyFileSystem

    handler = DeltaStorageHandler(table.table_uri, table._storage_options)
    return Remote(PyFileSystem(handler), table.table_uri.rstrip("/") + "/"), ""
