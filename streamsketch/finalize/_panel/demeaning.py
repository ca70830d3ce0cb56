"""Taking the fixed effects out of the cells' means, by weighted least squares.

The key with most levels is eliminated exactly. Conjugate gradients solve for the others.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from streamsketch._base.types import Array
from streamsketch.finalize._panel.levels import Levels
from streamsketch.finalize._panel.multigrid import Solver, eliminated_inverse

# The gradient that may remain, as a share of the norm of what is left of the column.
_TOLERANCE = 1e-12
# A well-connected panel needs no more steps than this, and so never pays for multigrid.
_PLAIN_STEPS = 60
_MOST_STEPS = 2000
# Each round starts from the true residual, and gains up to twelve digits.
_MOST_ROUNDS = 5


class Demeaner:
    def __init__(self, keys: list[Levels], weight: Array) -> None:
        self._weight = weight
        self._major_at = max(range(len(keys)), key=lambda at: len(keys[at]))
        self._major = keys[self._major_at]
        self._minors = [key for at, key in enumerate(keys) if at != self._major_at]
        self._major_weight = self._major.sums(weight)
        self._ends = np.cumsum([len(key) for key in self._minors], dtype=int)
        self._multigrids: list[Solver] = []

    def demean(self, column: Array, within: float, noise: float) -> tuple[list[Array], bool]:
        """Subtract the effects in place. Return those of each key, and whether they converged.

        `within` is the column's norm inside the cells. A norm below `noise` is only rounding.
        """
        major = self._sweep(column)
        minors = [np.zeros(len(key)) for key in self._minors]
        converged, has_steps = not minors, True
        for _ in range(_MOST_ROUNDS if minors else 0):
            weighted = self._weight * column
            between = np.sqrt(weighted @ column)
            gradient = np.concatenate([key.sums(weighted) for key in self._minors])
            goal = _TOLERANCE * np.hypot(within, between)
            converged = between <= noise / 16 or self._size(gradient) <= goal
            if converged or not has_steps:
                break
            solution, has_steps = self._solve(gradient, goal / 2)
            for key, total, step in zip(self._minors, minors, self._split(solution), strict=True):
                total += step
                column -= step[key.codes]
            major += self._sweep(column)
        return [*minors[: self._major_at], major, *minors[self._major_at :]], bool(converged)

    def _sweep(self, column: Array) -> Array:
        total = np.zeros(len(self._major))
        # The second time takes out the rounding of large means.
        for _ in range(2):
            means = self._major.sums(self._weight * column) / self._major_weight
            column -= means[self._major.codes]
            total += means
        return total

    def _split(self, stacked: Array) -> list[Array]:
        return np.split(stacked, self._ends[:-1])

    @cached_property
    def _tables(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The weights that the minor levels share with each other, and with the major ones."""
        rows = [
            [key.table(other, self._weight) for other in self._minors]
            for key in (*self._minors, self._major)
        ]
        return sparse.block_array(rows[:-1], format="csr"), sparse.hstack(rows[-1], format="csr")

    @cached_property
    def _minor_weight(self) -> Array:
        return np.concatenate([key.sums(self._weight) for key in self._minors])

    def _size(self, gradient: Array) -> float:
        return float(np.sqrt(gradient @ (gradient / self._minor_weight)))

    def _preconditioned(self, gradient: Array) -> Array:
        if not self._multigrids:
            return gradient / self._minor_weight
        pairs = zip(self._multigrids, self._split(gradient), strict=True)
        return np.concatenate([solve(part) for solve, part in pairs])

    def _solve(self, gradient: Array, goal: float) -> tuple[Array, bool]:
        """The minor effects, and whether the steps sufficed. `gradient` is kept up to date."""
        solution = np.zeros(len(gradient))
        if not self._multigrids:
            if self._descend(solution, gradient, goal, _PLAIN_STEPS):
                return solution, True
            self._multigrids = [
                eliminated_inverse(self._major, key, self._weight) for key in self._minors
            ]
        return solution, self._descend(solution, gradient, goal, _MOST_STEPS)

    def _descend(self, solution: Array, gradient: Array, goal: float, steps: int) -> bool:
        own, shared = self._tables
        transposed = shared.T
        direction, previous = np.zeros(len(gradient)), 1.0
        for _ in range(steps):
            descent = self._preconditioned(gradient)
            energy = float(gradient @ descent)
            direction = descent + energy / previous * direction
            plain = own @ direction
            image = plain - transposed @ (shared @ direction / self._major_weight)
            curvature = direction @ image
            # Only rounding is left, and to follow it would blow up effects that cancel.
            if curvature <= 2.0**-48 * (direction @ plain):
                return True
            solution += energy / curvature * direction
            gradient -= energy / curvature * image
            if self._size(gradient) <= goal:
                return True
            previous = energy
        return False
