"""The embedding part: S·[1, XΩ, X] for X = A − shift. It is linear, so it merges by addition."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from streamsketch._parts.design import Design
from streamsketch._parts.part import Joint, Part, Recolumning
from streamsketch._types import Array


@dataclass(frozen=True, eq=False)
class Embedding(Part):
    AXES: ClassVar = {"shift": "d", "ones": "m", "range": "ml", "data": "md"}

    shift: Array
    ones: Array
    range: Array
    data: Array

    def rebased(self, shift: Array, design: Design) -> Self:
        """The same rows, relative to another shift."""
        step = self.shift - shift
        data = np.outer(self.ones, step)
        data += self.data
        moved = self.range + np.outer(self.ones, design.times_omega(step))
        return replace(self, shift=shift, range=moved, data=data)

    def merged(self, other: Self, joint: Joint) -> Self:
        # The heavier side's shift is nearer the bulk of the rows.
        light, heavy = sorted((other, self), key=lambda part: part.ones @ part.ones)
        moved = light.rebased(heavy.shift, joint.design)
        data = np.add(moved.data, heavy.data, out=moved.data)
        return replace(
            heavy, ones=self.ones + other.ones, range=heavy.range + moved.range, data=data
        )

    def decayed(self, factor: float) -> Self:
        root = np.sqrt(factor)
        return replace(self, ones=self.ones * root, range=self.range * root, data=self.data * root)

    def recolumned(self, change: Recolumning) -> Self:
        moved = self.range + np.outer(self.ones, change.range_step(self.shift))
        return replace(self._with_columns(change.apply), range=moved)
