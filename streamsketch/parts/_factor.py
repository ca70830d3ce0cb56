"""The exact part: the triangular factor of the centred rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.triangular import with_rows
from streamsketch.parts._block import Block, Context, MergeContext
from streamsketch.parts._part import Field, Part, register


@register
@dataclass(frozen=True, eq=False)
class Factor(Part):
    name = "factor"
    fields: ClassVar = {"R": Field("dd")}

    R: Array

    @classmethod
    def from_block(cls, block: Block, context: Context) -> Self:
        return cls(with_rows(np.zeros((block.shape[1],) * 2), block._centered()))

    def invariants(self, context: Context) -> dict[str, Any]:
        return {"gram": self.R.T @ self.R}

    def merge(self, other: Self, context: MergeContext) -> Self:
        return replace(self, R=with_rows(self.R, np.vstack([other.R, context.mean_correction])))

    def decay(self, factor: float, context: Context) -> Self:
        return replace(self, R=self.R * np.sqrt(factor))

    def _with_columns(self, function: Callable[[Array], Array]) -> Self:
        rows = function(self.R)
        return replace(self, R=with_rows(np.zeros((rows.shape[1],) * 2), rows))
