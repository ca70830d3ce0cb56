"""What the state of a sketch and a keyed state share.

A state that has been published is never changed again. Work happens on a `fork`, which shares the
arrays, and replaces the published state only once it has succeeded. So a refused batch or an
interrupt changes nothing, and a snapshot costs no copy.
"""

import copy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from streamsketch._base.config import Options
from streamsketch._base.errors import MergeError
from streamsketch._base.types import Array
from streamsketch._columns.layout import Layout
from streamsketch._columns.selection import infer_layout
from streamsketch._columns.times import times_in
from streamsketch._sketch.methods import choose_sizes
from streamsketch._sketch.state.clock import Clock
from streamsketch._sketch.state.compatibility import merging_specs
from streamsketch._sketch.state.ledger import Ledger
from streamsketch._sources.batches import Batch
from streamsketch.parts._spec import SketchSpec

# Some rows of a batch, by position.
Positions = range | Array


@dataclass(eq=False)
class BaseState:
    noun: ClassVar[str] = "a sketch"

    options: Options
    ledger: Ledger = field(default_factory=Ledger)
    # None until the first row arrives.
    spec: SketchSpec | None = None
    n_replayed: int = 0
    # Where rows have times: the latest, and the number of rows that came too late to count.
    time: float | None = None
    n_late: int = 0

    @property
    def fixed(self) -> SketchSpec:
        assert self.spec is not None
        return self.spec

    @property
    def is_timed(self) -> bool:
        return self.options.half_life is not None

    @property
    def length(self) -> float:
        """How long rows last."""
        return self.options.half_life or 0.0

    @property
    def clock(self) -> Clock:
        unit = self.options.time_unit
        # Before its first row, a state goes by what those that share its columns have found.
        if self.time is None and self.spec and self.spec.options.time_unit == "s":
            unit = unit or "s"
        return Clock(unit, self.length, self.time)

    def times_of(self, batch: Batch, time: Any, first_row: int) -> Array:
        """A time for each row, from a column's name, one time for all, or one for each."""
        return self.clock.read(times_in(batch, time), len(batch), first_row)

    def fork(self) -> Self:
        fork = copy.copy(self)
        fork.ledger = self.ledger.copy()
        return fork

    def settings(self) -> dict[str, Any]:
        """What shapes this state beside its options."""
        return {}

    def emptied(self) -> Self:
        """A state like this one that holds no rows, as a worker starts with."""
        return type(self)(self.options, spec=self.spec, **self.settings())

    def layout_of(self, batch: Batch, where: str = "", time: Any = None) -> Layout:
        """The columns that this state would take, if `batch` were its first."""
        return self._layout_without([time] if isinstance(time, str) else [], [], batch, where)

    def _layout_without(
        self, unless_named: list[str], always: list[str], batch: Batch, where: str
    ) -> Layout:
        left_out = always if self.options.columns else [*always, *unless_named]
        options = replace(self.options, exclude=(*self.options.exclude, *left_out))
        return infer_layout(batch, options, where, lambda width: choose_sizes(options, width))

    def leaves(self) -> list[Any]:
        """The `State` of each key, or just this one."""
        raise NotImplementedError

    def route(self, rows: range, times: Array | None) -> list[tuple[Any, Positions]]:
        """The `State` to which each of these rows of a batch goes. It may be written to."""
        raise NotImplementedError

    def merge(self, other: Any) -> None:
        """Add `other`'s rows after these."""
        raise NotImplementedError

    def convert(self, spec: SketchSpec, name: str) -> None:
        """Take on the kind and sizes of `spec`. `name` is one that no other rows have."""
        raise NotImplementedError

    def reconcile(self, other: Self) -> Self:
        """Bring two states to one kind and size: this one in place, and `other` as returned."""
        ours, theirs = merging_specs(self, other)
        self.clock.check_merge(other.clock)
        if theirs is not None and theirs is not other.spec:
            other = other.fork()
            other.convert(theirs, f"merged-{other.ledger.fingerprint()}")
        if ours is not None and ours is not self.spec:
            self.convert(ours, f"merged-{self.ledger.fingerprint()}")
        return other

    def flushed(self) -> Self:
        """The same rows with no block left unfinished, as they are saved and asked about."""
        raise NotImplementedError

    def total(self) -> Any:
        """One `State` of all the rows."""
        raise NotImplementedError

    @property
    def n_rows(self) -> int:
        return sum(leaf.n_buffered + leaf.n_folded for leaf in self.leaves())

    @property
    def n_dropped(self) -> int:
        return sum(leaf.n_dropped for leaf in self.leaves())

    def incomplete_columns(self) -> list[str]:
        """The columns that have had missing values, from most to fewest."""
        counts = [leaf.missing_counts for leaf in self.leaves() if leaf.missing_counts is not None]
        if not counts:
            return []
        worst = np.argsort(-sum(counts), kind="stable")[: np.count_nonzero(sum(counts))]
        return [self.fixed.layout.columns[index] for index in worst]


def mixed_kinds(ours: BaseState, theirs: BaseState) -> MergeError:
    if "by" in ours.settings() | theirs.settings():
        return MergeError("Groups merge only with other groups. Merge groups.total() instead.")
    return MergeError("A window and a plain sketch do not merge. Merge window.sketch() instead.")
