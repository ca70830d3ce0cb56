"""Which partitions this consumer reads, from where, and whether they are still the same ones."""

import time
from collections.abc import Callable
from typing import Any

from streamsketch._base.errors import warn
from streamsketch.kafka._broker import Broker, Key
from streamsketch.kafka._chunks import Chunk, gap_until
from streamsketch.kafka._partitions import Partition, Partitions

_SURVEY_SECONDS = 30.0


class Assignment:
    """`submit` queues chunks for folding, and `flush` waits for them and writes a checkpoint."""

    def __init__(
        self,
        broker: Broker,
        partitions: Partitions,
        submit: Callable[[list[Chunk]], None],
        flush: Callable[[], None],
    ) -> None:
        self._broker, self._partitions = broker, partitions
        self._submit, self._flush = submit, flush
        # The watermarks at the start, which are also where `stop_at_end` stops.
        self._marks: dict[Key, tuple[int, int]] = {}
        self._surveyed = time.monotonic()
        self._failure: BaseException | None = None
        self._has_begun = self.closing = False

    def survey(self, cancelled: Callable[[], bool]) -> None:
        self._marks = self._broker.survey(cancelled)
        if self._marks:
            self._broker.ask_for_ids()
            self._broker.ids(wait=True)

    def begin(self) -> None:
        client = self._broker.client
        if self._broker.in_group:
            client.subscribe(
                self._broker.topics,
                on_assign=self._guarded(self._add),
                on_revoke=self._guarded(self._remove),
            )
        else:
            self._add(list(self._marks))

    def _guarded(self, change: Callable[[list[Key]], None]) -> Callable[[Any, list[Any]], None]:
        """An error must not pass through the client, which would leave its rebalance half done."""

        def callback(_: Any, partitions: list[Any]) -> None:
            try:
                if not self.closing and self._failure is None:
                    change([(each.topic, each.partition) for each in partitions])
            except BaseException as error:
                self._failure = error

        return callback

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def _add(self, keys: list[Key]) -> None:
        starts = self._broker.at({key: self._open(key) for key in keys})
        if self._broker.is_eager:
            self._broker.client.assign(starts)
        else:
            self._broker.client.incremental_assign(starts)
        self._has_begun = True
        self._flush()

    def _remove(self, keys: list[Key]) -> None:
        self._flush()
        self._partitions.give_up(keys)
        self._has_begun = not self._broker.is_eager

    def _open(self, key: Key) -> int:
        """Take a partition on, and give the offset to fetch from."""
        low, high = self._marks.get(key, (0, 0))
        partition = self._partitions.take(key, high if self._broker.starts_at_end else low, high)
        self._check_id(partition, self._broker.ids())
        self._check_end(partition)
        if partition.saved < 0 and low > 0 and not self._broker.starts_at_end:
            warn(
                f"Partition {key[1]} of {key[0]!r} starts at offset {low:,}: retention has removed "
                "the messages before it, so the sketch lacks their rows."
            )
        if low > partition.fetched:
            self._submit([gap_until(partition, low, low)])
        # The last message is fetched again, to see that it is still the same one.
        return max(low, partition.last[0]) if partition.last else partition.fetched

    def low(self, key: Key) -> int:
        marks = self._broker.watermarks(key, cached=True)
        if marks is None or marks[0] < 0:
            marks = self._broker.watermarks(key)
        return marks[0] if marks else 0

    def check(self) -> None:
        broker, ids = self._broker, self._broker.ids()
        for key, partition in self._partitions.owned.items():
            if (marks := broker.watermarks(key, cached=True)) and marks[1] >= 0:
                partition.high = marks[1]
                self._check_end(partition)
            self._check_id(partition, ids)
        if time.monotonic() - self._surveyed > _SURVEY_SECONDS:
            broker.ask_for_ids()
            owned = self._partitions.owned
            if not broker.in_group and (new := [k for k in broker.partitions() if k not in owned]):
                self._add(new)
            self._surveyed = time.monotonic()

    def _check_id(self, partition: Partition, ids: dict[str, str]) -> None:
        known, current = partition.topic_id, ids.get(partition.key[0])
        if known and current and known != current:
            raise partition.recreated(f"its id was {known}, and is now {current}")
        partition.topic_id = known or current

    def _check_end(self, partition: Partition) -> None:
        # The end that we know of may just be old, so the broker is asked again.
        if partition.high < partition.fetched and (marks := self._broker.watermarks(partition.key)):
            partition.high = marks[1]
            if partition.high < partition.fetched:
                raise partition.recreated(
                    f"partition {partition.key[1]} was read up to offset {partition.fetched:,}, "
                    f"and now ends at {partition.high:,}"
                )

    def _unread(self) -> list[Key]:
        return [
            key
            for key, p in self._partitions.owned.items()
            if not (p.at_end or (p.has_answered and p.fetched >= self._marks.get(key, (0, 0))[1]))
        ]

    def awaited(self, stop_at_end: bool) -> list[Key]:
        """The partitions that must answer. A member that has none to read waits for the others'."""
        own = self._unread() if stop_at_end else list(self._partitions.owned)
        return own or list(self._marks)

    def offsets_to_end(self) -> int:
        """How far the partitions that we read still are from where `stop_at_end` stops."""
        owned, marks = self._partitions.owned, self._marks
        return sum(max(0, marks.get(key, (0, 0))[1] - owned[key].fetched) for key in self._unread())

    def has_read_own(self) -> bool:
        return self._has_begun and not self._unread()

    def others_have_read(self) -> bool:
        return all(
            key in self._partitions.owned
            or low == high
            or self._partitions.saved_position(key) >= high
            for key, (low, high) in self._marks.items()
        )
