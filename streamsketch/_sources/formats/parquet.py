"""Parquet: a split is a row group. One that is longer than a batch is streamed page by page."""

from typing import Any

import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._sources.file import Batches, Columns, InputSplit
from streamsketch._sources.stored import StoredFile
from streamsketch._sources.stores import Disk

# Each column has a buffer of its own. Without one, Arrow loads the column's whole chunk.
_DISK_BUFFER = 2**14
_REMOTE_BUFFERS = 2**28


class _Footer:
    """Parsed once for all of a file's splits, freed with them, and left out of their pickles."""

    def __init__(self) -> None:
        self.metadata: Any = None
        self.owners: list[str] = []  # The top-level name of each stored column.

    def __reduce__(self) -> tuple[Any, ...]:
        return _Footer, ()

    def leaves(self, columns: Columns) -> list[int]:
        # By position, because Arrow would take the name "a.b" for a field of "a" too.
        wanted = set(self.owners if columns is None else columns)
        return [leaf for leaf, owner in enumerate(self.owners) if owner in wanted]


class ParquetFile(StoredFile):
    suffixes = (".parquet", ".parq", ".pq")
    signatures = (b"PAR1", b"PARE")

    def schema(self) -> pa.Schema:
        with self.opened() as stream:
            return _reader(stream).schema_arrow

    def splits(self) -> list[InputSplit]:
        footer, splits, offset = self._loaded(_Footer()), [], 0
        for group in range(footer.metadata.num_row_groups):
            if (n_rows := footer.metadata.row_group(group).num_rows) > 0:
                splits.append(InputSplit(self, offset, n_rows, (footer, group)))
                offset += n_rows
        return splits

    def outline(self) -> pa.RecordBatch:
        # Even one row costs each column's dictionary and first page, which may be the whole file.
        with self.opened() as stream:
            schema, n_rows = (reader := _reader(stream)).schema_arrow, reader.metadata.num_rows
        deep = {field.name for field in schema if not _is_scalar(field.type)}
        head = self.head(deep) if deep or not n_rows else pa.record_batch([pa.nulls(1)], [""])
        if not len(head):
            return pa.RecordBatch.from_pylist([], schema=schema)
        real = iter(head.columns)
        arrays = [next(real) if f.name in deep else pa.nulls(len(head), f.type) for f in schema]
        return pa.RecordBatch.from_arrays(arrays, schema=schema)

    @staticmethod
    def row_group(split: InputSplit) -> int:
        return split.place[1]

    def useful_threads(self, split: InputSplit, columns: Columns) -> int:
        footer = self._loaded(split.place[0])
        return max(1, len({footer.owners[leaf] for leaf in footer.leaves(columns)}))

    def read(self, split: InputSplit, columns: Columns, batch_rows: int, threads: int) -> Batches:
        footer, group = self._loaded(split.place[0]), self.row_group(split)
        leaves, seen = footer.leaves(columns), 0
        with self.opened() as stream:
            if leaves and (split.n_rows or 0) <= batch_rows:
                # Each column's decoder then reuses the memory of the last, which is still in cache.
                reader = _reader(stream, footer.metadata)
                batches = reader.read_row_group(group, leaves, threads > 1).to_batches()
            else:
                reader = _reader(stream, footer.metadata, self._buffer_size(len(leaves)))
                batches = reader.iter_batches(batch_rows, [group], leaves, threads > 1)
            for batch in batches:
                seen += len(batch)
                yield batch
        if seen != split.n_rows:
            raise DataError(
                f"{self.label} is damaged: row group {group} has {seen:,} rows, and the footer "
                f"says {split.n_rows:,}. Repair or replace it, or leave it out."
            )

    def _loaded(self, footer: _Footer) -> _Footer:
        if footer.metadata is None:
            with self.opened() as stream:
                reader = _reader(stream)
                footer.owners = [path[0] for path in reader.column_paths]
                footer.metadata = reader.metadata
        return footer

    def _buffer_size(self, n_leaves: int) -> int:
        if isinstance(self.entry.store, Disk):
            return _DISK_BUFFER
        return max(_DISK_BUFFER, min(2**23, _REMOTE_BUFFERS // max(1, n_leaves)))


def _is_scalar(kind: pa.DataType) -> bool:
    return not (pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType))


def _reader(stream: pa.NativeFile, metadata: Any = None, buffer_size: int = 0) -> Any:
    import pyarrow.parquet as pq

    return pq.ParquetFile(
        stream,
        metadata=metadata,
        buffer_size=buffer_size,
        pre_buffer=False,
        page_checksum_verification=True,
    ).reader
