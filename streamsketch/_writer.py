"""One all-or-nothing addition of batches to a state."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch._columns.batches import Batch
from streamsketch._columns.dense import Dense
from streamsketch._columns.gaps import cleaned, flagged_rows
from streamsketch._columns.others import others_of
from streamsketch._columns.rows import Rows
from streamsketch._columns.selection import infer_layout
from streamsketch._config import Plan
from streamsketch._errors import SketchError, listing, warn
from streamsketch._ledger import MAX_OFFSET
from streamsketch._operators.addresses import Addresses
from streamsketch._parts.design import Design
from streamsketch._parts.reads import Unclean
from streamsketch._state import State
from streamsketch._times import row_times
from streamsketch._types import Array, Span
from streamsketch._window_state import Held

# How the warning of dropped rows begins. A report gives their count in its place.
DROPPED = "Dropped"


def claim(state: Held, source: str, offset: int | None, count: int) -> tuple[int, list[Span]]:
    """Enter `count` rows in the ledger. Gives their first offset, and those that are new."""
    offset = state.ledger.end(source) if offset is None else offset
    if offset + count > MAX_OFFSET:
        raise SketchError(f"Offsets must stay below 2**63, and these reach {offset + count}.")
    fresh = state.ledger.absent(source, offset, offset + count)
    state.n_replayed += count - sum(stop - start for start, stop in fresh)
    state.ledger.add(source, offset, offset + count)
    return offset, fresh


class Writer:
    """Works on a fork of `published`. If anything raises, the fork is simply let go."""

    def __init__(self, published: State, workers: int) -> None:
        self.state = published.fork()
        self.workers = workers
        self._had_dropped = published.n_dropped > 0
        self._lacked_weights = False

    def learn_columns(self, batch: Batch, where: str = "", time: Any = None) -> Design:
        state = self.state
        if state.design is None:
            options = state.options
            if isinstance(time, str) and options.columns is None:
                options = replace(options, exclude=(*options.exclude, time))
            layout = infer_layout(batch, options, where, sized=True)
            state.design = Design(state.options, layout, Plan.resolve(options, layout.width))
        return state.design

    def add(
        self,
        batch: Batch,
        source: str,
        offset: int | None,
        where: str = "",
        first_row: int = 0,
        *,
        time: Any = None,
    ) -> None:
        """Add rows `offset`, `offset + 1`, ... of `source`. The next two are for messages."""
        # An empty batch may lack the types and vector lengths that later ones will have.
        if not len(batch):
            return
        times = self._times(batch, where, first_row, time)
        offset, fresh = claim(self.state, source, offset, len(batch))
        for start, stop in fresh:
            for first, last in self._blocks(start - offset, stop - offset):
                rows = self._read(batch, first, last, times, where, first_row)
                self.add_rows(self._named(rows, source, offset + first), where, first_row + first)

    def add_at(self, batch: Batch, addresses: Addresses, *, time: Any = None) -> None:
        """Add rows that the caller knows to be new, and enters in the ledger."""
        if not len(batch):
            return
        times = self._times(batch, "", 0, time)
        for first, last in self._blocks(0, len(batch)):
            rows = self._read(batch, first, last, times, "", 0)
            if self.state.fixed.needs_addresses:
                rows = replace(rows, addresses=addresses[first:last])
            self.add_rows(rows, "", first)

    def add_values(self, values: Dense, source: str) -> None:
        """Add rows, already in the sketch's columns, after the last of `source`."""
        offset, _ = claim(self.state, source, None, values.shape[0])
        for first, last in self._blocks(0, values.shape[0]):
            rows = Rows(values.slice(first, last), None)
            self.add_rows(self._named(rows, source, offset + first), "", first)

    def _times(self, batch: Batch, where: str, first_row: int, time: Any) -> Array | None:
        """Learn the columns, and find each row's time if the sketch has a half-life."""
        if (time is None) != (self.state.options.half_life is None):
            raise SketchError(
                "A sketch with a half_life needs the time of its rows: call update with time=..."
                if time is None
                else "time has no use without a half_life. Pass one to Sketch, or use a Window."
            )
        times = None if time is None else row_times(batch, time, first_row)
        self.learn_columns(batch, where, time)
        return times

    def _blocks(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Spans to add one after another. Each is cut once the one before has been added."""
        while start < stop:
            size = self.state.pace.next_block(stop - start)
            yield start, start + size
            start += size

    def _read(
        self, batch: Batch, start: int, stop: int, times: Array | None, where: str, first_row: int
    ) -> Rows:
        """Reading may convert, so a huge batch is read a block at a time."""
        design = self.state.fixed
        block = batch if stop - start == len(batch) else batch.slice(start, stop - start)
        values = design.matcher.read(block, where, first_row + start, self.workers)
        weights = design.weights.read(block, where, first_row + start)
        if times is not None:
            ages = self.state.weights_at(times[start:stop])
            weights = ages if weights is None else weights * ages
        others = others_of(block, design.layout) if design.options.sample_size else None
        return Rows(values, None, weights, others)

    def _named(self, rows: Rows, source: str, offset: int) -> Rows:
        if not self.state.fixed.needs_addresses:
            return rows
        return replace(rows, addresses=Addresses.run(source, offset, len(rows)))

    def add_rows(self, rows: Rows, where: str, first_row: int) -> None:
        """Add one block whose addresses the ledger already counts."""
        state, design = self.state, self.state.fixed
        unweighed = rows.weights is not None and bool(np.isnan(rows.weights).any())
        self._lacked_weights |= unweighed
        if state.pace.folds_at_once(rows) and not (unweighed or self._shows_gaps(rows)):
            before = state.summary, state.stage
            # Only these care about order; for the rest, staged rows can wait for more.
            if state.options.keep_q or state.options.entry_size:
                state.flush(self.workers)
            try:
                state.fold(rows, self.workers)
                return
            except Unclean:
                if before[0] is None:  # After dropping rows, the data may yet be short.
                    state.summary, state.stage = before
        clean, gaps = cleaned(
            rows, state.options.missing, design.layout.columns, where, first_row, self.workers
        )
        state.n_dropped += len(rows) - len(clean)
        state.count_gaps(gaps)
        state.put(clean, self.workers)

    def _shows_gaps(self, rows: Rows) -> bool:
        """Folding finds gaps by itself, but under "mean" it would fill them uncounted."""
        fills = self.state.options.missing == "mean"
        return rows.values.has_gaps or (fills and len(flagged_rows(rows.values)) > 0)

    def finish(self) -> State:
        state = self.state
        if state.n_dropped and not self._had_dropped:
            layout, counts = state.fixed.layout, state.missing_counts
            names = [layout.weight] if self._lacked_weights else []
            if counts is not None and state.options.missing == "drop":
                worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
                names += [layout.columns[index] for index in worst]
            warn(
                f"{DROPPED} {state.n_dropped:,} row{'s' * (state.n_dropped > 1)} with null, NaN or "
                f"infinite values in {listing(names, 10)}. n_dropped counts these and any later "
                'ones. To keep them, pass missing="zero" or missing="mean", or exclude those '
                "columns."
            )
        return state
