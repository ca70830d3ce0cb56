"""What every part of a sketch can do."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

from streamsketch._parts.design import Design
from streamsketch._types import Array


@dataclass(frozen=True)
class Joint:
    """What parts need to know when two sets of rows are joined.

    Parts describe centred rows. The centred union has the Gram matrix of the two centred sets,
    plus that of one more row, `gap`, which is proportional to the difference of their means.
    """

    design: Design
    gap: Array
    # The parts of the union that have been merged so far. The samples come last.
    parts: dict[str, Any]
    workers: int


@dataclass(frozen=True)
class Recolumning:
    """A linear map of the columns, with the moments and the design before and after it."""

    apply: Callable[[Array], Array]
    before: Any
    after: Any
    old: Design
    new: Design

    def range_step(self, shift: Array) -> Array:
        """What to add to (A − shift)·Ω, which stays as it is, for its mean to follow A's."""
        moved = self.after.mean_from(self.apply(shift))
        return self.new.times_omega(moved) - self.old.times_omega(self.before.mean_from(shift))


@dataclass(frozen=True, eq=False)
class Part:
    """An immutable summary of some rows. Its fields are its whole state."""

    # Each array's axes: "d" is the width, "l" and "m" the range and embedding sizes. Any other
    # letter is free, but must agree between arrays.
    AXES: ClassVar[dict[str, str]]

    def merged(self, other: Self, joint: Joint) -> Self:
        """The summary of these rows followed by `other`'s."""
        raise NotImplementedError

    def decayed(self, factor: float) -> Self:
        """The summary with every row's weight multiplied by `factor`."""
        raise NotImplementedError

    def reordered(self, order: Array) -> Self:
        """The summary of the columns `order`, a permutation."""
        return self._with_columns(lambda array: array.take(order, axis=-1))

    def recolumned(self, change: Recolumning) -> Self:
        return self._with_columns(change.apply)

    def _with_columns(self, function: Callable[[Array], Array]) -> Self:
        values = self.saved()
        for name, axes in self.AXES.items():
            if axes.endswith("d"):
                values[name] = function(values[name])
        return self.restored(values)

    def saved(self) -> dict[str, Any]:
        """The state as arrays and JSON values."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def restored(cls, values: dict[str, Any]) -> Self:
        return cls(**values)

    def check(self, design: Design, n_rows: int) -> None:
        """Raise `ValueError` if a part from a file, of the right shapes, is impossible."""

    @property
    def nbytes(self) -> int:
        return sum(getattr(value, "nbytes", 8) for value in self.saved().values())
