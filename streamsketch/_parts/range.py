"""The range part: R and B = QᵀA, where QR = AΩ and A is centred."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from streamsketch._parts.design import Design
from streamsketch._parts.part import Joint, Part
from streamsketch._types import Array

_CUTOFF = 2e-15


@dataclass(frozen=True, eq=False)
class Range(Part):
    AXES: ClassVar = {"R": "rl", "B": "rd"}

    R: Array
    B: Array

    def merged(self, other: Self, joint: Joint) -> Self:
        Q, R = np.linalg.qr(np.vstack([self.R, other.R, joint.design.times_omega(joint.gap)]))
        return replace(self, R=R, B=Q.T @ np.vstack([self.B, other.B, joint.gap]))

    def decayed(self, factor: float) -> Self:
        return replace(self, R=self.R * np.sqrt(factor), B=self.B * np.sqrt(factor))

    def resolved(self, design: Design, squares: Array) -> tuple[Array, Array]:
        """P and B such that Q = AΩ·P is orthonormal and B = QᵀA, without R's null space."""
        # A column of AΩ is judged against what went into it, so cancellation counts as zero.
        scales = np.sqrt(squares @ design.omega_matrix**2)
        scales[scales == 0] = 1.0
        U, sizes, Vt = np.linalg.svd(self.R / scales, full_matrices=False)
        kept = sizes > _CUTOFF * np.sqrt(len(scales)) * max(sizes[0], 1.0)
        return Vt[kept].T / sizes[kept] / scales[:, None], U[:, kept].T @ self.B
