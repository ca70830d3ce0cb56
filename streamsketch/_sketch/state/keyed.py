"""A state for each key, under one spec and one ledger."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from streamsketch._sketch.state.base import BaseState, mixed_kinds
from streamsketch._sketch.state.state import State
from streamsketch.parts._spec import SketchSpec


@dataclass(eq=False)
class KeyedState(BaseState):
    """A subclass says in `route` which key each row has.

    The ledger has every row seen, so a replay is skipped even after its key has gone. The ledgers
    of the `states` are empty.
    """

    states: dict[Any, State] = field(default_factory=dict)
    # The keys whose states this fork has forked in turn, and may write to.
    _forked: set[Any] = field(default_factory=set)

    def fork(self) -> Self:
        fork = super().fork()
        fork.states, fork._forked = dict(self.states), set()
        return fork

    def leaves(self) -> list[State]:
        return list(self.states.values())

    def blank(self) -> State:
        return State(self.options, spec=self.spec)

    def writable(self, key: Any) -> State:
        if key not in self.states:
            self.states[key] = self.blank()
        elif key not in self._forked:
            self.states[key] = self.states[key].fork()
        self._forked.add(key)
        return self.states[key]

    def flushed(self) -> Self:
        states = {key: state.flushed() for key, state in self.states.items()}
        return replace(self, states=states, _forked=set())

    def total(self) -> State:
        total = self.blank()
        for key in sorted(self.states):
            total.merge(self.states[key])
        total.ledger, total.n_replayed = self.ledger.copy(), self.n_replayed
        return total

    def merge(self, other: BaseState) -> None:
        if not isinstance(other, type(self)):
            raise mixed_kinds(self, other)
        other = self.reconcile(other)
        for key in self._keys_to_merge(other):
            self.writable(key).merge(other.states[key])

    def convert(self, spec: SketchSpec, name: str) -> None:
        for key in self.states:
            self.writable(key).convert(spec, f"{name}/{key}")
        self.options, self.spec = spec.options, spec

    def _keys_to_merge(self, other: Self) -> list[Any]:
        """Take over all that `other` holds beside its `states`, and say which of those to merge."""
        common = self.blank()
        common.merge(other.blank())
        self.spec = common.spec
        self.ledger.merge(other.ledger)
        self.n_late += other.n_late
        self.n_replayed += other.n_replayed
        return list(other.states)
