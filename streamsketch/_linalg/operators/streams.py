"""Row ids and column names, and the streams of random numbers that follow from them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamsketch._base.types import Array


class Streams(NamedTuple):
    """A Philox key and counter for each row or column."""

    keys: Array
    counters: Array
    places: Array

    def at(self, inputs: Any) -> "Streams":
        return Streams(self.keys[inputs], self.counters[inputs], self.places[inputs])


def _hashes(texts: Iterable[str]) -> Array:
    digests = [blake2b(t.encode("utf-8", "surrogatepass"), digest_size=8).digest() for t in texts]
    return np.frombuffer(b"".join(digests), "<i8").astype(np.int64)


def _hash(text: str) -> int:
    return int(_hashes([text])[0])


def numbered_streams(seed: int, part: str, counters: Array) -> Streams:
    keys = np.full(len(counters), _hash(f"{seed}/{part}"), np.int64)
    return Streams(keys, counters, np.zeros(len(counters), np.int64))


def column_streams(seed: int, part: str, names: Sequence[str]) -> Streams:
    """A column's stream follows from its name, so that the columns' order does not matter."""
    return numbered_streams(seed, part, _hashes(names))


@dataclass(frozen=True)
class RowIds:
    """Each row's source, its offset there, and its place among the rows at that offset."""

    names: tuple[str, ...]
    # n × 3: an index into `names`, the offset, the place.
    table: Array

    @classmethod
    def run(cls, source: str, start: int, count: int) -> "RowIds":
        return cls.at(source, start, range(count))

    @classmethod
    def at(cls, source: str, start: int, rows: range | Array) -> "RowIds":
        table = np.zeros((len(rows), 3), np.int64)
        table[:, 1] = start + (
            np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
        )
        return cls((source,), table)

    @classmethod
    def stack(cls, pieces: Sequence["RowIds"]) -> "RowIds":
        numbers: dict[str, int] = {}
        table, start = np.concatenate([piece.table for piece in pieces]), 0
        for piece in pieces:
            renumbered = np.array([numbers.setdefault(n, len(numbers)) for n in piece.names], int)
            table[start : start + len(piece), 0] = renumbered[piece.table[:, 0]]
            start += len(piece)
        return cls(tuple(numbers), table)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: Any) -> "RowIds":
        return RowIds(self.names, self.table[rows])

    def streams(self, seed: int, part: str) -> Streams:
        keys = np.array([_hash(f"{seed}/{part}/{name}") for name in self.names], np.int64)
        return Streams(keys[self.table[:, 0]], self.table[:, 1].copy(), self.table[:, 2].copy())

    def to_arrow(self) -> pa.Table:
        sources = pa.array(self.names, pa.large_string()).take(self.table[:, 0])
        return pa.table({"_source": sources, "_offset": self.table[:, 1]})
