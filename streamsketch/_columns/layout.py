"""Which input columns a sketch uses, and the d columns that they become."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

from streamsketch._base.config import MOST_COLUMNS, check_bytes, whole_number
from streamsketch._base.config.checks import as_list
from streamsketch._base.errors import DataError, SketchError, suggestion
from streamsketch._columns.arrow.structs import with_parents
from streamsketch._columns.categories import Categories
from streamsketch._columns.encodings import Encoding
from streamsketch._columns.hashed import Hashed
from streamsketch._columns.vectors import Vector

# A column's name, with its entries in the tables that find it.
_NAME_BYTES = 200
_ENCODINGS: dict[str, type[Encoding]] = {kind.KIND: kind for kind in (Vector, Categories, Hashed)}


def array_names(width: int) -> tuple[str, ...]:
    return tuple([f"x{index}" for index in range(width)])


def check_width(width: int) -> int:
    """Refuse an absurd width before a name is made for each column."""
    if width > MOST_COLUMNS:
        raise DataError(
            f"The data has {width:,} columns, and a sketch takes at most {MOST_COLUMNS:,}. "
            "Pick fewer with columns or exclude, or check that rows and columns are not swapped."
        )
    fix = "Pick fewer with columns or exclude, or lower the sizes in hashed or sparse"
    check_bytes(f"Naming {width:,} columns", _NAME_BYTES * width, fix)
    return width


@dataclass(frozen=True, eq=False)
class Layout:
    inputs: tuple[str, ...]
    # For the inputs that are not one plain number a row.
    encodings: dict[str, Encoding] = field(default_factory=dict)
    ignored: tuple[str, ...] = ()
    # If the first batch was an array: its width, which later arrays must have too.
    array_width: int | None = None
    # The input that holds the rows' weights.
    weight: str | None = None
    # The inputs that say which group a row is in.
    keys: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_width(self.width)

    @cached_property
    def width(self) -> int:
        return len(self.inputs) + sum(encoding.width - 1 for encoding in self.encodings.values())

    @cached_property
    def columns(self) -> tuple[str, ...]:
        if not self.encodings:
            return self.inputs
        return tuple(
            column
            for name in self.inputs
            for column in (self.encodings[name].names(name) if name in self.encodings else [name])
        )

    @cached_property
    def needed(self) -> tuple[str, ...]:
        """The top-level columns to read from a file, of which it may lack some."""
        return with_parents((*self._with_weight, *self.keys))

    @property
    def _with_weight(self) -> tuple[str, ...]:
        return self.inputs if self.weight is None else (*self.inputs, self.weight)

    @cached_property
    def spans(self) -> dict[str, range]:
        """Where each input's columns are among the d."""
        spans, start = {}, 0
        for name in self.inputs:
            stop = start + (self.encodings[name].width if name in self.encodings else 1)
            spans[name], start = range(start, stop), stop
        return spans

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.columns)}

    @property
    def plain_row_width(self) -> int | None:
        """The length of a 1-D array whose entries are exactly the d columns, if there is one."""
        return self.width if self._is_whole_array else None

    @cached_property
    def _is_whole_array(self) -> bool:
        is_plain = self.array_width == self.width and not self.encodings
        return is_plain and self.inputs == array_names(self.width)

    def indices(self, keys: Any) -> list[int]:
        """Positions among the d columns, for a name, a position, or a list of them."""
        return [index for key in as_list(keys) for index in self._indices_of(key)]

    def _indices_of(self, key: Any) -> Sequence[int]:
        if isinstance(key, Integral) and not isinstance(key, bool):
            if not -self.width <= int(key) < self.width:
                raise SketchError(
                    f"There is no column at position {key}: the sketch has {self.width:,}, "
                    "counted from 0."
                )
            return [int(key) % self.width]
        if not isinstance(key, str):
            raise SketchError(f"A column is a name or a position, not {key!r}.")
        if key in self._positions:
            return [self._positions[key]]
        if key in self.encodings:
            return self.spans[key]
        if fields := [name for name in self.inputs if name.startswith(f"{key}.")]:
            return [index for name in fields for index in self.spans[name]]
        if key in self.ignored:
            raise SketchError(
                f"Column {key!r} was left out of the sketch for its type. Convert it to numbers, "
                "or name it in categories, hashed or sparse, and sketch the data again."
            )
        if key == self.weight:
            raise SketchError(f"Column {key!r} holds the weights, so it is not one of the columns.")
        if key in self.keys:
            raise SketchError(f"Column {key!r} is a key in by, so it is not one of the columns.")
        known = [*self.encodings, *self.columns]
        raise SketchError(f"The sketch has no column {key!r}. {suggestion(key, known)}")

    def covering(self, indices: Sequence[int]) -> "Layout":
        """The layout of just the inputs that these columns come from."""
        wanted = set(indices)
        inputs = tuple(name for name, span in self.spans.items() if not wanted.isdisjoint(span))
        encodings = {name: self.encodings[name] for name in inputs if name in self.encodings}
        return Layout(inputs, encodings, (), self.array_width, self.weight)

    def to_json(self) -> dict[str, Any]:
        return {
            "inputs": None if self._is_whole_array else self.inputs,
            "encodings": {name: encoding.to_json() for name, encoding in self.encodings.items()},
            "ignored": self.ignored,
            "array_width": self.array_width,
            "weight": self.weight,
        } | ({"keys": self.keys} if self.keys else {})

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Layout":
        width = saved["array_width"]
        if width is not None:
            check_width(whole_number("array_width", width, 1))
        inputs = array_names(width) if saved["inputs"] is None else tuple(saved["inputs"])
        encodings = {
            name: _ENCODINGS[entry["kind"]](**{k: v for k, v in entry.items() if k != "kind"})
            for name, entry in saved["encodings"].items()
        }
        keys = tuple(saved.get("keys", ()))
        layout = cls(inputs, encodings, tuple(saved["ignored"]), width, saved["weight"], keys)
        are_names = {str} == set(map(type, layout._with_weight + layout.ignored + keys))
        if not (are_names and encodings.keys() <= set(inputs)):
            raise ValueError("its columns are not all named")
        if len(set(layout.columns)) != layout.width or len({*inputs, *keys}) != len(inputs + keys):
            raise ValueError("its columns are not distinct")
        return layout
