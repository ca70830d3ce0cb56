"""`half_life`: weights that halve as the latest time moves on."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamsketch._base.types import Array
from streamsketch._sketch.state.base import BaseState

# Stored weights may lag this many half-lives, so that not every batch rescales the whole state.
_LAG = 8.0
# Older rows count for nothing in any case, and a factor of zero would be divided by.
_MOST_HALF_LIVES = 500.0


@dataclass(eq=False)
class AgeingState(BaseState):
    # With a half-life: the time at which a row's stored weight is 1.
    weight_time: float | None = None

    def decay(self, factor: float) -> None:
        """Multiply every stored weight by `factor`."""
        raise NotImplementedError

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

    def level_with(self, other: Self) -> Self:
        """Bring two states to the later time: this one in place, and `other` as returned."""
        if other.time is not None:
            self.advance(other.time)
            other = other.fork()
            other.advance(self.time or 0.0)
        return other
