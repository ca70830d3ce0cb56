"""Sorting what the client fetched into new messages by partition, with no Python for each."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress, repeat
from operator import is_not, itemgetter, methodcaller
from typing import Any

import numpy as np

from streamsketch._base.types import Array
from streamsketch.kafka._broker import Key
from streamsketch.kafka._formats.decoded import Headers
from streamsketch.kafka._partitions import Partition


class _Headers(Sequence[Any]):
    """The headers of each message, which the client converts only when they are looked up."""

    def __init__(self, messages: list[Any]) -> None:
        self._messages = messages

    def __len__(self) -> int:
        return len(self._messages)

    def __iter__(self) -> Iterator[Any]:
        return map(methodcaller("headers"), self._messages)

    def __getitem__(self, at: Any) -> Any:
        found = self._messages[at]
        return _Headers(found) if isinstance(at, slice) else found.headers()


@dataclass
class Chunk:
    """The offsets of one partition from its position up to `stop`."""

    partition: Partition
    stop: int
    # Of the messages that have a value.
    values: list[bytes] = field(default_factory=list)
    offsets: Array = field(default_factory=lambda: np.empty(0, np.int64))
    times: Array | None = None
    headers: Headers = None
    n_tombstones: int = 0
    n_lost: int = 0
    note: dict[str, Any] = field(default_factory=dict)


def _numbers(messages: list[Any], method: str) -> Array:
    return np.fromiter(map(getattr(type(messages[0]), method), messages), np.int64, len(messages))


def without_events(fetched: list[Any]) -> tuple[list[Any], list[Any]]:
    """The messages, and the errors and ends of partitions that came among them."""
    errors = list(map(type(fetched[0]).error, fetched)) if fetched else []
    # By identity: the client's errors cannot be compared with None.
    is_event = np.fromiter(map(is_not, errors, repeat(None)), bool, len(errors))
    if not is_event.any():
        return fetched, []
    return list(compress(fetched, (~is_event).tolist())), list(compress(fetched, is_event.tolist()))


def by_partition(messages: list[Any], topics: list[str]) -> Iterator[tuple[Key, list[Any]]]:
    if not messages:
        return
    codes = _numbers(messages, "partition") * len(topics)
    if len(topics) > 1:
        numbers = {name: number for number, name in enumerate(topics)}
        names = map(type(messages[0]).topic, messages)
        codes += np.fromiter(map(numbers.__getitem__, names), np.int64, len(messages))
    if not (codes[1:] >= codes[:-1]).all():
        order = np.argsort(codes, kind="stable")
        codes, messages = codes[order], list(map(messages.__getitem__, order.tolist()))
    starts = [0, *(np.flatnonzero(np.diff(codes)) + 1).tolist()]
    for start, stop in zip(starts, [*starts[1:], len(codes)], strict=True):
        number, topic = divmod(int(codes[start]), len(topics))
        yield (topics[topic], number), messages[start:stop]


def _mark(message: Any) -> list[int]:
    return [message.offset(), zlib.crc32(message.value() or b"", message.timestamp()[1] % 2**32)]


def chunk_of(
    partition: Partition, messages: list[Any], low: Callable[[], int], *, timed: bool
) -> Chunk | None:
    """The new ones among `messages`. `low` gives the first offset that the broker still has."""
    offsets, start, kind = _numbers(messages, "offset"), partition.fetched, type(messages[0])
    # After a rebalance, messages may come again.
    fresh = offsets > np.maximum.accumulate(np.concatenate([[start - 1], offsets[:-1]]))
    if not fresh.all():
        if (last := partition.last) is not None:
            for index in np.flatnonzero(offsets == last[0]):
                if _mark(messages[index]) != last:
                    raise partition.recreated(
                        f"offset {last[0]:,} of partition {partition.key[1]} holds another message"
                    )
        offsets, messages = offsets[fresh], list(compress(messages, fresh.tolist()))
        if not messages:
            return None
    chunk = Chunk(partition, int(offsets[-1]) + 1, list(map(kind.value, messages)), offsets)
    if chunk.stop - start > len(offsets):
        edge = min(max(low(), start), chunk.stop)
        chunk.n_lost = edge - start - int(np.searchsorted(offsets, edge))
    if timed:
        stamps = np.array(list(map(itemgetter(1), map(kind.timestamp, messages))), np.float64)
        chunk.times = np.where(stamps < 0, np.nan, stamps / 1000)
    chunk.headers = _Headers(messages)
    if not all(chunk.values):
        kept = np.fromiter(map(is_not, chunk.values, repeat(None)), bool, len(offsets))
        chunk.values, chunk.offsets = list(compress(chunk.values, kept.tolist())), offsets[kept]
        chunk.times = None if chunk.times is None else chunk.times[kept]
        chunk.headers = _Headers(list(compress(messages, kept.tolist())))
        chunk.n_tombstones = len(offsets) - len(chunk.values)
    partition.fetched, partition.last = chunk.stop, _mark(messages[-1])
    chunk.note = {"last": partition.last, "topic_id": partition.topic_id}
    return chunk


def gap_until(partition: Partition, stop: int, low: int) -> Chunk:
    """Offsets that hold no message for us: markers of transactions, or what retention took."""
    start, partition.fetched = partition.fetched, stop
    return Chunk(partition, stop, n_lost=max(0, min(low, stop) - start))
