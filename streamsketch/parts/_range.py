"""The range part: R and B = QᵀA, where QR = AΩ and A is centred."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from streamsketch._base.types import Array
from streamsketch.parts._block import Block, Context, MergeContext
from streamsketch.parts._part import Field, Part, register
from streamsketch.parts._spec import SketchSpec

_CUTOFF = 2e-15


@register
@dataclass(frozen=True, eq=False)
class Range(Part):
    name = "range"
    fields: ClassVar = {"R": Field("rl"), "B": Field("rd")}

    R: Array
    B: Array

    @classmethod
    def from_block(cls, block: Block, context: Context) -> Self:
        Q, R = np.linalg.qr(context._spec.times_omega(X := block._centered()))
        return cls(R, Q.T @ X)

    def invariants(self, context: Context) -> dict[str, Any]:
        return {"range": self.R.T @ self.R, "gram": self.B.T @ self.B}

    def merge(self, other: Self, context: MergeContext) -> Self:
        Q, R = np.linalg.qr(
            np.vstack([self.R, other.R, context._spec.times_omega(context.mean_correction)])
        )
        return replace(self, R=R, B=Q.T @ np.vstack([self.B, other.B, context.mean_correction]))

    def decay(self, factor: float, context: Context) -> Self:
        return replace(self, R=self.R * np.sqrt(factor), B=self.B * np.sqrt(factor))

    def resolved(self, spec: SketchSpec, squares: Array) -> tuple[Array, Array]:
        """P and B such that Q = AΩ·P is orthonormal and B = QᵀA, without R's null space."""
        # A column of AΩ is judged against what went into it, so cancellation counts as zero.
        scales = np.sqrt(squares @ spec.omega_matrix**2)
        scales[scales == 0] = 1.0
        U, sizes, Vt = np.linalg.svd(self.R / scales, full_matrices=False)
        kept = sizes > _CUTOFF * np.sqrt(len(scales)) * max(sizes[0], 1.0)
        return Vt[kept].T / sizes[kept] / scales[:, None], U[:, kept].T @ self.B
