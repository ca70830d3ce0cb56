"""The entry sample: the entries of highest priority, which is size over a uniform number."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np

from streamsketch._base.threads import run_all, spans, useful_workers
from streamsketch._base.types import Array
from streamsketch._columns.rows import Rows
from streamsketch._linalg.kernels import priorities
from streamsketch._linalg.operators.streams import column_streams
from streamsketch._linalg.sparse import Sparse
from streamsketch.parts._block import Block, Context, MergeContext
from streamsketch.parts._part import Field, Part, register
from streamsketch.parts._spec import SketchSpec

_TILE_NUMBERS = 2**16
_PER_ENTRY = ("rows", "columns", "values", "priorities")
# Hashing the names of wide data for every block would cost more than the block.
_hashes: WeakKeyDictionary[SketchSpec, Array] = WeakKeyDictionary()


@register
@dataclass(frozen=True, eq=False)
class EntrySample(Part):
    name = "entries"
    fields: ClassVar = dict.fromkeys(_PER_ENTRY, Field("n"))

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
    def from_block(cls, block: Block, context: Context) -> "EntrySample":
        rows, spec, held = block._rows, context._spec, context._parts.get(cls.name)
        # Priorities up to the threshold of the sample so far cannot stay.
        size, floor = spec.options.entry_size, held.threshold if held else 0.0
        step = max(8, _TILE_NUMBERS * len(rows) // (rows.values.size or 1))
        streams = rows.row_ids.streams(spec.options.seed, "entries")
        if spec not in _hashes:
            _hashes[spec] = column_streams(0, "", spec.layout.columns).counters

        def run(first: int, last: int) -> EntrySample:
            pieces, waiting, threshold = [], 0, floor
            for start in range(first, last, step):
                stop = min(start + step, last)
                keys = [stream[start:stop] for stream in streams]
                pieces.append(_above(threshold, rows.slice(start, stop), keys, spec))
                waiting += len(pieces[-1].values)
                if waiting > 2 * size:
                    pieces, waiting = [_joined(pieces, size)], size
                    threshold = pieces[0].threshold
            return _joined(pieces, size)

        workers = useful_workers(context.workers, rows.values.size)
        return _joined(run_all(run, spans(len(rows), workers)), size)

    def invariants(self, context: Context) -> dict[str, Any]:
        order = np.argsort(self.priorities)
        return (
            self._saved() | {name: getattr(self, name)[order] for name in _PER_ENTRY} | {"rows": 0}
        )

    def merge(self, other: Self, context: MergeContext) -> "EntrySample":  # type: ignore[override]
        return _joined([self, other], context._spec.options.entry_size)

    def decay(self, factor: float, context: Context) -> Self:
        root = float(np.sqrt(factor))
        scaled = {
            name: getattr(self, name) * root for name in ("threshold", "values", "priorities")
        }
        return replace(self, **scaled)

    def reorder(self, order: Array) -> Self:
        return replace(self, columns=np.argsort(order)[self.columns])

    def _check(self, spec: SketchSpec, n_rows: int) -> None:
        if not (
            type(self.count) is int
            and self.count == n_rows
            and isinstance(self.threshold, int | float)
            and len(self.values) <= spec.options.entry_size
            and np.all((self.rows >= 0) & (self.rows < n_rows))
            and np.all((self.columns >= 0) & (self.columns < spec.width))
        ):
            raise ValueError("its entries lie outside the matrix, or are too many")


def _above(threshold: float, rows: Rows, streams: list[Array], spec: SketchSpec) -> EntrySample:
    if isinstance(rows.values, Sparse):
        return _stored_above(threshold, rows.values, rows.sqrt_weights, streams, spec)
    values = rows.values.to_array()
    if (sqrt_weights := rows.sqrt_weights) is not None:
        values *= sqrt_weights[:, None]
    keys = np.empty(values.shape)
    priorities.entry_priorities(values, *streams, _hashes[spec], keys)
    found = np.flatnonzero(keys > threshold)
    places = np.divmod(found, spec.width)
    return EntrySample(len(rows), threshold, *places, values.ravel()[found], keys.ravel()[found])


def _stored_above(
    threshold: float,
    block: Sparse,
    sqrt_weights: Array | None,
    streams: list[Array],
    spec: SketchSpec,
) -> EntrySample:
    rows, columns = block.entry_rows(), block.csr.indices.astype(np.int64)
    values, draws = (
        block.csr.data * (1.0 if sqrt_weights is None else sqrt_weights[rows]),
        np.empty(block.size),
    )
    priorities.listed_uniforms(rows, _hashes[spec][columns], *streams, draws)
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
