"""What the state of a sketch and a keyed state share.

A state that has been published is never changed again. Work happens on a `fork`, which shares the
arrays, and replaces the published state only once it has succeeded. So a refused batch or an
interrupt changes nothing, and a snapshot costs no copy.
"""

import copy
from dataclasses import dataclass, field
from typing import Any, Self

from streamsketch._base.config import Options
from streamsketch._base.types import Array
from streamsketch._sketch.state.compatibility import merging_specs
from streamsketch._sketch.state.ledger import Ledger
from streamsketch.parts._spec import SketchSpec

# Some rows of a batch, by position.
Positions = range | Array
MIXED_KINDS = "A window and a plain sketch do not merge. Merge window.sketch() instead."


@dataclass(eq=False)
class BaseState:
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
