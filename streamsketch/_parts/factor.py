"""The exact part: the triangular factor of the centred rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from streamsketch._columns.triangular import with_rows
from streamsketch._parts.part import Joint, Part
from streamsketch._types import Array


@dataclass(frozen=True, eq=False)
class Factor(Part):
    AXES: ClassVar = {"R": "dd"}

    R: Array

    def merged(self, other: Self, joint: Joint) -> Self:
        return replace(self, R=with_rows(self.R, np.vstack([other.R, joint.gap])))

    def decayed(self, factor: float) -> Self:
        return replace(self, R=self.R * np.sqrt(factor))

    def _with_columns(self, function: Callable[[Array], Array]) -> Self:
        rows = function(self.R)
        return replace(self, R=with_rows(np.zeros((rows.shape[1],) * 2), rows))
