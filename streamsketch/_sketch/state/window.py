"""Everything that a window holds: a state for each step of time."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from streamsketch._base.config import Options, checked_time_unit, duration
from streamsketch._base.errors import MergeError, SketchError
from streamsketch._base.types import Array
from streamsketch._sketch.state.base import Positions
from streamsketch._sketch.state.keyed import KeyedState
from streamsketch._sketch.state.state import State

MOST_STEPS = 100_000


@dataclass(eq=False, kw_only=True)
class WindowState(KeyedState):
    """Key i holds the times from i·step up to (i + 1)·step."""

    span: float
    step: float

    @classmethod
    def checked(cls, span: Any, step: Any, options: Options) -> "WindowState":
        options = replace(options, time_unit=checked_time_unit(options.time_unit, span, step))
        span, step = duration("span", span), duration("step", step)
        if not (0.5 < span / step <= MOST_STEPS and math.isclose(round(span / step), span / step)):
            raise SketchError(
                f"span must be a whole number of steps, from 1 to {MOST_STEPS:,}, and {span:g} "
                f"seconds is {span / step:g} steps of {step:g}."
            )
        if options.half_life is not None:
            raise SketchError("A window does not go with half_life. Use one or the other.")
        return cls(options, span=span, step=step)

    @property
    def is_timed(self) -> bool:
        return True

    @property
    def length(self) -> float:
        return self.span

    def settings(self) -> dict[str, Any]:
        return {"span": self.span, "step": self.step}

    def emptied(self) -> Self:
        empty = super().emptied()
        empty.time = self.time  # Rows that are late here are late on a worker too.
        return empty

    def step_of(self, times: Any) -> Any:
        # Without the nudge, 0.3 / 0.1 would fall into step 2.
        return np.floor(np.divide(times, self.step) * (1 + 4e-16 * np.sign(times)))

    @property
    def first_step(self) -> int:
        assert self.time is not None
        return int(self.step_of(self.time)) - round(self.span / self.step) + 1

    def advance(self, time: float) -> None:
        """Move the end on to `time`, if that is later, and let the steps go that fall out."""
        self.time = time if self.time is None else max(self.time, time)
        first = self.first_step
        self.states = {index: state for index, state in self.states.items() if index >= first}

    def route(self, rows: range, times: Array | None) -> list[tuple[State, Positions]]:
        assert times is not None
        steps = self.step_of(times := times[rows.start : rows.stop])
        # A row is late if its step had gone when it came, however the rows were cut into batches.
        latest = np.maximum.accumulate(steps) - round(self.span / self.step)
        gone = latest if self.time is None else np.maximum(latest, self.first_step - 1)
        self.n_late += int(np.count_nonzero(steps <= gone))
        self.advance(float(times.max()))
        order = np.argsort(steps, kind="stable")
        order = order[steps[order] >= self.first_step]
        groups = filter(len, np.split(order, np.flatnonzero(np.diff(steps[order])) + 1))
        return [(self.writable(int(steps[group[0]])), rows.start + group) for group in groups]

    def _keys_to_merge(self, other: Self) -> list[int]:
        if self.settings() != other.settings():
            raise MergeError(
                f"The windows differ in span or step ({self.span:g} and {self.step:g} seconds, "
                f"against {other.span:g} and {other.step:g}). Build both with the same."
            )
        keys = super()._keys_to_merge(other)
        if other.time is not None:
            self.advance(other.time)
        return [index for index in keys if index >= self.first_step]
