"""Everything that a window holds: a state for each step. Like a `State`, it changes on a fork."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamsketch._config import Options, duration
from streamsketch._errors import MergeError, SketchError
from streamsketch._ledger import Ledger
from streamsketch._parts.design import Design
from streamsketch._state import State

MOST_STEPS = 100_000


@dataclass(eq=False)
class WindowState:
    options: Options
    span: float
    step: float
    # Every row seen, in any step, so that a replay is skipped even after its step has gone.
    ledger: Ledger = field(default_factory=Ledger)
    design: Design | None = None
    # Step i holds the times from i·step up to (i + 1)·step. Their own ledgers are empty.
    steps: dict[int, State] = field(default_factory=dict)
    time: float | None = None
    n_late: int = 0
    n_replayed: int = 0

    @classmethod
    def checked(cls, span: Any, step: Any, options: Options) -> "WindowState":
        span, step = duration("span", span), duration("step", step)
        if not (0.5 < span / step <= MOST_STEPS and math.isclose(round(span / step), span / step)):
            raise SketchError(
                f"span must be a whole number of steps, from 1 to {MOST_STEPS:,}, and {span:g} "
                f"seconds is {span / step:g} steps of {step:g}."
            )
        if options.half_life is not None:
            raise SketchError("A window does not go with half_life. Use one or the other.")
        return cls(options, span, step)

    def fork(self) -> "WindowState":
        fork = copy.copy(self)
        fork.ledger, fork.steps = self.ledger.copy(), dict(self.steps)
        return fork

    @property
    def n_rows(self) -> int:
        return sum(state.n_rows for state in self.steps.values())

    @property
    def n_dropped(self) -> int:
        return sum(state.n_dropped for state in self.steps.values())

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
        self.steps = {index: state for index, state in self.steps.items() if index >= first}

    def blank(self) -> State:
        return State(self.options, design=self.design)

    def settled(self) -> "WindowState":
        return replace(self, steps={index: s.settled() for index, s in self.steps.items()})

    def total(self) -> State:
        """The rows of all steps, oldest first."""
        total = self.blank()
        for index in sorted(self.steps):
            total.absorb(self.steps[index])
        total.ledger, total.n_replayed = self.ledger.copy(), self.n_replayed
        return total

    def absorb(self, other: "WindowState") -> None:
        if (self.span, self.step) != (other.span, other.step):
            raise MergeError(
                f"The windows differ in span or step ({self.span:g} and {self.step:g} seconds, "
                f"against {other.span:g} and {other.step:g}). Build both with the same."
            )
        common = self.blank()
        common.absorb(other.blank())
        self.design = common.design
        self.ledger.absorb(other.ledger)
        self.n_late += other.n_late
        self.n_replayed += other.n_replayed
        if other.time is not None:
            self.advance(other.time)
        for index, theirs in other.steps.items():
            if index >= self.first_step:
                state = self.steps[index].fork() if index in self.steps else self.blank()
                state.absorb(theirs)
                self.steps[index] = state


Held = State | WindowState


def rows_of(held: Held) -> State:
    return held.total() if isinstance(held, WindowState) else held


def joined(first: Held, second: Held) -> Held:
    """A new state of the rows of both, which must be of one kind."""
    if type(first) is not type(second):
        raise MergeError("A window and a plain sketch do not merge. Merge window.sketch() instead.")
    total = first.fork()
    total.absorb(second)  # type: ignore[arg-type]
    return total
