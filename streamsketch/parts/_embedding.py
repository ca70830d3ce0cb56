"""The embedding part: S·[1, XΩ, X] for X = A − shift. It is linear, so it merges by addition."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from streamsketch._base.types import Array
from streamsketch._columns.rows import Rows
from streamsketch._linalg.operators.choice import Operator, row_operator
from streamsketch.parts._block import Block, Context, MergeContext
from streamsketch.parts._part import Field, Part, register
from streamsketch.parts._spec import ColumnMap, SketchSpec


@register
@dataclass(frozen=True, eq=False)
class Embedding(Part):
    name = "embedding"
    fields: ClassVar = {
        "shift": Field("d"),
        "ones": Field("m"),
        "range": Field("ml"),
        "data": Field("md"),
    }

    shift: Array
    ones: Array
    range: Array
    data: Array

    @classmethod
    def from_block(cls, block: Block, context: Context) -> Self:
        S, X = embedding_operator(block._rows, context._spec).to_array().T, block.to_numpy()
        X -= (shift := block.mean)
        return cls(shift, S.sum(axis=1), S @ context._spec.times_omega(X), S @ X)

    def invariants(self, context: Context) -> dict[str, Any]:
        return self.rebased(0 * self.shift, context._spec)._saved()

    def rebased(self, shift: Array, spec: SketchSpec) -> Self:
        """The same rows, relative to another shift."""
        step = self.shift - shift
        data = np.outer(self.ones, step)
        data += self.data
        moved = self.range + np.outer(self.ones, spec.times_omega(step))
        return replace(self, shift=shift, range=moved, data=data)

    def merge(self, other: Self, context: MergeContext) -> Self:
        # The heavier side's shift is nearer the bulk of the rows.
        light, heavy = sorted((other, self), key=lambda part: part.ones @ part.ones)
        moved = light.rebased(heavy.shift, context._spec)
        data = np.add(moved.data, heavy.data, out=moved.data)
        return replace(
            heavy, ones=self.ones + other.ones, range=heavy.range + moved.range, data=data
        )

    def decay(self, factor: float, context: Context) -> Self:
        # The first rows chose the shift, and the stream may since have moved far from it.
        near, root = self.rebased(context._parts["moments"].mean, context._spec), np.sqrt(factor)
        return replace(near, ones=near.ones * root, range=near.range * root, data=near.data * root)

    def _map_columns(self, change: ColumnMap) -> Self:
        moved = self.range + np.outer(self.ones, change.range_step(self.shift))
        return replace(self._with_columns(change.apply), range=moved)


def embedding_operator(rows: Rows, spec: SketchSpec) -> Operator:
    """The columns of S that belong to these rows, times the square roots of their weights."""
    # A `basis` depends on the first pass's S, so the last pass needs another.
    stream = "embedding" if spec.basis is None else "embedding/last"
    streams, size = rows.row_ids.streams(spec.options.seed, stream), spec.sizes.embedding_size
    return row_operator(spec.options.operator, streams, size).scaled(rows.sqrt_weights)
