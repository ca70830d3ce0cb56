"""The entry sample: the entries of highest priority, which is size over a uniform number."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np

from streamsketch._columns.rows import Rows
from streamsketch._columns.sparse import Sparse
from streamsketch._kernels import priorities
from streamsketch._operators.addresses import column_streams
from streamsketch._parts.design import Design
from streamsketch._parts.part import Joint, Part
from streamsketch._threads import run_all, spans, useful_workers
from streamsketch._types import Array

_TILE_NUMBERS = 2**16
_PER_ENTRY = ("rows", "columns", "values", "priorities")
# Hashing the names of wide data for every block would cost more than the block.
_hashes: WeakKeyDictionary[Design, Array] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class EntrySample(Part):
    AXES: ClassVar = dict.fromkeys(_PER_ENTRY, "n")

    # The rows seen, which `rows` numbers from 0.
    count: int
    # The highest priority left out. An entry is kept with probability min(1, |value| / threshold).
    threshold: float
    rows: Array
    columns: Array
    # Each times the square root of its row's weight.
    values: Array
    priorities: Array

    @classmethod
    def of(cls, rows: Rows, design: Design, workers: int, floor: float = 0.0) -> "EntrySample":
        """The sample of `rows`, without the priorities up to `floor`, which cannot stay."""
        size, step = (
            design.options.entry_size,
            max(8, _TILE_NUMBERS * len(rows) // (rows.values.size or 1)),
        )
        streams = rows.named.streams(design.options.seed, "entries")
        if design not in _hashes:
            _hashes[design] = column_streams(0, "", design.layout.columns).counters

        def run(first: int, last: int) -> EntrySample:
            pieces, waiting, threshold = [], 0, floor
            for start in range(first, last, step):
                stop = min(start + step, last)
                keys = [stream[start:stop] for stream in streams]
                pieces.append(_above(threshold, rows.slice(start, stop), keys, design))
                waiting += len(pieces[-1].values)
                if waiting > 2 * size:
                    pieces, waiting = [_joined(pieces, size)], size
                    threshold = pieces[0].threshold
            return _joined(pieces, size)

        workers = useful_workers(workers, rows.values.size)
        return _joined(run_all(run, spans(len(rows), workers)), size)

    def merged(self, other: Self, joint: Joint) -> "EntrySample":  # type: ignore[override]
        return _joined([self, other], joint.design.options.entry_size)

    def decayed(self, factor: float) -> Self:
        root = float(np.sqrt(factor))
        scaled = {
            name: getattr(self, name) * root for name in ("threshold", "values", "priorities")
        }
        return replace(self, **scaled)

    def reordered(self, order: Array) -> Self:
        return replace(self, columns=np.argsort(order)[self.columns])

    def check(self, design: Design, n_rows: int) -> None:
        if not (
            type(self.count) is int
            and self.count == n_rows
            and isinstance(self.threshold, int | float)
            and len(self.values) <= design.options.entry_size
            and np.all((self.rows >= 0) & (self.rows < n_rows))
            and np.all((self.columns >= 0) & (self.columns < design.width))
        ):
            raise ValueError("its entries lie outside the matrix, or are too many")


def _above(threshold: float, rows: Rows, streams: list[Array], design: Design) -> EntrySample:
    if isinstance(rows.values, Sparse):
        return _stored_above(threshold, rows.values, rows.roots, streams, design)
    values = rows.values.to_array()
    if (roots := rows.roots) is not None:
        values *= roots[:, None]
    keys = np.empty(values.shape)
    priorities.entry_priorities(values, *streams, _hashes[design], keys)
    found = np.flatnonzero(keys > threshold)
    places = np.divmod(found, design.width)
    return EntrySample(len(rows), threshold, *places, values.ravel()[found], keys.ravel()[found])


def _stored_above(
    threshold: float, block: Sparse, roots: Array | None, streams: list[Array], design: Design
) -> EntrySample:
    rows, columns = block.entry_rows(), block.csr.indices.astype(np.int64)
    values, draws = block.csr.data * (1.0 if roots is None else roots[rows]), np.empty(block.size)
    priorities.listed_uniforms(rows, _hashes[design][columns], *streams, draws)
    keys = np.abs(values) / draws
    kept = (array[keys > threshold] for array in (rows, columns, values, keys))
    return EntrySample(block.shape[0], threshold, *kept)


def _joined(pieces: list[EntrySample], size: int) -> EntrySample:
    """The sample of the rows of all `pieces`, in order."""
    every = {name: np.concatenate([getattr(p, name) for p in pieces]) for name in _PER_ENTRY}
    counts = np.array([piece.count for piece in pieces])
    every["rows"] += np.repeat(np.cumsum(counts) - counts, [len(piece.rows) for piece in pieces])
    keys, threshold = every["priorities"], max(piece.threshold for piece in pieces)
    if len(keys) > size:
        threshold = max(threshold, float(np.partition(keys, -size - 1)[-size - 1]))
    kept = keys > threshold
    return EntrySample(int(counts.sum()), threshold, **{k: v[kept] for k, v in every.items()})
