"""A sketch's options, checked once, and the sizes that they resolve to."""

import datetime
import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from streamsketch._encoding_options import EXAMPLES, Key, Level, by_column, checked_levels
from streamsketch._errors import SketchError, listing, suggestion

MOST_COLUMNS = 2**24
MISSING_RULES = ("drop", "zero", "mean", "error")
OPERATORS = ("sparse_sign", "countsketch", "gaussian", "rademacher", "srht")
SAMPLE_RULES = ("leverage", "norm", "uniform")
_SECONDS = {"": 1, "ms": 1e-3, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
# A column's name, with its entries in the tables that find it.
_NAME_BYTES = 200

# These constants decide what a stored state means, so they are part of the file format.
_EXACT_WIDTH = 256
_ADAPTIVE_WIDTH = 4096
_ADAPTIVE_SHORT_ROWS = 128
_EMBEDDING_ROWS = 4096
_EMBEDDING_NUMBERS = 2**25


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Return `value` as an int, or raise an error that names the option."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SketchError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise SketchError(f"{name} must be at most {most:,}, not {value!r}.")
    return int(value)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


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


def _column_list(name: str, value: Any) -> tuple[str | int, ...]:
    items = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if any(isinstance(item, bool) or not isinstance(item, str | Integral) for item in items):
        raise SketchError(f"{name} takes column names or positions, not {value!r}.")
    return tuple(str(item) if isinstance(item, str) else int(item) for item in items)


def _listed(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def _size(name: str, value: Any) -> int:
    return whole_number(name, value, 1, MOST_COLUMNS)


@dataclass(frozen=True)
class Options:
    """What the user asked for. `Sketch` documents each field."""

    rank: int = 20
    seed: int = 0
    source: str | None = None
    columns: tuple[str | int, ...] | None = None
    exclude: tuple[str | int, ...] = ()
    missing: str = "drop"
    weight: str | int | None = None
    # Levels are None only until `ingest` has found them.
    categories: tuple[tuple[Key, tuple[Level, ...] | None], ...] | None = None
    hashed: tuple[tuple[Key, int], ...] | None = None
    sparse: tuple[tuple[Key, int], ...] | None = None
    exact: bool | None = None
    adaptive: bool | None = None
    range_size: int | None = None
    embedding_size: int | None = None
    operator: str = "sparse_sign"
    keep_q: bool = False
    sample_size: int = 0
    sample_by: str = "leverage"
    entry_size: int = 0
    half_life: float | None = None

    @classmethod
    def checked(cls, **given: Any) -> "Options":
        """Validate and normalise options that came from a user or a file."""
        options = cls.checked_but_for_levels(**given)
        if keys := options.open_categories:
            raise SketchError(
                f"categories lacks the levels of {listing(keys)}, which only streamsketch.ingest "
                f"can find, by reading ahead. Declare them, as in {EXAMPLES['categories']}."
            )
        return options

    @classmethod
    def checked_but_for_levels(cls, **given: Any) -> "Options":
        known = {field.name: field.default for field in fields(cls)}
        for name in given.keys() - known.keys():
            raise SketchError(f"There is no option {name!r}. {suggestion(name, known)}")
        values = known | given
        values["rank"] = whole_number("rank", values["rank"], 1)
        values["seed"] = whole_number("seed", values["seed"], 0)
        for name in ("range_size", "embedding_size"):
            if values[name] is not None:
                values[name] = whole_number(name, values[name], 0, 2**30)
        for name in ("sample_size", "entry_size"):
            values[name] = whole_number(name, values[name], 0, 2**30)
        for name in ("exact", "adaptive", "keep_q"):
            if values[name] not in (True, False, known[name]):
                raise SketchError(f"{name} must be True or False, not {values[name]!r}.")
            values[name] = None if values[name] is None else bool(values[name])
        if values["half_life"] is not None:
            values["half_life"] = duration("half_life", values["half_life"])
        if values["columns"] is not None:
            values["columns"] = _column_list("columns", values["columns"])
        if (weight := values["weight"]) is not None:
            if isinstance(weight, bool) or not isinstance(weight, str | Integral):
                raise SketchError(
                    f"weight is the name or position of a column, not {type(weight).__name__}. "
                    "Add the weights to the data as a column."
                )
            values["weight"] = str(weight) if isinstance(weight, str) else int(weight)
        excluded = values["exclude"]
        values["exclude"] = () if excluded is None else _column_list("exclude", excluded)
        values["categories"] = by_column("categories", values["categories"], checked_levels)
        for name in ("hashed", "sparse"):
            values[name] = by_column(name, values[name], _size)
        one_of("missing", values["missing"], MISSING_RULES)
        one_of("operator", values["operator"], OPERATORS)
        one_of("sample_by", values["sample_by"], SAMPLE_RULES)
        options = cls(**values)  # type: ignore[arg-type]
        options._check_together()
        return options

    @property
    def open_categories(self) -> list[Key]:
        return [key for key, levels in self.categories or () if levels is None]

    def to_json(self) -> dict[str, Any]:
        """In the forms that a user would write."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        for name in EXAMPLES:
            values[name] = values[name] and {key: _listed(value) for key, value in values[name]}
        return {name: _listed(value) for name, value in values.items()}

    def _check_together(self) -> None:
        _check_bytes(f"entry_size={self.entry_size:,}", 32 * self.entry_size, "Lower entry_size")
        if self.source is not None and not isinstance(self.source, str):
            raise SketchError(f"source must be a string, not {self.source!r}.")
        if self.columns == ():
            raise SketchError("columns is empty. Name at least one, or leave the option out.")
        if self.keep_q and self.range_size == 0:
            raise SketchError("keep_q keeps AΩ, so it needs a range_size above 0.")
        if self.entry_size and self.missing == "mean":
            raise SketchError(
                'entry_size chooses entries by size, and under missing="mean" that of a gap is not '
                'known until the end. Use missing="zero" or "drop".'
            )
        if self.adaptive and (option := self._against_adaptive()):
            raise SketchError(f"adaptive=True does not go with {option}. Leave out one of them.")

    def _against_adaptive(self) -> str | None:
        """An option that needs the fixed Ω."""
        clashes = {
            "exact=True": self.exact,
            "keep_q=True": self.keep_q,
            f"operator={self.operator!r}": self.operator != OPERATORS[0],
            "range_size=0": self.range_size == 0,
            f"embedding_size={self.embedding_size}": self.embedding_size,
            'a sample with sample_by="leverage"': self.sample_size and self.sample_by == "leverage",
        }
        return next((option for option, clashing in clashes.items() if clashing), None)

    def is_adaptive(self, width: int) -> bool:
        if self.adaptive is not None:
            return self.adaptive
        needs_fixed = self._against_adaptive() or self.sample_size
        return width > _ADAPTIVE_WIDTH and not needs_fixed


@dataclass(frozen=True)
class Plan:
    """The options resolved for one width. Stored, so that defaults never move under a file."""

    rank: int
    exact: bool
    range_size: int
    embedding_size: int
    # With fewer rows than this, the sketch holds the rows themselves.
    short_rows: int
    # If so, Ω has `range_size` columns and is learnt, and B has twice as many rows.
    adaptive: bool = False

    @classmethod
    def resolve(cls, options: Options, width: int) -> "Plan":
        rank = min(options.rank, width)
        adaptive = options.is_adaptive(width)
        # Very wide data, such as text, has a flat spectrum, and needs more spare directions.
        spare = max(12, rank + 8) if width > _ADAPTIVE_WIDTH else max(24 - rank, 4, rank // 5)
        learnt = options.range_size or rank + spare
        # An adaptive part with as many rows as the data has columns would save nothing.
        narrow = width <= (2 * learnt if adaptive else _EXACT_WIDTH)
        if options.exact or (options.exact is None and narrow):
            plan = cls(rank, True, 0, 0, 0)
        elif adaptive:
            short_rows = max(2 * learnt, _ADAPTIVE_SHORT_ROWS) if options.exact is None else 0
            plan = cls(rank, False, min(learnt, width), 0, short_rows, True)
        else:
            range_size, embedding_size = options.range_size, options.embedding_size
            if range_size is None:
                range_size = min(2 * rank + 8, width + 8)
            if embedding_size is None:
                embedding_size = _default_embedding_size(rank, width)
            short_rows = range_size + embedding_size if options.exact is None else 0
            plan = cls(rank, False, range_size, embedding_size, short_rows)
        plan.check_fits(width, options)
        return plan

    @classmethod
    def restored(cls, saved: dict[str, Any], width: int) -> "Plan":
        plan = cls(**saved)
        for name in ("range_size", "embedding_size", "short_rows"):
            whole_number(name, getattr(plan, name), 0, 0 if plan.exact else 2**31)
        whole_number("rank", plan.rank, 1, width)
        if plan.adaptive and (plan.embedding_size or not 0 < plan.range_size <= width):
            raise ValueError("its adaptive part has impossible sizes")
        plan.check_fits(width, Options())
        return plan

    def state_bytes(self, width: int) -> int:
        rows = width if self.exact else self.range_size + self.embedding_size
        rows += self.range_size * self.adaptive
        return 8 * (rows + 8) * (width + self.range_size)

    def check_fits(self, width: int, options: Options) -> None:
        """Refuse a state that cannot fit, before anything is allocated."""
        sizes = ("embedding_size", "range_size")
        given = " or ".join(name for name in sizes if getattr(options, name)) or "rank"
        needs = {
            "Leave out exact=True" if self.exact else f"Lower {given}": self.state_bytes(width),
            "Lower sample_size": 8 * options.sample_size * (width + 8),
            "Lower entry_size": 32 * options.entry_size,
        }
        fix = f"{max(needs, key=needs.__getitem__)}, or {fewer_columns(options)}"
        _check_bytes(f"A sketch of {width:,} columns with these options", sum(needs.values()), fix)


def fewer_columns(options: Options) -> str:
    encoded = " or ".join(name for name in EXAMPLES if getattr(options, name))
    return f"make fewer columns with {encoded}" if encoded else "pick fewer columns"


def check_names_fit(width: int) -> None:
    fix = "Pick fewer with columns or exclude, or lower the sizes in hashed or sparse"
    _check_bytes(f"Naming {width:,} columns", _NAME_BYTES * width, fix)


def _check_bytes(what: str, needed: int, fix: str) -> None:
    if needed > (available := state_limit()):
        raise SketchError(
            f"{what} needs {needed / 2**30:,.1f} GiB, and the limit on this machine is "
            f"{available / 2**30:,.1f} GiB. {fix}."
        )


def _default_embedding_size(rank: int, width: int) -> int:
    # Twice the width lets a regression use every column; the cap keeps wide states affordable.
    wanted = max(_EMBEDDING_ROWS, 128 * rank, 2 * width)
    return min(wanted, max(_EMBEDDING_NUMBERS // width, 16 * rank, 256))


def state_limit() -> int:
    """The largest state allowed: a quarter of memory, since updates and answers need copies."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 4
    except (AttributeError, ValueError, OSError):
        return 2**32
