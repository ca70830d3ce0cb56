"""Telling the user why no messages come: refusals, outages and open transactions."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

from streamsketch._base.errors import warn
from streamsketch.kafka._broker import Broker, Key
from streamsketch.kafka._partitions import Partition

_HOPELESS = ("TOPIC_AUTHORIZATION_FAILED", "GROUP_AUTHORIZATION_FAILED", "_BAD_COMPRESSION",
             "_NOT_IMPLEMENTED", "_BAD_MSG", "MSG_SIZE_TOO_LARGE", "INCONSISTENT_GROUP_PROTOCOL",
             "INVALID_SESSION_TIMEOUT", "_FATAL")  # fmt: skip
# Brokers close idle connections, and leaders move. Neither takes this long to mend.
_GRACE_SECONDS = 5.0
# A question to the cluster holds up the partitions that are well, so it is short and rare.
_PROBE_SECONDS = 2.0


class Trouble:
    """A client's error only raises suspicion. In an outage, a partition then fails to answer."""

    def __init__(self, broker: Broker, stop_at_end: bool) -> None:
        self._broker, self._stop_at_end = broker, stop_at_end
        self._patience = broker.settings.patience
        self._pause = min(_PROBE_SECONDS, self._patience / 4)
        # The question may have to wait behind a fetch.
        self._timeout = _PROBE_SECONDS + broker.settings.fetch_wait
        self._probed_at = self._heard_at = time.monotonic()
        self._complaints: set[str] = set()
        # For each partition, how far it was fetched, and since when.
        self._progress: dict[Key, tuple[int, float]] = {}
        self._silent: tuple[Key, float] | None = None
        self._has_warned = False
        self._held_back: set[Key] = set()

    def hear(self, error: Any) -> None:
        """An error that came among the messages."""
        broker, name = self._broker, error.name()
        if name == "GROUP_AUTHORIZATION_FAILED" and not broker.in_group:
            return  # The client looks up its group even if it joins none, and reads without it.
        failure = broker.error(f"Kafka reports: {error.str().rstrip('.')}.{broker.remedy(error)}")
        if error.fatal() or name in _HOPELESS:
            raise failure
        broker.note(error)
        if name not in self._complaints:
            self._complaints.add(name)
            warn(f"{failure} The consumer keeps trying.")

    def check(self, owned: Mapping[Key, Partition], awaited: list[Key]) -> None:
        """`awaited` are the partitions without which the consumer cannot go on."""
        now = time.monotonic()
        for key, partition in owned.items():
            if key not in self._progress or self._progress[key][0] != partition.fetched:
                self._progress[key] = partition.fetched, now
                self._heard_at = now
        if now - self._probed_at < self._pause:
            return
        # A broker that hangs gives no error for minutes while a member waits to join its group.
        if self._broker.cause or self._silent or now - self._heard_at >= self._patience:
            self._probe(awaited)
        if not (self._stop_at_end or self._silent):
            idle = [p for key, p in owned.items() if now - self._progress[key][1] >= self._patience]
            self.check_transactions(idle)
        self._probed_at = time.monotonic()

    def _probe(self, keys: list[Key]) -> None:
        broker, asked_at = self._broker, time.monotonic()
        last, since = self._silent or (None, asked_at)
        key = next((k for k in self._suspects(keys, last) if not self._answers(k)), None)
        if key is None:
            broker.cause, self._silent, self._has_warned = "", None, False
            self._heard_at = time.monotonic()
            return
        self._silent, seconds = (key, since), time.monotonic() - since
        what = f"Kafka did not answer in {seconds:.0f} seconds for partition {key[1]} of {key[0]!r}"
        cause = broker.cause or "The connection is open, but silent."
        if self._stop_at_end and seconds >= self._patience:
            raise broker.error(
                f"{what}. {cause} Run again when it is back: a checkpoint keeps the rows "
                "so far. To wait longer, raise socket.timeout.ms."
            )
        if not self._has_warned and seconds >= min(_GRACE_SECONDS, self._patience / 2):
            self._has_warned = True
            warn(str(broker.error(f"{what}. {cause} The consumer keeps trying.")))

    def _suspects(self, keys: list[Key], last: Key | None) -> Iterator[Key]:
        yield from (key for key in keys if key == last)
        yield from self._broker.one_per_leader(keys)

    def _answers(self, key: Key) -> bool:
        return self._broker.watermarks(key, timeout=self._timeout) is not None

    def check_transactions(self, partitions: list[Partition]) -> None:
        """Warn, once for each, of those that have been read up to a transaction that is open."""
        found = []
        for partition in partitions:
            if partition.key in self._held_back or partition.high <= partition.fetched:
                continue
            # Fetches tell where the log ends. Asked, the broker tells where its settled part does.
            marks = self._broker.watermarks(partition.key, timeout=self._timeout)
            if marks is None:
                break
            if marks[1] == partition.fetched:
                found.append(partition)
        if found:
            self._held_back.update(partition.key for partition in found)
            (topic, number), others = found[0].key, len(found) - 1
            also = f", and in {others} other partition{'s' * (others > 1)}" if others else ""
            warn(
                f"A producer's transaction is open at offset {found[0].fetched:,} of partition "
                f"{number} of {topic!r}{also}. The sketch lacks the "
                f"{sum(p.high - p.fetched for p in found):,} offsets from there on, which can be "
                "read once it commits, aborts or times out."
            )
