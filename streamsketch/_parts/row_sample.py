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

from streamsketch._columns.dense import Dense
from streamsketch._columns.others import stacked, taken
from streamsketch._columns.rows import Rows
from streamsketch._columns.sparse import Block, Sparse
from streamsketch._kernels import priorities
from streamsketch._operators.addresses import Addresses
from streamsketch._parts.design import Design
from streamsketch._parts.moments import Moments
from streamsketch._parts.part import Joint, Part
from streamsketch._parts.whitener import Whitener, exact_scores
from streamsketch._threads import run_all, spans, useful_workers, worker_count
from streamsketch._types import Array

_TILE_NUMBERS = 2**17
_PER_ROW = ("weights", "scores", "draws", "probabilities")


@dataclass(frozen=True, eq=False)
class RowSample(Part):
    AXES: ClassVar = {"values": "nd", "addresses": "n"} | dict.fromkeys(_PER_ROW, "n")

    values: Array
    addresses: Addresses
    weights: Array
    scores: Array
    draws: Array
    probabilities: Array
    others: pa.Table | None = None
    # For leverage scores. It is not saved, since the other parts give a new one.
    whitener: Whitener | None = None

    @classmethod
    def of(cls, rows: Rows, scores: Array, design: Design, held: Self | None = None) -> "RowSample":
        """The sample of `held`'s rows and `rows`. Only the rows that stay are copied."""
        draws = np.empty(len(rows))
        priorities.uniforms(*rows.named.streams(design.options.seed, "sample"), draws)
        every = scores, draws, np.ones(len(rows))
        if held is not None:
            before = held.scores, held.draws, held.probabilities
            every = tuple(map(np.concatenate, zip(before, every, strict=True)))  # type: ignore[assignment]
        kept, probabilities = _thinned(*every, design.options.sample_size)
        n_held = len(every[0]) - len(rows)
        old, new = kept[kept < n_held], kept[kept >= n_held] - n_held
        added = cls(
            rows.values.take(new),
            rows.named[new],
            rows.all_weights()[new],
            scores[new],
            draws[new],
            probabilities[len(old) :],
            taken(rows.others, new),
        )
        if held is None:
            return added
        return replace(held.at(old)._joined(added), probabilities=probabilities)

    @classmethod
    def of_all(cls, rows: Rows, moments: Moments, design: Design) -> "RowSample":
        """The sample of short data, given its moments."""
        if design.options.sample_by != "leverage":
            return cls.of(rows, _fixed_scores(rows, design, worker_count()), design)
        scores = exact_scores(rows.values.to_array(), rows.all_weights(), moments)
        return cls.of(rows, scores, design)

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
            addresses=Addresses.stack([self.addresses, other.addresses]),
            others=stacked([self.others, other.others], [len(self.draws), len(other.draws)]),
        )

    def rescored(self, whitener: Whitener, workers: int) -> Self:
        scores = whitener.scores(Dense.of(self.values), self.weights, workers)
        return replace(self, scores=scores, whitener=whitener)

    def merged(self, other: Self, joint: Joint) -> "RowSample":  # type: ignore[override]
        both, options = self._joined(other), joint.design.options
        if options.sample_by == "leverage":
            both = both.rescored(Whitener.of(joint.parts, joint.design), joint.workers)
        kept, chances = _thinned(both.scores, both.draws, both.probabilities, options.sample_size)
        return replace(both.at(kept), probabilities=chances)

    def decayed(self, factor: float) -> Self:
        # Leverage does not change when all weights do. Without a whitener it is scored again.
        if self.whitener is not None:
            whitener = self.whitener.decayed(factor)
            return replace(self, weights=self.weights * factor, whitener=whitener)
        return replace(self, weights=self.weights * factor, scores=self.scores * factor)

    def saved(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self.AXES}
        return values if self.others is None else values | {"others": self.others}

    def check(self, design: Design, n_rows: int) -> None:
        count, chances = len(self.draws), np.concatenate([self.draws, self.probabilities])
        if not (
            count <= min(n_rows, design.options.sample_size)
            and np.all((chances > 0) & (chances <= 1))
            and np.all((self.weights >= 0) & (self.scores >= 0))
            and self.whitener is None
        ):
            raise ValueError("its sample has impossible weights or too many rows")

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.addresses.table.nbytes


def sampled(
    held: RowSample | None, rows: Rows, parts: dict[str, Any], design: Design, workers: int
) -> RowSample:
    """`held` with `rows` added, given the other `parts`, which count those rows already."""
    if design.options.sample_by != "leverage":
        return RowSample.of(rows, _fixed_scores(rows, design, workers), design, held)
    whitener, weights = held.whitener if held else None, rows.all_weights()
    if whitener is not None and not whitener.is_outgrown(parts["moments"].weight):
        scores = whitener.scores(rows.values, weights, workers)
        # Many rows in a new direction would all score 1, and push out the rest for good.
        if (whitener := whitener.after(scores)).room > 0:
            return replace(RowSample.of(rows, scores, design, held), whitener=whitener)
    whitener = Whitener.of(parts, design)
    held = held.rescored(whitener, workers) if held else None
    scores = whitener.scores(rows.values, weights, workers)
    return replace(RowSample.of(rows, scores, design, held), whitener=whitener)


def _thinned(scores: Array, draws: Array, chances: Array, size: int) -> tuple[Array, Array]:
    """The positions of the rows that stay, in order, and their new probabilities."""
    keys = scores / draws
    threshold = np.partition(keys, -size - 1)[-size - 1] if len(keys) > size else 0.0
    kept = np.flatnonzero(keys > threshold)
    return kept, np.minimum(chances[kept], scores[kept] / np.maximum(scores[kept], threshold))


def _fixed_scores(rows: Rows, design: Design, workers: int) -> Array:
    if design.options.sample_by == "uniform":
        return rows.all_weights()
    return rows.all_weights() * _squared_norms(rows.values, workers)


def _squared_norms(values: Block, workers: int) -> Array:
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


def _pruned(addresses: Addresses) -> Addresses:
    """Without the sources that no row has any longer."""
    used, numbers = np.unique(addresses.table[:, 0], return_inverse=True)
    table = np.column_stack([numbers, addresses.table[:, 1:]])
    return Addresses(tuple(addresses.names[number] for number in used), table)
