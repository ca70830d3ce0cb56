"""`streamsketch.Window`."""

import os
from typing import Any, Self

from streamsketch._base.config import Options
from streamsketch._base.errors import FormatError, MergeError
from streamsketch._columns.times import one_time, with_unit
from streamsketch._sketch import storage
from streamsketch._sketch.base import BaseSketch
from streamsketch._sketch.sketch import Sketch
from streamsketch._sketch.state.base import BaseState
from streamsketch._sketch.state.window import WindowState


class Window(BaseSketch):
    """The last `span` of a stream by event time, kept as a sketch for each `step`.

    Steps start at multiples of `step`. The window is the step of the latest time seen, and those
    before it that make up `span`. Every method may be called from any thread.

    Parameters
    ----------
    span, step
        Seconds, a `timedelta`, or text such as "15m". `span` is a whole number of steps.
    **options
        Those of `Sketch`, such as `time_unit`.

    Examples
    --------
    >>> import streamsketch as ss
    >>> window = ss.Window("1h", "10m")
    >>> window.update([{"t": 0, "x": 1.0}, {"t": 4000, "x": 2.0}], time="t").sketch()
    <Sketch of 1 rows × 1 columns, rank=20>
    """

    __module__ = "streamsketch"
    _state: WindowState

    def __init__(self, span: Any, step: Any, **options: Any) -> None:
        self._start(WindowState.checked(span, step, Options.checked(**options)))

    def update(
        self,
        data: Any,
        *,
        time: Any,
        time_unit: str | None = None,
        source: str | None = None,
        offset: int | None = None,
    ) -> Self:
        """Add rows as `Sketch.update` does, and return this window.

        `time` is a column's name, one time for all rows, or one for each: numbers or datetimes.
        `time_unit` is the unit of these numbers, if it is not the window's own.
        Rows may come in any order, but those from before the window are left out and counted.
        """
        return self._update(data, *self._address(source, offset), with_unit(time, time_unit))

    def ingest(
        self,
        data: Any,
        *,
        time: Any,
        time_unit: str | None = None,
        workers: int | None = None,
        executor: Any = None,
        progress: bool = False,
    ) -> Self:
        """Add files, or anything else that `Sketch.ingest` takes, and return this window.

        For files, `time` is a column's name or one time for all rows. An `executor` leaves the
        same rows in the window, but each of its tasks counts late rows by the times that it saw.
        """
        return self._ingest(data, with_unit(time, time_unit), workers, executor, progress)

    def advance(self, time: Any, *, time_unit: str | None = None) -> Self:
        """Move the window on to `time`, for a stream that has gone quiet. Returns this window."""
        times = with_unit(one_time(time), time_unit)
        with self._changing() as state:
            state.advance(float(state.clock.read(times)[0]))
        return self

    def sketch(self) -> Sketch:
        """A new sketch of the rows in the window."""
        return Sketch._of(self._state.total())

    def merge(self, other: "Window") -> Self:
        """Add `other`'s rows, move on to the later of the two times, and return this window."""
        if not isinstance(other, Window):
            raise MergeError(f"Only a Window merges into a Window, not {type(other).__name__}.")
        with self._changing() as state:
            state.merge(other._state)
        return self

    @property
    def span(self) -> float:
        """In seconds."""
        return self._state.span

    @property
    def step(self) -> float:
        """In seconds."""
        return self._state.step

    @property
    def n_late(self) -> int:
        """Rows left out because they were already older than the window when they arrived."""
        return self._state.n_late

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a saved window, or merge those in a folder. `streamsketch.load` gives its sketch."""
        return cls._opened(storage.read(path))

    @classmethod
    def _opened(cls, held: BaseState) -> Self:
        if not isinstance(held, WindowState):
            raise FormatError(f"This is {held.noun}, not a window. Open it with streamsketch.load.")
        return cls._of(held)

    def __repr__(self) -> str:
        return f"<Window of {self.n_rows:,} rows, span={self.span:g}, step={self.step:g}>"
