"""The part behind `keep_q`: (A − shift)·Ω itself, a row for each row."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.operators.streams import RowIds
from streamsketch.parts._block import Block, Context, MergeContext
from streamsketch.parts._part import Field, Part, register
from streamsketch.parts._spec import ColumnMap

_PER_ROW = dict.fromkeys(("weights", "addresses"), Field("n"))


class Chunk(NamedTuple):
    values: Array
    weights: Array
    addresses: RowIds


@register
@dataclass(frozen=True, eq=False)
class KeptRange(Part):
    name = "kept"
    fields: ClassVar = {"shift": Field("d"), "values": Field("nk")} | _PER_ROW

    shift: Array
    # Appending a chunk copies nothing that is already held.
    chunks: tuple[Chunk, ...]
    # On the exact path Ω = I, so the values follow the order of the columns.
    identity: bool

    @classmethod
    def from_block(cls, block: Block, context: Context) -> Self:
        spec, shift = context._spec, block.mean
        values = spec.times_omega(block.to_numpy() - shift)
        return cls(shift, (Chunk(values, block.weights, block._rows.row_ids),), spec.sizes.exact)

    def invariants(self, context: Context) -> dict[str, Any]:
        values, weights, ids = self.whole()
        order, step = np.argsort(ids.table[:, 1]), context._spec.times_omega(self.shift)
        return {"values": values[order] + step, "weights": weights[order]}

    def whole(self) -> Chunk:
        values, weights, addresses = zip(*self.chunks, strict=True)
        return Chunk(np.concatenate(values), np.concatenate(weights), RowIds.stack(addresses))

    def merge(self, other: Self, context: MergeContext) -> Self:
        step = context._spec.times_omega(other.shift - self.shift)
        moved = (chunk._replace(values=chunk.values + step) for chunk in other.chunks)
        return replace(self, chunks=(*self.chunks, *moved))

    def decay(self, factor: float, context: Context) -> Self:
        chunks = tuple(chunk._replace(weights=chunk.weights * factor) for chunk in self.chunks)
        return replace(self, chunks=chunks)

    def reorder(self, order: Array) -> Self:
        columns = order if self.identity else slice(None)
        chunks = tuple(chunk._replace(values=chunk.values[:, columns]) for chunk in self.chunks)
        return replace(self, shift=self.shift[order], chunks=chunks)

    def _map_columns(self, change: ColumnMap) -> Self:
        step = 0.0 if self.identity else change.range_step(self.shift)
        move = change.apply if self.identity else lambda values: values + step
        chunks = tuple(chunk._replace(values=move(chunk.values)) for chunk in self.chunks)
        return replace(self, shift=change.apply(self.shift), chunks=chunks)

    def _saved(self) -> dict[str, Any]:
        return {"shift": self.shift, "identity": self.identity, **self.whole()._asdict()}

    @classmethod
    def _restored(cls, values: dict[str, Any]) -> Self:
        chunk = Chunk(values["values"], values["weights"], values["addresses"])
        return cls(values["shift"], (chunk,), bool(values["identity"]))

    @property
    def _nbytes(self) -> int:
        return sum(a.nbytes for c in self.chunks for a in (c.values, c.weights, c.addresses.table))
