"""What runs on a worker. A task only returns a value, so one that is run again counts once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from streamsketch._base.config.registry import PARTS
from streamsketch._base.errors import collected_warnings, warn
from streamsketch._base.threads import cpu_share
from streamsketch._sketch import storage
from streamsketch._sketch.ingest.transaction import Transaction
from streamsketch._sketch.state.base import BaseState

T = TypeVar("T")

FAN_IN = 4
RETRIES = 2

# Adds some rows to an empty transaction.
Fill = Callable[[Transaction], None]


@dataclass(frozen=True, repr=False)
class Partial:
    """The sketch of some of the rows, as it travels, and the warnings that they raised."""

    encoded: bytes
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, state: BaseState, warnings: Iterable[str] = ()) -> "Partial":
        return cls(bytes(storage.encode(state.flushed())), tuple(dict.fromkeys(warnings)))

    def state(self) -> BaseState:
        return storage.decode(self.encoded, "A worker's sketch")


class Job:
    """What all the tasks of one pass share: the options, the columns and any learnt Ω."""

    def __init__(self, state: BaseState, threads: int) -> None:
        self._blank = Partial.of(state.emptied())
        # Classes travel with the job, so that a worker need not have imported them.
        self._parts = {name: PARTS[name] for name in state.options.parts}
        self.threads = threads

    def sketch(self, fill: Fill) -> Partial:
        PARTS.update(self._parts)
        with cpu_share(self.threads), collected_warnings() as warnings:
            transaction = Transaction(self._blank.state(), self.threads)
            fill(transaction)
            # Not `commit`: the driver warns of dropped rows, with the count of all workers.
            return Partial.of(transaction.state, warnings)

    def merge(self, partials: Iterable[Partial]) -> Partial:
        PARTS.update(self._parts)
        with cpu_share(self.threads):
            return Partial.of(*merge_all(partials))


def merge_all(partials: Iterable[Partial]) -> tuple[BaseState, list[str]]:
    """The rows of one or more partials, in order, and their warnings. They merge in pairs."""
    warnings: list[str] = []
    waiting: list[BaseState] = []

    def merge_last_two() -> None:
        last = waiting.pop()
        waiting[-1].merge(last)

    for count, partial in enumerate(partials, 1):
        warnings += partial.warnings
        waiting.append(partial.state())
        while len(waiting) > count.bit_count():
            merge_last_two()
    while len(waiting) > 1:
        merge_last_two()
    return waiting[0], warnings


def tree(leaves: list[T], merge: Callable[[list[T]], T]) -> T:
    """Merge neighbours, level by level, so that the rows keep their order."""
    while len(leaves) > 1:
        groups = [leaves[start : start + FAN_IN] for start in range(0, len(leaves), FAN_IN)]
        leaves = [merge(group) if len(group) > 1 else group[0] for group in groups]
    return leaves[0]


def warn_once(messages: Iterable[str]) -> None:
    for message in dict.fromkeys(messages):
        warn(message)
