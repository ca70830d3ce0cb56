"""The part behind `keep_q`: (A − shift)·Ω itself, a row for each row."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from streamsketch._operators.addresses import Addresses
from streamsketch._parts.part import Joint, Part, Recolumning
from streamsketch._types import Array


class Chunk(NamedTuple):
    values: Array
    weights: Array
    addresses: Addresses


@dataclass(frozen=True, eq=False)
class KeptRange(Part):
    AXES: ClassVar = {"shift": "d", "values": "nk", "weights": "n", "addresses": "n"}

    shift: Array
    # Appending a chunk copies nothing that is already held.
    chunks: tuple[Chunk, ...]
    # On the exact path Ω = I, so the values follow the order of the columns.
    identity: bool

    def whole(self) -> Chunk:
        values, weights, addresses = zip(*self.chunks, strict=True)
        return Chunk(np.concatenate(values), np.concatenate(weights), Addresses.stack(addresses))

    def merged(self, other: Self, joint: Joint) -> Self:
        step = joint.design.times_omega(other.shift - self.shift)
        moved = (chunk._replace(values=chunk.values + step) for chunk in other.chunks)
        return replace(self, chunks=(*self.chunks, *moved))

    def decayed(self, factor: float) -> Self:
        chunks = tuple(chunk._replace(weights=chunk.weights * factor) for chunk in self.chunks)
        return replace(self, chunks=chunks)

    def reordered(self, order: Array) -> Self:
        columns = order if self.identity else slice(None)
        chunks = tuple(chunk._replace(values=chunk.values[:, columns]) for chunk in self.chunks)
        return replace(self, shift=self.shift[order], chunks=chunks)

    def recolumned(self, change: Recolumning) -> Self:
        step = None if self.identity else change.range_step(self.shift)
        chunks = tuple(
            chunk._replace(
                values=change.apply(chunk.values) if step is None else chunk.values + step
            )
            for chunk in self.chunks
        )
        return replace(self, shift=change.apply(self.shift), chunks=chunks)

    def saved(self) -> dict[str, Any]:
        return {"shift": self.shift, "identity": self.identity, **self.whole()._asdict()}

    @classmethod
    def restored(cls, values: dict[str, Any]) -> Self:
        chunk = Chunk(values["values"], values["weights"], values["addresses"])
        return cls(values["shift"], (chunk,), bool(values["identity"]))

    @property
    def nbytes(self) -> int:
        return sum(
            c.values.nbytes + c.weights.nbytes + c.addresses.table.nbytes for c in self.chunks
        )
