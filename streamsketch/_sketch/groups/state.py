"""Everything that `Groups` holds: an index of the keys, and a summary for each."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np

from streamsketch._base.config import Options
from streamsketch._base.config.checks import as_list
from streamsketch._base.errors import MergeError, SketchError, listing
from streamsketch._base.threads import worker_count
from streamsketch._base.types import Array
from streamsketch._columns.keys import Keys, compute, key_names, taken
from streamsketch._columns.layout import Layout
from streamsketch._columns.rows import Rows
from streamsketch._linalg.dense import Dense
from streamsketch._sketch.groups import room
from streamsketch._sketch.groups.arrays import GroupArrays
from streamsketch._sketch.groups.cleaning import cleaned_with_keys, rows_at
from streamsketch._sketch.groups.gaps import Gaps
from streamsketch._sketch.groups.index import Columns, KeyIndex
from streamsketch._sketch.state.ageing import AgeingState
from streamsketch._sketch.state.base import BaseState, mixed_kinds
from streamsketch._sketch.state.compatibility import column_order
from streamsketch._sketch.state.keyed import KeyedState
from streamsketch._sketch.state.state import State
from streamsketch._sources.batches import Batch
from streamsketch.parts._spec import SketchSpec

By = str | int | Sequence[str | int]
# Keys become Python objects this many at a time.
_KEYS_AT_ONCE = 2**14


@dataclass(eq=False, kw_only=True)
class GroupsState(KeyedState, AgeingState):
    """The group with code i has key i of `index`, and is in `arrays` or else is `states[i]`.

    The counts and the time are kept here for all groups, and not in `states`.
    """

    noun: ClassVar[str] = "a sketch for each group"

    by: tuple[str | int, ...]
    index: KeyIndex = field(default_factory=KeyIndex)
    arrays: GroupArrays | None = None
    gaps: Gaps = field(default_factory=Gaps)
    n_rows: int = 0
    n_dropped: int = 0
    missing_counts: Array | None = None
    # The codes of groups that have lost all their rows. Renumbering the rest takes a pass over
    # them all, so it waits until these are many, or until a snapshot.
    vacant: frozenset[int] = frozenset()

    @classmethod
    def checked(cls, by: Any, options: Options) -> "GroupsState":
        keys = as_list(by)
        if not keys or any(isinstance(k, bool) or not isinstance(k, str | Integral) for k in keys):
            raise SketchError(f"by is a column's name or position, or a list of them, not {by!r}.")
        keys = [str(key) if isinstance(key, str) else int(key) for key in keys]
        if len(set(keys)) < len(keys):
            raise SketchError(f"by names a column more than once in {by!r}. Name each once.")
        return cls(options, by=tuple(keys))

    def settings(self) -> dict[str, Any]:
        return {"by": self.by}

    @property
    def key_names(self) -> tuple[Any, ...]:
        return self.spec.layout.keys if self.spec else self.by

    def layout_of(self, batch: Batch, where: str = "", time: Any = None) -> Layout:
        keys = key_names(batch, self.by, self.options, where)
        layout = self._layout_without([time] if isinstance(time, str) else [], keys, batch, where)
        return replace(layout, keys=tuple(keys))

    def fork(self) -> Self:
        fork = super().fork()
        fork.arrays = None if self.arrays is None else self.arrays.fork()
        return fork

    def add(self, keys: Keys, rows: Rows, where: str, first_row: int, workers: int) -> int:
        """Add a block as it was read, and give the number of rows that were dropped."""
        spec, count = self.fixed, len(rows)
        keys, rows, found = cleaned_with_keys(keys, rows, spec, where, first_row, workers)
        if found is not None:
            self.gaps = self.gaps.adding(found, spec)
            self._count_missing(found.totals(spec.width))
        self.n_rows += len(rows)
        self.n_dropped += count - len(rows)
        if len(rows):
            self._put(self._enter(keys.columns)[keys.codes], rows, workers)
        return count - len(rows)

    def check_room(self, coming: Iterable[Keys]) -> None:
        index = self.index
        for keys in coming:
            kept = keys.where(~keys.nulls()) if self.options.missing == "drop" else keys
            index, _ = index.including(kept.columns, self.key_names)
            room.check(index, self.fixed)

    def _enter(self, keys: Columns) -> Array:
        """The codes of these distinct keys. New ones are refused if there is no room for them."""
        self.index, codes = self.index.including(keys, self.key_names)
        room.check(self.index, self.fixed)
        if self.arrays is None and room.shares_arrays(self.fixed):
            self.arrays = GroupArrays(self.fixed.width)
        if self.vacant:
            self.vacant = self.vacant.difference(codes.tolist())
        return codes

    @property
    def n_groups(self) -> int:
        return len(self.index) - len(self.vacant)

    def vacate(self, codes: Array) -> None:
        if len(codes):
            self.vacant = self.vacant.union(codes.tolist())

    def compact(self, share: float = 0.0) -> None:
        """Forget the vacant groups and renumber the rest, if they are more than `share` of all."""
        if len(self.vacant) <= share * len(self.index):
            return
        kept = np.delete(np.arange(len(self.index)), list(self.vacant))
        self.index, self.vacant = KeyIndex.of(taken(self.index.columns(), kept)), frozenset()
        if self.arrays is not None:
            self.arrays = self.arrays.only(kept) if len(kept) else None
        else:
            self.states = {code: self.states[old] for code, old in enumerate(kept.tolist())}
            self._forked = set()

    def _put(self, codes: Array, rows: Rows, workers: int) -> None:
        if self.arrays is not None:
            values = rows.values
            values = values if isinstance(values, Dense) else Dense.of(values.to_array())
            self.arrays.add(codes, values, rows.weights, len(self.index), workers)
            return
        order = np.argsort(codes, kind="stable")
        for at in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            state, own = self.writable(int(codes[at[0]])), rows_at(rows, at.copy())
            if self.options.missing == "mean" and self.missing_counts is not None:
                # A state imputes only if it has counts. The true ones are in `gaps`.
                state.missing_counts = np.zeros(self.fixed.width, np.int64)
            state.put(own, workers)
            self._limit_buffer(state, workers)

    def _limit_buffer(self, state: State, workers: int) -> None:
        if state.n_buffered >= room.buffer_rows(self.fixed, len(self.index)):
            state.flush(workers)

    def _count_missing(self, counts: Array | None) -> None:
        if counts is not None:
            held = self.missing_counts
            self.missing_counts = counts if held is None else held + counts

    def incomplete_columns(self) -> list[str]:
        counted = State(self.options, spec=self.spec, missing_counts=self.missing_counts)
        keys = zip(self.key_names, self.gaps.keys.has_nulls(), strict=False)
        return [name for name, has_nulls in keys if has_nulls] + counted.incomplete_columns()

    def decay(self, factor: float) -> None:
        if self.arrays is not None:
            self.arrays.decay(factor)
        for code in self.states:
            self.writable(code).decay(factor)

    def flushed(self) -> Self:
        state = super().flushed().fork()
        state.compact()
        if state.time is not None:
            state.advance(state.time)
        return state

    def merge(self, other: BaseState) -> None:
        if not isinstance(other, type(self)):
            raise mixed_kinds(self, other)
        are_named = self.spec is not None and other.spec is not None
        if self.key_names != other.key_names and (are_named or self.by != other.by):
            raise MergeError(
                f"The groups differ in by ({listing(self.key_names)}, against "
                f"{listing(other.key_names)}). Build both with the same by."
            )
        if other.vacant:
            (other := other.fork()).compact()
        other = self.level_with(self.reconcile(other))
        self._keys_to_merge(other)
        if other.spec is None:
            return
        order = column_order(self.fixed, other.spec)
        self.n_rows, self.n_dropped = self.n_rows + other.n_rows, self.n_dropped + other.n_dropped
        if (counts := other.missing_counts) is not None:
            self._count_missing(counts if order is None else counts[order])
        try:
            self.gaps = self.gaps.merged(other.gaps, self.fixed, order)
            codes = self._enter(other.index.columns()) if len(other.index) else np.empty(0, int)
        except SketchError as error:
            raise MergeError(str(error)) from None
        if self.arrays is not None and other.arrays is not None:
            self.arrays.merge(other.arrays, codes, order)
        for code, state in other.states.items():
            (ours := self.writable(int(codes[code]))).merge(state)
            self._limit_buffer(ours, worker_count())

    def convert(self, spec: SketchSpec, name: str) -> None:
        self.compact()
        room.check(self.index, spec)
        if self.arrays is not None and not room.shares_arrays(spec):
            self.states = {code: self._leaf(code) for code in range(len(self.index))}
            self.arrays = None
        super().convert(spec, name)

    def code_of(self, key: Any) -> int | None:
        code = self.index.code_of(key if isinstance(key, tuple) else (key,))
        return None if code in self.vacant else code

    def sorted_keys(self) -> Iterator[Any]:
        """In rising order, with None last. The key of one column is not a tuple."""
        if not len(self.index):
            return
        table, columns = self.index.table(self.key_names), self.index.columns()
        order = compute().sort_indices(table, [(at, "ascending") for at in range(len(columns))])
        if self.vacant:
            order = order.filter(~np.isin(order, list(self.vacant)))
        for start in range(0, len(order), _KEYS_AT_ONCE):
            values = [c.to_pylist() for c in taken(columns, order[start : start + _KEYS_AT_ONCE])]
            yield from values[0] if len(values) == 1 else zip(*values, strict=True)

    def _leaf(self, code: int) -> State:
        if self.arrays is None:
            return self.states[code].fork()
        return replace(self.blank(), summary=self.arrays.summary(code))

    def group(self, code: int) -> State:
        """One group, as a sketch of its rows alone would be."""
        key = self.index.key(code)
        state, counts = self._standing_alone(self._leaf(code)), self.gaps.of(key, self.fixed)
        state.n_dropped = int(counts[-1])
        state.missing_counts = counts[:-1] if counts[:-1].any() else None
        state.ledger = self.ledger.share(self.key_names, key)
        return state

    def total(self) -> State:
        total = self._standing_alone(super().total())
        if self.arrays is not None:
            total.summary = self.arrays.total()
        total.n_dropped, total.missing_counts = self.n_dropped, self.missing_counts
        return total

    def _standing_alone(self, state: State) -> State:
        state.time, state.weight_time = self.time, self.weight_time
        if state.spec is not None:
            state.spec = state.spec.ungrouped
        return state

    @property
    def nbytes(self) -> int:
        shared = 0 if self.arrays is None else self.arrays.nbytes
        return self.index.nbytes + shared + sum(state.nbytes for state in self.states.values())
