"""`streamsketch.Groups`."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

from streamsketch._base.config import Options
from streamsketch._base.errors import FormatError, MergeError
from streamsketch._columns.times import with_unit
from streamsketch._sketch.base import BaseSketch
from streamsketch._sketch.cells import Cells
from streamsketch._sketch.groups.state import By, GroupsState
from streamsketch._sketch.ingest.withdrawal import withdraw
from streamsketch._sketch.sketch import Sketch
from streamsketch._sketch.state.base import BaseState


class Groups(BaseSketch, Mapping[Any, Sketch]):
    """A sketch for each value of a column, or for each tuple of values of several.

    It is a read-only `Mapping` from key to `Sketch`, in the order of the keys, with `len`, `in`,
    `keys`, `values`, `items` and `get`. `groups[key]` is a new sketch of one group's rows. Every
    method may be called from any thread.

    Parameters
    ----------
    by
        The name or position of a column, or a list of them. They hold text, whole numbers,
        booleans or dates, and are not among the `columns`. A row with a null key is dropped or
        refused, as `missing` says. Under "zero" and "mean" it is kept, under the key None.
    **options
        Those of `Sketch`.

    Examples
    --------
    >>> import streamsketch as ss
    >>> groups = ss.Groups("shop").update([{"shop": s, "sales": 1.5} for s in "aba"])
    >>> list(groups), groups["a"].n_rows, groups.total().n_rows
    (['a', 'b'], 2, 3)
    """

    __module__ = "streamsketch"
    _state: GroupsState
    # A mapping would compare its values, and sketches are equal only to themselves.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __init__(self, by: By, **options: Any) -> None:
        self._start(GroupsState.checked(by, Options.checked(**options)))

    def update(
        self,
        data: Any,
        *,
        source: str | None = None,
        offset: int | None = None,
        time: Any = None,
        time_unit: str | None = None,
    ) -> Self:
        """Add rows as `Sketch.update` does, and return these groups."""
        return self._update(data, *self._address(source, offset), with_unit(time, time_unit))

    def ingest(
        self,
        data: Any,
        *,
        workers: int | None = None,
        executor: Any = None,
        progress: bool = False,
        time: Any = None,
        time_unit: str | None = None,
    ) -> Self:
        """Add files, or anything else that `Sketch.ingest` takes, and return these groups."""
        return self._ingest(data, with_unit(time, time_unit), workers, executor, progress)

    def remove(self, data: Any, *, time: Any = None, time_unit: str | None = None) -> Self:
        """Take rows out as `Sketch.remove` does, and return these groups.

        A group that loses its last row loses its key too.

        Examples
        --------
        >>> import streamsketch as ss
        >>> groups = ss.Groups("shop").update([{"shop": s, "sales": 1.5} for s in "aba"])
        >>> list(groups.remove({"shop": "b", "sales": 1.5}))
        ['a']
        """
        with self._transaction() as transaction:
            withdraw(transaction, data, with_unit(time, time_unit))
        return self

    def merge(self, other: "Groups") -> Self:
        """Add `other`'s rows, key by key, as `Sketch.merge` does. Returns these groups."""
        if not isinstance(other, Groups):
            raise MergeError(
                f"Only Groups merge into Groups, not {type(other).__name__}. Build both with the "
                "same by, or merge groups.total() instead."
            )
        theirs = other._state
        with self._changing() as state:
            state.merge(theirs)
        return self

    def decay(self, factor: float) -> Self:
        """Multiply the weight of every row so far by `factor`, in (0, 1]. Returns these groups."""
        return self._decay(factor)

    def total(self) -> Sketch:
        """A new sketch of all the rows."""
        return Sketch._of(self._state.total())

    @property
    def by(self) -> tuple[str | int, ...]:
        """The columns of the key. Positions become names with the first row."""
        return self._state.key_names

    def __getitem__(self, key: Any) -> Sketch:
        """A new sketch of one group's rows. Changing it does not change the groups."""
        state = self._state
        if (code := state.code_of(key)) is None:
            raise KeyError(key)
        return Sketch._of(state.group(code))

    def __contains__(self, key: object) -> bool:
        return self._state.code_of(key) is not None

    def __len__(self) -> int:
        return self._state.n_groups

    def __iter__(self) -> Iterator[Any]:
        return self._state.sorted_keys()

    @property
    def nbytes(self) -> int:
        """About the size of the state in memory."""
        return self._state.nbytes

    def info(self) -> dict[str, Any]:
        """What `Sketch.info` gives for all the rows, with `by` and `n_groups`."""
        state = self._state
        own = {"by": list(state.key_names), "n_groups": state.n_groups, "nbytes": state.nbytes}
        return Sketch._of(state.total()).info() | own

    def _cells(self, *, own_means: bool = False) -> Cells:
        return Cells(self._snapshot(), own_means)

    @classmethod
    def _opened(cls, held: BaseState) -> Self:
        if not isinstance(held, GroupsState):
            raise FormatError("This is a sketch without groups. Open it with streamsketch.load.")
        return cls._of(held)

    def __repr__(self) -> str:
        return (
            f"<Groups by {', '.join(map(str, self.by))}: {len(self):,} of them, with "
            f"{self.n_rows:,} rows × {len(self.columns):,} columns>"
        )
