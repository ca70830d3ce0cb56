"""Checks on a single argument, whose errors name it."""

import datetime
import math
import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

from streamsketch._base.errors import SketchError

_SECONDS = {"": 1, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Return `value` as an int, or raise an error that names the option."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SketchError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise SketchError(f"{name} must be at most {most:,}, not {value!r}.")
    return int(value)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def as_list(value: Any) -> list[Any]:
    """For an argument that takes one item or several. A string is one item."""
    return [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)


def non_negative(name: str, value: Any) -> float:
    """Return `value` as a float, or raise an error that names the option."""
    if not is_number(value) or not 0 <= float(value) < math.inf:
        raise SketchError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """Return `value`, or raise an error that names the option and its choices."""
    if not isinstance(value, str) or value not in choices:
        raise SketchError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def checked_time_unit(unit: Any, *lengths: Any) -> str | None:
    """A length with a unit, such as "1h", only makes sense if times have one: by default "s"."""
    if unit is not None:
        return one_of("time_unit", unit, tuple(TICKS_PER_SECOND))
    return "s" if any(map(_has_unit, lengths)) else None


def _has_unit(length: Any) -> bool:
    if isinstance(length, str):
        return length[-1:].isalpha()
    return isinstance(length, datetime.timedelta) or type(length).__name__ == "timedelta64"


def duration(name: str, value: Any) -> float:
    """Seconds, from a number, a timedelta, or text such as "90s" or "1.5h"."""
    seconds = value
    if isinstance(value, datetime.timedelta):
        seconds = value.total_seconds()
    elif type(value).__name__ == "timedelta64":
        seconds = value / type(value)(1, "s")
    elif isinstance(value, str) and (found := re.fullmatch(r"(\d*\.?\d+) ?([a-z]*)", value)):
        seconds = float(found[1]) * _SECONDS.get(found[2], math.nan)
    if not is_number(seconds) or not 0 < float(seconds) < math.inf:
        raise SketchError(
            f'{name} must be a time above 0: seconds, a timedelta, or text such as "500ms", "30s", '
            f'"15m", "2h" or "7d". It is {value!r}.'
        )
    return float(seconds)
