"""The row sample: the rows of highest priority, which is a score over a uniform number.

Each thinning takes the highest priority left out as its threshold, and lowers a kept row's
probability to score / threshold where that is less. While a row stays, the thresholds depend on
the other rows' numbers alone, and it stays just if its own number is below its probability. So
1 / probability is an unbiased weight, even where scores change from one thinning to the next.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa

from streamsketch._base.threads import run_all, spans, useful_workers
from streamsketch._base.types import Array
from streamsketch._columns.passthrough import stacked, taken
from streamsketch._columns.rows import Rows
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.kernels import priorities
from streamsketch._linalg.operators.streams import RowIds
from streamsketch._linalg.sparse import Sparse
from streamsketch.parts._block import Block, Context, MergeContext
from streamsketch.parts._part import Field, Part, register
from streamsketch.parts._spec import SketchSpec
from streamsketch.parts._whitener import Whitener, exact_scores

_TILE_NUMBERS = 2**17
_PER_ROW = ("weights", "scores", "draws", "probabilities")


@register
@dataclass(frozen=True, eq=False)
class RowSample(Part):
    name = "sample"
    fields: ClassVar = {"values": Field("nd")} | dict.fromkeys(("addresses", *_PER_ROW), Field("n"))

    values: Array
    addresses: RowIds
    weights: Array
    scores: Array
    draws: Array
    probabilities: Array
    others: pa.Table | None = None
    # For leverage scores. It is not saved, since the other parts give a new one.
    whitener: Whitener | None = None

    @classmethod
    def of(
        cls, rows: Rows, scores: Array, spec: SketchSpec, held: Self | None = None
    ) -> "RowSample":
        """The sample of `held`'s rows and `rows`. Only the rows that stay are copied."""
        draws = np.empty(len(rows))
        priorities.uniforms(*rows.row_ids.streams(spec.options.seed, "sample"), draws)
        every = scores, draws, np.ones(len(rows))
        if held is not None:
            before = held.scores, held.draws, held.probabilities
            every = tuple(map(np.concatenate, zip(before, every, strict=True)))  # type: ignore[assignment]
        kept, probabilities = _thinned(*every, spec.options.sample_size)
        n_held = len(every[0]) - len(rows)
        old, new = kept[kept < n_held], kept[kept >= n_held] - n_held
        added = cls(
            rows.values.take(new),
            rows.row_ids[new],
            rows.all_weights()[new],
            scores[new],
            draws[new],
            probabilities[len(old) :],
            taken(rows.passthrough, new),
        )
        if held is None:
            return added
        return replace(held.at(old)._joined(added), probabilities=probabilities)

    @classmethod
    def from_block(cls, block: Block, context: Context) -> "RowSample":
        rows, spec = block._rows, context._spec
        if spec.options.sample_by != "leverage":
            return cls.of(rows, _fixed_scores(rows, spec, context.workers), spec)
        return cls.of(
            rows, exact_scores(block.to_numpy(), block.weights, context._parts["moments"]), spec
        )

    def invariants(self, context: Context) -> dict[str, Any]:
        kept = self.at(np.argsort(self.draws))
        return {name: getattr(kept, name) for name in ("values", *_PER_ROW)}

    def at(self, rows: Array) -> "RowSample":
        numbers: dict[str, Any] = {
            name: getattr(self, name)[rows] for name in ("values", *_PER_ROW)
        }
        addresses = _pruned(self.addresses[rows])
        return replace(self, **numbers, addresses=addresses, others=taken(self.others, rows))

    def _joined(self, other: "RowSample") -> Self:
        numbers: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)])
            for name in ("values", *_PER_ROW)
        }
        return replace(
            self,
            **numbers,
            addresses=RowIds.stack([self.addresses, other.addresses]),
            others=stacked([self.others, other.others], [len(self.draws), len(other.draws)]),
        )

    def rescored(self, whitener: Whitener, workers: int) -> Self:
        scores = whitener.scores(Dense.of(self.values), self.weights, workers)
        return replace(self, scores=scores, whitener=whitener)

    def merge(self, other: Self, context: MergeContext) -> "RowSample":  # type: ignore[override]
        both, options = self._joined(other), context._spec.options
        if options.sample_by == "leverage":
            both = both.rescored(Whitener.of(context._parts, context._spec), context.workers)
        kept, chances = _thinned(both.scores, both.draws, both.probabilities, options.sample_size)
        return replace(both.at(kept), probabilities=chances)

    def decay(self, factor: float, context: Context) -> Self:
        # Leverage does not change when all weights do. Without a whitener it is scored again.
        if self.whitener is not None:
            whitener = self.whitener.decay(factor)
            return replace(self, weights=self.weights * factor, whitener=whitener)
        return replace(self, weights=self.weights * factor, scores=self.scores * factor)

    def _saved(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self.fields}
        return values if self.others is None else values | {"others": self.others}

    def _check(self, spec: SketchSpec, n_rows: int) -> None:
        count, chances = len(self.draws), np.concatenate([self.draws, self.probabilities])
        if not (
            count <= min(n_rows, spec.options.sample_size)
            and np.all((chances > 0) & (chances <= 1))
            and np.all((self.weights >= 0) & (self.scores >= 0))
            and self.whitener is None
        ):
            raise ValueError("its sample has impossible weights or too many rows")

    @property
    def _nbytes(self) -> int:
        return super()._nbytes + self.addresses.table.nbytes


def sampled(
    held: RowSample | None, rows: Rows, parts: dict[str, Any], spec: SketchSpec, workers: int
) -> RowSample:
    """`held` with `rows` added, given the other `parts`, which count those rows already."""
    if spec.options.sample_by != "leverage":
        return RowSample.of(rows, _fixed_scores(rows, spec, workers), spec, held)
    whitener, weights = held.whitener if held else None, rows.all_weights()
    if whitener is not None and not whitener.is_outgrown(parts["moments"].weight):
        scores = whitener.scores(rows.values, weights, workers)
        # Many rows in a new direction would all score 1, and push out the rest for good.
        if (whitener := whitener.after(scores)).room > 0:
            return replace(RowSample.of(rows, scores, spec, held), whitener=whitener)
    whitener = Whitener.of(parts, spec)
    held = held.rescored(whitener, workers) if held else None
    scores = whitener.scores(rows.values, weights, workers)
    return replace(RowSample.of(rows, scores, spec, held), whitener=whitener)


def _thinned(scores: Array, draws: Array, chances: Array, size: int) -> tuple[Array, Array]:
    """The positions of the rows that stay, in order, and their new probabilities."""
    keys = scores / draws
    threshold = np.partition(keys, -size - 1)[-size - 1] if len(keys) > size else 0.0
    kept = np.flatnonzero(keys > threshold)
    return kept, np.minimum(chances[kept], scores[kept] / np.maximum(scores[kept], threshold))


def _fixed_scores(rows: Rows, spec: SketchSpec, workers: int) -> Array:
    if spec.options.sample_by == "uniform":
        return rows.all_weights()
    return rows.all_weights() * _squared_norms(rows.values, workers)


def _squared_norms(values: Dense | Sparse, workers: int) -> Array:
    if isinstance(values, Sparse):
        return np.bincount(values.entry_rows(), values.csr.data**2, values.shape[0])
    count, width = values.shape
    norms, step = np.empty(count), max(16, _TILE_NUMBERS // width)

    def run(first: int, last: int) -> None:
        for start in range(first, last, step):
            tile = values.slice(start, min(start + step, last)).to_array()
            norms[start : start + len(tile)] = np.einsum("ij,ij->i", tile, tile)

    run_all(run, spans(count, useful_workers(workers, count * width)))
    return norms


def _pruned(addresses: RowIds) -> RowIds:
    """Without the sources that no row has any longer."""
    used, numbers = np.unique(addresses.table[:, 0], return_inverse=True)
    table = np.column_stack([numbers, addresses.table[:, 1:]])
    return RowIds(tuple(addresses.names[number] for number in used), table)
