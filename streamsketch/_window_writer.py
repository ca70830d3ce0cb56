"""One all-or-nothing addition of batches to a window."""

from typing import Any

import numpy as np

from streamsketch._columns.batches import Batch
from streamsketch._errors import collected_warnings, warn
from streamsketch._operators.addresses import Addresses
from streamsketch._times import row_times
from streamsketch._types import Array
from streamsketch._window_state import WindowState
from streamsketch._writer import Writer, claim


class WindowWriter:
    """As `Writer`, on a fork of `published`."""

    def __init__(self, published: WindowState, workers: int) -> None:
        self.state, self.workers = published.fork(), workers
        self._had_late, self._had_dropped = published.n_late > 0, published.n_dropped > 0
        self._writers: dict[int, Writer] = {}

    def add(
        self, batch: Batch, source: str, offset: int | None, *, first_row: int = 0, time: Any
    ) -> None:
        if not len(batch):
            return
        times = row_times(batch, time, first_row)
        offset, fresh = claim(self.state, source, offset, len(batch))
        for start, stop in fresh:
            at, count = start - offset, stop - start
            addresses = Addresses.run(source, start, count)
            self._route(batch.slice(at, count), addresses, times[at : at + count], time)

    def add_at(self, batch: Batch, addresses: Addresses, *, time: Any) -> None:
        """Add rows that the caller knows to be new, and enters in the ledger."""
        if len(batch):
            self._route(batch, addresses, row_times(batch, time), time)

    def _route(self, batch: Batch, addresses: Addresses, times: Array, time: Any) -> None:
        state = self.state
        if state.design is None:
            state.design = Writer(state.blank(), self.workers).learn_columns(batch, time=time)
        steps = state.step_of(times)
        # A row is late if its step had gone when it came, however the rows were cut into batches.
        latest = np.maximum.accumulate(steps) - round(state.span / state.step)
        gone = latest if state.time is None else np.maximum(latest, state.first_step - 1)
        state.n_late += int(np.count_nonzero(steps <= gone))
        state.advance(float(times.max()))
        order = np.argsort(steps, kind="stable")
        order = order[steps[order] >= state.first_step]
        for rows in np.split(order, np.flatnonzero(np.diff(steps[order])) + 1):
            if len(rows):
                is_run = rows[-1] - rows[0] == len(rows) - 1
                part = batch.slice(int(rows[0]), len(rows)) if is_run else batch.take(rows)
                self._writer(int(steps[rows[0]])).add_at(part, addresses[rows])

    def _writer(self, index: int) -> Writer:
        if index not in self._writers:
            held = self.state.steps.get(index) or self.state.blank()
            self._writers = {i: w for i, w in self._writers.items() if i in self.state.steps}
            self._writers[index] = Writer(held, self.workers)
            self.state.steps[index] = self._writers[index].state
        return self._writers[index]

    def finish(self) -> WindowState:
        with collected_warnings() as messages:
            for writer in self._writers.values():
                writer.finish()
        if messages and not self._had_dropped:
            warn(messages[0])
        if self.state.n_late and not self._had_late:
            warn(
                f"Left out {self.state.n_late:,} late row{'s' * (self.state.n_late > 1)}, from "
                "before the start of the window. n_late counts these and any later ones."
            )
        return self.state


def writer_for(held: Any, workers: int) -> Writer | WindowWriter:
    return (WindowWriter if isinstance(held, WindowState) else Writer)(held, workers)
