"""Cutting rows that the driver holds, or reads once, into shares that carry them."""

import pickle
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from streamsketch._columns.batches import Batch
from streamsketch._columns.numbers import is_number
from streamsketch._parts.design import Design
from streamsketch._remote.shares import Share
from streamsketch._writer import Writer

_LEAST_SHARE_BYTES = 2**26
_ROUND_BYTES = 2**30


class RowShare(Share):
    def __init__(self, source: str, offset: int, first_row: int) -> None:
        self._source, self._offset, self._first_row = source, offset, first_row
        self._packed: list[bytes] = []

    def add(self, batch: Batch) -> None:
        """Copy the rows now, since a reader may use its buffer again."""
        # A pickled slice of an Arrow array would take all of its parent along.
        value = _as_stream(batch) if isinstance(batch, pa.RecordBatch) else batch
        self._packed.append(pickle.dumps(value, protocol=5))
        self.n_rows += len(batch)
        self.n_bytes += len(self._packed[-1])

    def __call__(self, writer: Writer) -> None:
        seen = 0
        for value in map(pickle.loads, self._packed):
            for batch in pa.ipc.open_stream(value) if isinstance(value, pa.Buffer) else [value]:
                writer.add(batch, self._source, self._offset + seen, "", self._first_row + seen)
                seen += len(batch)


def _as_stream(batch: pa.RecordBatch) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as stream:
        stream.write_batch(batch)
    return sink.getvalue()


def _needed(batch: Batch, design: Design) -> Batch:
    """`batch` without the columns that a worker would not look at."""
    if not isinstance(batch, pa.RecordBatch) or design.options.sample_size:
        return batch
    inputs, ignored = set(design.layout.needed), set(design.layout.ignored)
    if not inputs <= set(batch.schema.names):
        return batch
    fields = enumerate(batch.schema)
    return batch.select(
        [i for i, f in fields if f.name in inputs or (f.name in ignored and is_number(f.type))]
    )


def _row_bytes(batch: Batch) -> float:
    values: Any = getattr(batch, "values", batch)
    n_bytes = values.nbytes if hasattr(values, "nbytes") else 12 * values.nnz
    return max(1.0, n_bytes / len(batch))


def rounds(
    batches: Iterator[Batch], n_rows: int | None, design: Design, source: str, end: int, slots: int
) -> Iterator[list[Share]]:
    """Shares for up to `slots` workers at a time. The rows follow offset `end` of `source`."""
    # A share should outweigh the sketch that comes back for it.
    wanted = max(_LEAST_SHARE_BYTES, 4 * design.plan.state_bytes(design.width))
    most_bytes = min(wanted, _ROUND_BYTES // 2)
    most_rows = -(-n_rows // slots) if n_rows else 2**62
    width = min(slots, _ROUND_BYTES // most_bytes)
    full: list[Share] = []
    share, seen = RowShare(source, end, 0), 0
    for batch in filter(len, batches):
        batch = _needed(batch, design)
        start, row_bytes = 0, _row_bytes(batch)
        while start < len(batch):
            room = int((most_bytes - share.n_bytes) / row_bytes) + 1
            count = min(len(batch) - start, most_rows - share.n_rows, room)
            share.add(batch.slice(start, count))
            start, seen = start + count, seen + count
            if share.n_rows == most_rows or share.n_bytes >= most_bytes:
                full.append(share)
                share = RowShare(source, end + seen, seen)
            if len(full) == width:
                yield full
                full = []
    if last := [*full, share] if share.n_rows else full:
        yield last
