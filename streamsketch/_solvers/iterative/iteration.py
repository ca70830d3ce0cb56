"""Preconditioned conjugate gradients, restarted from the true residual until it is all rounding.

In exact arithmetic the steps are LSQR's. Each right-hand side is a row, and all share each read.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsketch._base.errors import SketchError
from streamsketch._base.types import Array
from streamsketch._solvers.iterative.preconditioner import EPS, Preconditioner, norms
from streamsketch._solvers.iterative.tall import Tall

# A sound sketch needs at most about 60 steps and 3 rounds.
MOST_STEPS = 400
_MOST_ROUNDS = 20
# A gradient within this many times the estimate of its own rounding cannot be improved.
_SLACK = 10


@dataclass
class Solver:
    tall: Tall
    preconditioner: Preconditioner
    ridge: float
    tol: float
    steps: int = 0

    def least_squares(self, targets: Array, x: Array) -> tuple[Array, Array]:
        """Improve x until it minimises ‖Ax − b‖² + ridge·‖x‖². Also return ‖Ax − b‖."""
        P, scales = self.preconditioner.matrix, self.preconditioner.scales
        # Only this share of the rounding in a residual lies in A's range.
        share = EPS / 2 * math.sqrt(self.tall.shape[1] / self.tall.shape[0])
        wanted = self.tol / 2 * norms(targets)
        finished = np.zeros(len(x), bool)
        for _ in range(_MOST_ROUNDS):
            images = -targets
            gradient = -(self.tall.normal(x, images) + self.ridge * x) @ P
            misfit, size = norms(images), norms(gradient)
            residual = np.hypot(misfit, math.sqrt(self.ridge) * norms(x))

            def goal(change: Array, x: Array = x, residual: Array = residual) -> Array:
                return np.maximum(wanted, share * (norms((x + change) * scales) + residual))

            finished |= size <= goal(np.zeros(1))
            if finished.all():
                return x, misfit
            # A round from a solution that is already forward stable leaves it backward stable.
            noise = EPS * (norms(x * scales) + (1 + self.preconditioner.growth) * residual)
            gradient[finished] = 0
            x += self._correction(gradient, goal)
            finished |= size <= _SLACK * noise
        raise self._failure()

    def least_norm(self, targets: Array) -> tuple[Array, Array]:
        """The same for the wide matrix `tall`ᵀ, as x = tall·y with (tallᵀtall + ridge)·y = b."""
        P, scales = self.preconditioner.matrix, self.preconditioner.scales
        x, y = np.zeros((len(targets), self.tall.shape[0])), np.zeros(targets.shape)
        residual, previous = targets, np.full(len(x), np.inf)
        finished = np.zeros(len(x), bool)
        for _ in range(_MOST_ROUNDS):
            unmet = residual - self.ridge * y
            gradient = unmet @ P
            size = norms(gradient)
            length = np.hypot(norms(x), math.sqrt(self.ridge) * norms(y))
            goal = EPS / 2 * np.maximum(length, size)
            finished |= (size <= goal) | (norms(unmet) <= self.tol * norms(targets))
            goal = np.fmax(goal, size * self.tol / 2 * norms(targets) / norms(unmet))
            noise = EPS * (1 + self.preconditioner.growth) * (length + norms(unmet / scales))
            finished |= previous <= _SLACK * noise
            if finished.all():
                return x, norms(residual)
            gradient[finished] = 0
            y += self._correction(gradient, lambda _, goal=goal: goal, x)  # type: ignore[misc]
            residual, previous = targets - self.tall.normal(np.zeros(y.shape), x), size
        raise self._failure()

    def _correction(
        self, gradient: Array, goal: Callable[[Array], Array], image: Array | None = None
    ) -> Array:
        """Solve Pᵀ(AᵀA + ridge)P·z = gradient, to `goal(Pz)` or to rounding, and return Pz.

        A·Pz is added to `image` a step at a time. Later steps then correct each product's
        rounding, which one product at the end would leave in the residual.
        """
        P = self.preconditioner.matrix
        change, direction = np.zeros((len(gradient), len(P))), gradient.copy()
        size = norms(gradient)
        # Below this, the recurrence no longer tracks the true gradient.
        drift = size * min(0.01, EPS * self.preconditioner.growth / math.sqrt(len(P)))
        drift *= image is None
        active = np.arange(len(gradient))
        while len(active := active[~(size <= np.maximum(drift, goal(change)))[active]]):
            if self.steps >= MOST_STEPS or not np.isfinite(size).all():
                raise self._failure()
            self.steps += 1
            step = direction[active] @ P.T
            images = np.zeros((len(active), self.tall.shape[0]))
            pulled = (self.tall.normal(step, images) + self.ridge * step) @ P
            stretch = np.hypot(norms(images), math.sqrt(self.ridge) * norms(step))
            length = (size[active] / stretch)[:, None] ** 2
            change[active] += length * step
            if image is not None:
                image[active] += length * images
            gradient[active] -= length * pulled
            reduced = norms(gradient[active])
            direction[active] *= (reduced / size[active])[:, None] ** 2
            direction[active] += gradient[active]
            size[active] = reduced
        return change

    def _failure(self) -> SketchError:
        return SketchError(
            f"lstsq did not converge in {self.steps} steps. Try another seed. If A is close to "
            "singular, or its numbers span a vast range, scale its columns alike or raise ridge."
        )
