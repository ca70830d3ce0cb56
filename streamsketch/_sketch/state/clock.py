"""Keeping times in the wrong unit away from a window or a half-life.

Units lie a thousand apart and dates within a few decades, so a date's size tells its unit.
"""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from streamsketch._base.config import TICKS_PER_SECOND, Options
from streamsketch._base.errors import DataError, MergeError, warn
from streamsketch._base.types import Array
from streamsketch._columns.times import Times, row_seconds, times_in
from streamsketch._sources.batches import Batch

_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
# The years 1990 and 2050, in seconds. A number between them, in some unit, is taken for a date.
_FIRST_DATE, _LAST_DATE = 6.3e8, 2.53e9
# The year 5138 in seconds, and 1973 in milliseconds.
_BEYOND_SECONDS = 1e11
_DAY = 86400.0
# A plain length that comes to fewer seconds than this was more likely meant as seconds.
_SHORTEST_LIKELY = 10.0


def _are_dates(numbers: Array | float, unit: str) -> Array:
    seconds = np.divide(numbers, TICKS_PER_SECOND[unit])
    return np.asarray((seconds >= _FIRST_DATE) & (seconds < _LAST_DATE))


def apparent_unit(number: float | None) -> str | None:
    """The unit in which `number` is a date of our days, if there is one."""
    return None if number is None else next((u for u in _NAMES if _are_dates(number, u)), None)


def with_voted_unit(options: Options, batches: Iterable[Batch], time: str | None) -> Options:
    """With the unit "s", if there is none and most of these times are dates in seconds.

    A stray time then cannot set the clock of a partition by being its first.
    """
    if time is None or options.time_unit is not None:
        return options
    votes = 0
    for batch in batches:
        with contextlib.suppress(DataError):
            votes += 2 * int(_are_dates(times_in(batch, time).seconds(), "s").sum()) - len(batch)
    return replace(options, time_unit="s") if votes > 0 else options


@dataclass(frozen=True)
class Clock:
    """With no `unit`, lengths were plain numbers, and times count in whatever those do."""

    unit: str | None
    # The span or the half-life.
    length: float
    now: float | None

    @property
    def is_in_finer_unit(self) -> bool:
        """Whether it has been running on milliseconds, or less, that were never converted."""
        return self.unit is None and apparent_unit(self.now) not in (None, "s")

    def read(self, times: Times, n_rows: int = 1, first_row: int | None = None) -> Array:
        """A time for each row, as the state counts them."""
        times = times.or_in(self.unit)
        seconds = row_seconds(times, n_rows, first_row or 0)
        if n_rows:
            self.check_unit(times, first_row)
            self._check_one_unit(seconds, first_row)
            if times.unit is None:
                self._warn_of_odd_length(float(seconds.max()))
        return seconds

    def check_unit(self, times: Times, first_row: int | None) -> None:
        """Refuse numbers that are dates in another unit than the one that they are said to have."""
        unit = times.unit or self.unit
        if unit is None or times.is_typed:
            return
        ticks, per_second = np.atleast_1d(times.ticks), TICKS_PER_SECOND[unit]
        seconds = ticks / per_second
        wrong, advice = np.isfinite(seconds) & (np.abs(seconds) >= _BEYOND_SECONDS), ""
        if not wrong.any():
            for coarser in (u for u in _NAMES if TICKS_PER_SECOND[u] < per_second):
                wrong |= _are_dates(ticks, coarser)
            if not wrong.any() or self._counts_up_to(seconds[wrong].min(), seconds[~wrong]):
                return
            advice = " If they count from another start than 1970, give them as durations."
        row = int(np.argmax(wrong))
        size = abs(float(ticks[row]))
        likely = next((u for u in _NAMES if size < _BEYOND_SECONDS * TICKS_PER_SECOND[u]), "ns")
        raise DataError(
            f"{_subject(first_row, row)} is {ticks[row]:.0f}, which looks like {_NAMES[likely]} "
            f"since 1970, and is being read as {_NAMES[unit]}. If all the times are like it, pass "
            f'time_unit="{likely}".{advice}'
        )

    def _counts_up_to(self, time: float, others: Array) -> bool:
        """A counter passes through the numbers that look like dates, and has neighbours there."""
        known = others if self.now is None else np.append(others, self.now)
        return bool(np.any(np.abs(known - time) <= _DAY))

    def _check_one_unit(self, times: Array, first_row: int | None) -> None:
        """Refuse dates in two units, of which the larger would age all other rows away."""
        known = times if self.now is None else np.append(self.now, times)
        if known.max() < _BEYOND_SECONDS or known.max() < 100 * known.min():
            return
        dates = {unit: found for unit in _NAMES if (found := _are_dates(known, unit)).any()}
        if len(dates) < 2:
            return
        low, high = (known[dates[unit]] for unit in list(dates)[:2])
        is_bridged = np.any((known > low.max()) & (known < high.min()))
        if is_bridged or high.min() - low.max() <= self.length:
            return
        usual = apparent_unit(self.now) or max(dates, key=lambda unit: dates[unit].sum())
        odd = next(unit for unit in dates if unit != usual)
        row = int(np.argmax(_are_dates(times, odd)))
        raise DataError(
            f"{_subject(first_row, row)} comes to {times[row]:.0f}, which looks like "
            f"{_NAMES[odd]} since 1970, but other times look like {_NAMES[usual]}. Give all in "
            "one unit, or state each batch's time_unit from the first row on."
        )

    def _warn_of_odd_length(self, latest: float) -> None:
        if latest < _BEYOND_SECONDS or self.is_in_finer_unit:
            return
        if (unit := apparent_unit(latest)) is None:
            return
        seconds = self.length / TICKS_PER_SECOND[unit]
        is_whole_minutes_if_seconds = self.length % 60 == 0
        if seconds < _SHORTEST_LIKELY or (seconds % 1 and is_whole_minutes_if_seconds):
            warn(
                f"The times look like {_NAMES[unit]} since 1970, so the window or half_life of "
                f"{self.length:.15g} counts as {_NAMES[unit]} too. To say what you mean, pass "
                f'time_unit="{unit}", and give lengths with a unit, as in "90s".'
            )

    def check_merge(self, other: "Clock") -> None:
        """Stated units have all become seconds. Numbers without one may be in any."""
        if self.now is None or other.now is None:
            return
        for plain, stated in ((self, other), (other, self)):
            if plain.unit is not None:
                continue
            ours, theirs = apparent_unit(plain.now), apparent_unit(stated.now)
            if plain.is_in_finer_unit:
                differ = stated.unit is not None or theirs not in (None, ours)
            else:
                differ = ours is None and stated.unit not in (None, "s")
            if differ:
                raise MergeError(
                    f"The sketches seem to count time in different units: their latest times are "
                    f"{self.now:.15g} and {other.now:.15g}. Build both with a time_unit."
                )


def _subject(first_row: int | None, row: int) -> str:
    return "The time" if first_row is None else f"The time of row {first_row + row:,}"
