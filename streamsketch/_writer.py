"""One all-or-nothing addition of batches to a state."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from streamsketch._columns.batches import Batch
from streamsketch._columns.dense import Dense
from streamsketch._columns.gaps import cleaned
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


class Writer:
    """Works on a fork of `published`. If anything raises, the fork is simply let go."""

    def __init__(self, published: State, workers: int) -> None:
        self.state = published.fork()
        self.workers = workers
        self._had_dropped = published.n_dropped > 0

    def learn_columns(self, batch: Batch, where: str = "") -> Design:
        state = self.state
        if state.design is None:
            layout = infer_layout(batch, state.options, where)
            plan = Plan.resolve(state.options, layout.width)
            state.design = Design(state.options, layout, plan)
        return state.design

    def add(
        self, batch: Batch, source: str, offset: int | None, where: str = "", first_row: int = 0
    ) -> None:
        """Add rows `offset`, `offset + 1`, ... of `source`. The rest is for messages."""
        # An empty batch may lack the types and vector lengths that later ones will have.
        if not (count := len(batch)):
            return
        design = self.learn_columns(batch, where)
        # Reading may convert, so a huge batch is read a block at a time.
        for start, stop in self._blocks(0, count):
            block = batch if stop - start == count else batch.slice(start, stop - start)
            values = design.matcher.read(block, where, first_row + start, self.workers)
            at = None if offset is None else offset + start
            others = others_of(block, design.layout) if design.options.sample_size else None
            self.add_values(values, source, at, where, first_row + start, others)

    def _blocks(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Spans to add one after another. Each is cut once the one before has been added."""
        while start < stop:
            size = self.state.next_block(stop - start)
            yield start, start + size
            start += size

    def add_values(
        self,
        values: Dense,
        source: str,
        offset: int | None,
        where: str = "",
        first_row: int = 0,
        others: pa.Table | None = None,
    ) -> None:
        state, count = self.state, values.shape[0]
        offset = state.ledger.end(source) if offset is None else offset
        if offset + count > MAX_OFFSET:
            raise SketchError(f"Offsets must stay below 2**63, and these reach {offset + count}.")
        fresh = state.ledger.absent(source, offset, offset + count)
        state.n_replayed += count - sum(stop - start for start, stop in fresh)
        state.ledger.add(source, offset, offset + count)
        for start, stop in fresh:
            for first, last in self._blocks(start, stop):
                at, size = first - offset, last - first
                named = (
                    Addresses.run(source, offset + at, size)
                    if state.fixed.needs_addresses
                    else None
                )
                beside = None if others is None else others.slice(at, size)
                rows = Rows(values.slice(at, at + size), named, others=beside)
                self.add_rows(rows, where, first_row + at)

    def add_rows(self, rows: Rows, where: str, first_row: int) -> None:
        """Add one block whose addresses the ledger already counts."""
        state, design = self.state, self.state.fixed
        if state.folds_at_once(len(rows)) and not rows.values.has_gaps:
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
        clean, gaps = cleaned(rows, state.options.missing, design.layout.columns, where, first_row)
        state.n_dropped += len(rows) - len(clean)
        state.count_gaps(gaps)
        state.put(clean, self.workers)

    def finish(self) -> State:
        state = self.state
        if state.n_dropped and not self._had_dropped:
            assert state.missing_counts is not None
            worst = np.argsort(-state.missing_counts, kind="stable")
            names = [state.fixed.layout.columns[i] for i in worst if state.missing_counts[i]]
            warn(
                f"Dropped {state.n_dropped:,} row{'s' * (state.n_dropped > 1)} with null, NaN or "
                f"infinite values in {listing(names, 10)}. n_dropped counts these and any later "
                'ones. To keep them, pass missing="zero" or exclude those columns.'
            )
        return state
