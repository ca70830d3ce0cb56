"""The state of each partition: in memory for those that we read, and on disk for the rest."""

import os
from collections.abc import Iterable
from typing import Any

from streamsketch._base.errors import DataError
from streamsketch._sketch.state.base import BaseState
from streamsketch.kafka._broker import Key
from streamsketch.kafka._checkpoints import Checkpoints, position_of

_NOTED_COUNTS = ("n_rows", "n_messages", "n_bad", "n_tombstones", "n_lost", "n_dropped", "n_late")


def source_of(key: Key) -> str:
    return f"kafka:{key[0]}/{key[1]}"


def file_of(key: Key) -> str:
    # A leading dot would hide the file.
    return f"{'%2E' + key[0][1:] if key[0][0] == '.' else key[0]}-{key[1]}.sketch"


class Partition:
    """Only the folding thread replaces `held`. The fetching thread owns the other attributes."""

    def __init__(self, key: Key, held: BaseState, high: int) -> None:
        self.key, self.source, self.held, self.high = key, source_of(key), held, high
        # Offsets before this are in `held`, or on their way there.
        self.fetched = self.saved = self.position
        # The offset and checksum of the last message, by which the topic is known again.
        self.last: list[int] | None = self.note.get("last")
        self.topic_id: str | None = self.note.get("topic_id")
        self.has_answered = self.at_end = False

    @property
    def position(self) -> int:
        return position_of(self.held, self.source)

    @property
    def note(self) -> dict[str, Any]:
        return self.held.ledger.notes[self.source]

    def recreated(self, evidence: str) -> DataError:
        return DataError(
            f"Topic {self.key[0]!r} was recreated or truncated since it was sketched: {evidence}. "
            "Its offsets now mean other rows. Start again with a new checkpoint folder."
        )


class Partitions:
    """Its dicts are replaced and never edited, so any thread may read them without a lock."""

    def __init__(self, checkpoints: Checkpoints) -> None:
        self.checkpoints = checkpoints
        self.owned: dict[Key, Partition] = {}
        # Those owned, and those given up that could not be saved yet.
        self._kept: dict[Key, Partition] = {}
        self._summaries: dict[str, tuple[Any, dict[str, int]]] = {}

    def take(self, key: Key, start: int, high: int) -> Partition:
        """Resume from the furthest state that there is, or else begin at `start`."""
        source, saved = source_of(key), self.checkpoints.read(file_of(key))
        known = [] if saved is None else [saved]
        known += [self._kept[key].held] if key in self._kept else []
        if not known:
            known = [self.checkpoints.blank.fork()]
            known[0].ledger.notes[source] = {"start": start, "time": self.checkpoints.time_field}
        partition = Partition(key, max(known, key=lambda held: position_of(held, source)), high)
        partition.saved = -1 if saved is None else position_of(saved, source)
        self._kept, self.owned = self._kept | {key: partition}, self.owned | {key: partition}
        return partition

    def give_up(self, keys: Iterable[Key]) -> None:
        self.owned = {key: self.owned[key] for key in self.owned.keys() - set(keys)}
        self._kept = {
            key: p for key, p in self._kept.items() if key in self.owned or p.saved < p.position
        }

    def save(self, *, wait: bool) -> dict[Key, int]:
        """Write what has moved on. Gives the offsets that are safe to commit."""
        if self.checkpoints.folder is None:
            return {}
        for key, partition in self._kept.items():
            held = partition.held
            position = position_of(held, partition.source)
            # Until some message is accepted, the format or the options may simply be wrong.
            in_doubt = partition.note.get("n_bad") and self.checkpoints.spec is None
            due = position > partition.saved and not in_doubt
            if due and self.checkpoints.save(file_of(key), partition.source, held, wait=wait):
                partition.saved = position
        self.give_up([])
        return {key: p.saved for key, p in self.owned.items() if p.saved > 0}

    def _in_memory(self) -> dict[str, BaseState]:
        owned = self.owned
        return {
            file_of(key): p.held
            for key, p in self._kept.items()
            if key in owned or p.position > self.saved_position(key)
        }

    def total(self) -> BaseState:
        states, total = self._in_memory(), self.checkpoints.blank.fork()
        for name in sorted({*states, *self.checkpoints.names()}):
            if (held := states.get(name) or self.checkpoints.read(name)) is not None:
                total.merge(held)
        return total

    def counts(self) -> dict[str, int]:
        states = self._in_memory()
        parts = [_summary(held) for held in states.values()]
        parts += [self._on_disk(name) for name in self.checkpoints.names() if name not in states]
        return {name: sum(part.get(name, 0) for part in parts) for name in _NOTED_COUNTS}

    def saved_position(self, key: Key) -> int:
        return self._on_disk(file_of(key)).get("position", 0)

    def _on_disk(self, name: str) -> dict[str, int]:
        if self.checkpoints.folder is None or not os.path.exists(self.checkpoints.path(name)):
            return {}
        stat = os.stat(self.checkpoints.path(name))
        stamp = stat.st_ino, stat.st_mtime_ns, stat.st_size
        if name not in self._summaries or self._summaries[name][0] != stamp:
            held = self.checkpoints.read(name)
            self._summaries[name] = stamp, {} if held is None else _summary(held)
        return self._summaries[name][1]


def _summary(held: BaseState) -> dict[str, int]:
    source, note = next(iter(held.ledger.notes.items()))
    counts = {name: note.get(name, 0) for name in _NOTED_COUNTS}
    return counts | {"position": position_of(held, source)}
