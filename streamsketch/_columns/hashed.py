"""Labels hashed into a fixed number of columns."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyarrow as pa

from streamsketch._base.config import whole_number
from streamsketch._base.types import Array
from streamsketch._columns.arrow.entries import block_of, entries_of, holds_many
from streamsketch._columns.arrow.labels import Labels
from streamsketch._columns.encodings import Encoding, MissingRule, Place
from streamsketch._linalg.kernels.murmur import hash_strings
from streamsketch._linalg.sparse import Block


def hashes(text: pa.LargeStringArray) -> Array:
    out = np.empty(len(text), np.int64)
    if len(text):
        _, offsets, data = text.buffers()
        starts = np.frombuffer(offsets, np.int64, len(text) + 1, 8 * text.offset)
        letters = np.frombuffer(data or b"", np.uint8)
        # One signature, whether or not Arrow's buffers may be written to.
        starts.flags.writeable = letters.flags.writeable = False
        hash_strings(starts, letters, out)
    return out


@dataclass(frozen=True)
class Hashed(Encoding):
    KIND: ClassVar = "hashed"

    size: int

    def __post_init__(self) -> None:
        whole_number("size", self.size, 1)

    @property
    def width(self) -> int:
        return self.size

    def names(self, column: str) -> list[str]:
        return [f"{column}#{index}" for index in range(self.size)]

    def read(self, column: pa.Array, place: Place, rule: MissingRule) -> Block:
        entries = entries_of(column, place)
        labels = Labels.of(entries.keys, place)
        if not holds_many(column.type):
            entries.nulls[labels.codes < 0] = True
        hashed = hashes(labels.text())
        columns = np.append(np.abs(hashed) % self.size, -1)[labels.codes]
        # With signs, labels that collide leave inner products unbiased.
        signs = np.append(np.where(hashed < 0, -1.0, 1.0), 0.0)[labels.codes]
        signed = entries._replace(values=entries.values * signs)
        return block_of(signed, columns, self.size, place, rule)
