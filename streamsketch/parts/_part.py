"""What every part of a sketch can do."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from streamsketch._base.config.registry import PARTS, is_built_in
from streamsketch._base.errors import SketchError
from streamsketch._base.types import Array
from streamsketch.parts._block import Block, Context, MergeContext
from streamsketch.parts._spec import ColumnMap, SketchSpec

Kind = TypeVar("Kind", bound="type[Part]")


class Field(NamedTuple):
    """The shape of one of a part's arrays, as a letter for each axis.

    Every "d" axis runs over the sketch's columns, and is reordered with them. Any other letter
    may have any length, the same in all the arrays of a part.
    """

    axes: str


class Part:
    """An immutable summary of some rows. Extend it as a frozen dataclass, and `register` that.

    Write `from_block`, `merge` and `decay`. Saving, loading and reordering of columns follow from
    the dataclass's fields, which are the part's whole state: numbers, and arrays of numbers.

    Attributes
    ----------
    name
        The part's name in options and files, such as "acme:cubes".
    fields
        A `Field` for each array.
    takes_sparse
        Set it if `from_block` never makes a sparse block dense. Sparse blocks then stay long.
    takes_nan
        Set it if `from_block` can deal with NaN. Under `missing="mean"` it then gets NaN for each
        missing value. Otherwise the sketch keeps those rows until the final means are known.
    """

    name: ClassVar[str]
    fields: ClassVar[dict[str, Field]] = {}
    takes_sparse: ClassVar[bool] = False
    takes_nan: ClassVar[bool] = False

    @classmethod
    def from_block(cls, block: Block, context: Context) -> Self:
        """The summary of the rows of `block`."""
        raise NotImplementedError(f"{cls.__name__} must define from_block.")

    def merge(self, other: Self, context: MergeContext) -> Self:
        """The summary of the rows of both, in either order. Neither may be changed."""
        raise NotImplementedError(f"{type(self).__name__} must define merge.")

    def decay(self, factor: float, context: Context) -> Self:
        """The summary that the same rows would give with their weights multiplied by `factor`."""
        raise NotImplementedError(f"{type(self).__name__} must define decay.")

    def reorder(self, order: Array) -> Self:
        """The summary of the columns `order`. Override it if a field holds columns' positions."""
        return self._with_columns(lambda array: array.take(order, axis=-1))

    def invariants(self, context: Context) -> dict[str, Any]:
        """What `check_part` compares. Override it if equal summaries can differ in their fields."""
        return self._saved()

    def _map_columns(self, change: ColumnMap) -> Self:
        return self._with_columns(change.apply)

    def _with_columns(self, function: Callable[[Array], Array]) -> Self:
        """Apply `function`, which works on an array's last axis, to every "d" axis."""
        values = self._saved()
        for name, field in self.fields.items():
            for axis in (axis for axis, letter in enumerate(field.axes) if letter == "d"):
                values[name] = function(values[name].swapaxes(axis, -1)).swapaxes(axis, -1)
        return self._restored(values)

    def _saved(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}  # type: ignore[arg-type]

    @classmethod
    def _stored_kind(cls, values: dict[str, Any]) -> "type[Part]":
        """The class for a stored section, where a part has more than one form."""
        return cls

    @classmethod
    def _restored(cls, values: dict[str, Any]) -> Self:
        return cls(**values)

    def _check(self, spec: SketchSpec, n_rows: int) -> None:
        """Raise `ValueError` if a part from a file, of the right shapes, is impossible."""

    @property
    def _nbytes(self) -> int:
        return sum(getattr(value, "nbytes", 8) for value in self._saved().values())


def register(kind: Kind) -> Kind:
    """Make a part known by its `name`, so that sketches can take it, and files that hold it open.

    A class may be registered again, as happens when a notebook's cell is run twice.
    """
    check_definition(kind)
    known = PARTS.get(kind.name, kind)
    # Not __qualname__, which a class loses when it is pickled by value.
    if known.__name__ != kind.__name__ or is_built_in(known) != is_built_in(kind):
        raise SketchError(
            f"The name {kind.name!r} belongs to {known.__module__}.{known.__qualname__}. "
            f"Give {kind.__name__} a name of its own."
        )
    PARTS[kind.name] = kind
    return kind


def check_definition(kind: Any) -> None:
    if not (isinstance(kind, type) and issubclass(kind, Part) and dataclasses.is_dataclass(kind)):
        raise SketchError(f"A part is a dataclass that extends Part, and {kind!r} is not.")
    if not isinstance(name := getattr(kind, "name", None), str) or not name:
        raise SketchError(f'{kind.__name__} needs a name, as in name = "acme:cubes".')
    for key, field in kind.fields.items():
        if not (isinstance(field, Field) and isinstance(field.axes, str)):
            raise SketchError(f'{kind.__name__}.fields[{key!r}] must be a Field, as in Field("d").')


def checked(part: Any, kind: type[Part], width: int) -> Any:
    """What a user's code returned, made read-only, if it has the shapes that it declares."""
    if not isinstance(part, Part) or part.name != kind.name:
        raise SketchError(f"{kind.__name__}'s methods must return one, not {type(part).__name__}.")
    values, lengths = part._saved(), {"d": width}
    for key in dict.fromkeys([*values, *kind.fields]):
        value, axes = values.get(key), kind.fields.get(key, Field("")).axes
        is_array = type(value) is np.ndarray
        is_numeric = (is_array or np.isscalar(value)) and np.asarray(value).dtype.kind in "biufc"
        if not is_numeric:
            raise SketchError(
                f"{kind.__name__}.{key} must be a number or a NumPy array of numbers, not "
                f"{type(value).__name__}."
            )
        shape = np.shape(value)  # type: ignore[arg-type]
        if len(shape) != len(axes) or shape != tuple(map(lengths.setdefault, axes, shape)):
            raise SketchError(
                f"{kind.__name__}.{key} has shape {shape}, but its axes in fields are {axes!r}, "
                f"and d is {width}. Declare a letter for each axis."
            )
        if isinstance(value, np.ndarray):
            value.flags.writeable = False
    return part
