"""Everything that a sketch holds.

A state that a `Sketch` has published is never changed again. Work happens on a `fork`, which
shares the arrays, and replaces the published state only once it has succeeded. So a refused batch
or an interrupt changes nothing, and a snapshot costs no copy.
"""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from streamsketch._columns.rows import Rows
from streamsketch._config import Options
from streamsketch._errors import MergeError
from streamsketch._ledger import Ledger
from streamsketch._parts.compatibility import check_options, column_order
from streamsketch._parts.design import Design
from streamsketch._parts.fills import (
    NO_FILLS,
    Fills,
    common,
    filled_block,
    imputed,
    refilled,
    with_means,
)
from streamsketch._parts.fold import fold
from streamsketch._parts.pace import Pace
from streamsketch._parts.summary import Summary
from streamsketch._threads import serial_blas, worker_count
from streamsketch._types import Array

_MOST_STAGED_PIECES = 64
_LAG = 8.0
# Older rows count for nothing in any case, and a factor of zero would be divided by.
_MOST_HALF_LIVES = 500.0


@dataclass(eq=False)
class State:
    options: Options
    ledger: Ledger = field(default_factory=Ledger)
    # None until the first row arrives.
    design: Design | None = None
    summary: Summary | None = None
    # Clean rows that follow the summary's: a block in the making, or all of short data.
    stage: tuple[Rows, ...] = ()
    # Under missing="mean": what fills the summary's gaps. Staged rows still hold NaN for theirs.
    fills: Fills = NO_FILLS
    n_dropped: int = 0
    n_replayed: int = 0
    missing_counts: Array | None = None
    # Whether nothing else refers to the embedding, the one array too large to copy for each block.
    owns_embedding: bool = False
    # With a half-life: the latest time seen, and the time at which a row's stored weight is 1.
    # The second lags a little, so that not every batch has to rescale the whole state.
    time: float | None = None
    weight_time: float | None = None

    def fork(self) -> "State":
        fork = copy.copy(self)
        fork.ledger, fork.owns_embedding = self.ledger.copy(), False
        return fork

    @property
    def fixed(self) -> Design:
        assert self.design is not None
        return self.design

    @property
    def inner(self) -> Design:
        """The design of the summary, which has a column more for each of the fills."""
        return self.fixed.widened(len(self.fills))

    @property
    def n_staged(self) -> int:
        return sum(map(len, self.stage))

    @property
    def n_folded(self) -> int:
        return self.summary.moments.count if self.summary else 0

    @property
    def n_rows(self) -> int:
        return self.n_staged + self.n_folded

    @property
    def is_short(self) -> bool:
        """Whether the rows are few enough to be held as they are."""
        return self.summary is None and (
            not self.stage or self.n_staged < self.fixed.plan.short_rows
        )

    @property
    def nbytes(self) -> int:
        staged = sum(rows.values.nbytes for rows in self.stage)
        staged += sum(rows.others.nbytes for rows in self.stage if rows.others is not None)
        return staged + sum(
            p.nbytes for p in (self.summary.parts().values() if self.summary else ())
        )

    @property
    def pace(self) -> Pace:
        return Pace(self.fixed, self.stage, self.n_staged, self.n_folded)

    def fold(self, rows: Rows, workers: int) -> None:
        held, fills = self.summary, self.fills
        with serial_blas():
            if self.options.missing == "mean":
                held, fills, rows = filled_block(held, fills, rows, self.fixed)
            design = self.fixed.widened(len(fills))
            self.summary = fold(held, rows, design, workers, in_place=self.owns_embedding)
        self.fills, self.owns_embedding = fills, True

    def put(self, rows: Rows, workers: int) -> None:
        """Stage clean rows that nobody else will write to."""
        if len(rows):
            self.stage += (rows,)
        if self.n_staged >= self.pace.stage_rows:
            self.flush(workers)
        elif len(self.stage) > _MOST_STAGED_PIECES:
            self.stage = (Rows.stack(self.stage),)

    def flush(self, workers: int) -> None:
        if self.stage:
            self.fold(Rows.stack(self.stage), workers)
            self.stage = ()

    def settled(self) -> "State":
        """The same rows, either all in the summary or, for short data, all staged."""
        unfinished = self.stage and not self.is_short
        if not unfinished and self.weight_time == self.time:
            return self
        state = self.fork()
        if unfinished:
            state.flush(worker_count())
        if state.time is not None:
            state.advance(state.time)
        return state

    def imputed(self) -> "State":
        """A settled state's rows with their final means in any gaps: for answers, not updates."""
        if self.options.missing != "mean" or self.missing_counts is None:
            return self
        if self.summary is None:
            return replace(self, stage=(with_means(Rows.stack(self.stage)),))
        return replace(self, summary=imputed(self.summary, self.fills, self.fixed), fills=NO_FILLS)

    def advance(self, time: float, lag: float = 0.0) -> None:
        """Move on to `time`, if later. The stored weights may stay `lag` half-lives behind."""
        assert self.options.half_life is not None
        self.time = time if self.time is None else max(self.time, time)
        if self.weight_time is None:
            self.weight_time = self.time
        elif (half_lives := (self.time - self.weight_time) / self.options.half_life) > lag:
            self.decay(2.0 ** -min(half_lives, _MOST_HALF_LIVES))
            self.weight_time = self.time

    def weights_at(self, times: Array) -> Array:
        """The weights to store for rows of these times."""
        self.advance(float(times.max()), _LAG)
        assert self.weight_time is not None and self.options.half_life is not None
        return np.exp2((times - self.weight_time) / self.options.half_life)

    def count_gaps(self, counts: Array | None) -> None:
        if counts is not None:
            held = self.missing_counts
            self.missing_counts = counts if held is None else held + counts

    def decay(self, factor: float) -> None:
        if self.summary is not None:
            self.summary = self.summary.decayed(factor, self.inner)
        self.stage = tuple(replace(r, weights=r.all_weights() * factor) for r in self.stage)

    def absorb(self, other: "State") -> None:
        """Add `other`'s rows after these."""
        check_options(self.options, other.options, (self.design, other.design))
        order = None
        if self.design is not None and other.design is not None:
            order = column_order(self.design, other.design)
        self.ledger.absorb(other.ledger)
        self.n_dropped += other.n_dropped
        self.n_replayed += other.n_replayed
        if other.time is not None:
            self.advance(other.time)
            other = other.fork()
            other.advance(self.time or 0.0)
        if other.design is None:
            return
        if self.design is None:
            self.design = replace(other.design, options=self.options)
        elif not other.is_short:
            self._share_basis(other.design.basis, order)
        summary, stage, counts, fills = (
            other.summary,
            other.stage,
            other.missing_counts,
            other.fills,
        )
        if order is not None:
            wider = np.append(order, len(order) + np.arange(len(fills)))
            summary = None if summary is None else summary.reordered(wider)
            stage, fills = tuple(rows.reordered(order) for rows in stage), fills.reordered(order)
            counts = None if counts is None else counts[order]
        self.count_gaps(counts)
        workers = worker_count()
        if summary is not None:
            self.flush(workers)
            self._join(summary, fills, workers)
        for rows in stage:
            self.put(rows, workers)

    def _join(self, summary: Summary, fills: Fills, workers: int) -> None:
        held, self.owns_embedding = self.summary, self.summary is not None
        if held is None:
            self.summary, self.fills = summary, fills
            return
        if len(fills) or len(self.fills):
            shared = common((held, self.fills), (summary, fills))
            held = refilled(held, self.fills, shared, self.fixed)
            summary, self.fills = refilled(summary, fills, shared, self.fixed), shared
        with serial_blas():
            self.summary = held.merged(summary, self.inner, workers)

    def _share_basis(self, basis: Array | None, order: Array | None) -> None:
        """Rows can only be joined under one Ω. Those of short data have not met any yet."""
        ours = self.fixed.basis
        basis = basis if basis is None or order is None else basis[order]
        if ours is basis or (
            ours is not None and basis is not None and np.array_equal(ours, basis)
        ):
            return
        if not self.is_short:
            raise MergeError(
                "The sketches differ in Ω, which passes above 1 fits to the data that it reads. "
                "Give one ingest all the data, or build both with adaptive=True or passes=1."
            )
        self.design = replace(self.fixed, basis=basis)
