"""The expected squared error of an approximate product, in a few reads of its factors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.operators.choice import Operator
from streamsketch._linalg.operators.dense import Independent
from streamsketch._linalg.operators.hadamard import Hadamard
from streamsketch._linalg.operators.sparse import Scatter

_PROBES = 8
# A variance below this share of the second moment is lost in the rounding of their difference.
_RESOLVED = 1e-11
_ALIKE_TERMS = 256


@dataclass(frozen=True, eq=False)
class Terms:
    """A·B as a sum of outer products aᵢbᵢᵀ, with each ‖aᵢ‖² and ‖bᵢ‖²."""

    A: Any
    B: Any
    left: Array
    right: Array

    @cached_property
    def norms(self) -> Array:
        return np.sqrt(self.left * self.right)

    def squared_norm(self, rng: np.random.Generator, weights: Array | float = 1.0) -> float:
        """An estimate of ‖A·diag(weights)·B‖²: exact on its leading directions, probed elsewhere.

        This is Hutch++. Its error is small beside (Σσ)² − Σσ², which is no more than the variances
        that it is subtracted to give, so a product of nearly rank one does no harm.
        """
        A, B, weights = self.A, self.B, np.reshape(weights, (-1, 1))
        mixed = weights * (A.T @ rng.standard_normal((A.shape[0], _PROBES)))
        leading = np.linalg.qr(B.T @ mixed)[0]
        probes = rng.standard_normal((B.shape[1], _PROBES)) / np.sqrt(_PROBES)
        probes -= leading @ (leading.T @ probes)
        return float(np.sum((A @ (weights * (B @ np.hstack([leading, probes])))) ** 2))


def dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def sampling_variance(terms: Terms, chances: Array, rng: np.random.Generator) -> float:
    """E‖aᵢbᵢᵀ/pᵢ − AB‖² for one term drawn with these chances."""
    possible = chances > 0
    second_moment = float(np.sum(terms.norms[possible] ** 2 / chances[possible]))
    variance = second_moment - terms.squared_norm(rng)
    if variance > _RESOLVED * second_moment:
        return variance
    # The scaled terms are all but equal, so their lengths and directions vary to first order.
    drawn = rng.choice(len(chances), _ALIKE_TERMS, p=chances)
    u = dense(terms.A[:, drawn]).T / np.sqrt(terms.left[drawn, None])
    v = dense(terms.B[drawn]) / np.sqrt(terms.right[drawn, None])
    signs = np.sign(u @ u[0])[:, None]
    turning = sum(np.var(signs * each, axis=0, ddof=1).sum() for each in (u, v))
    return float(np.var(terms.norms[drawn] / chances[drawn], ddof=1) + second_moment * turning)


def sketching_variance(terms: Terms, operator: Operator, rng: np.random.Generator) -> float:
    """E‖ASᵀSB − AB‖²: each pair i ≠ j adds E(sᵢ·sⱼ)² times ‖aᵢ‖²‖bⱼ‖² + (aᵢ·aⱼ)(bᵢ·bⱼ)."""
    left, right = terms.left, terms.right
    # No term is subtracted from a total that holds it, since one may dwarf all the others.
    lengths = left[1:] @ np.cumsum(right[:-1]) + right[1:] @ np.cumsum(left[:-1])
    top = int(np.argmax(terms.norms))
    others = (np.arange(len(left)) != top).astype(np.float64)
    a, b = dense(terms.A[:, [top]])[:, 0], dense(terms.B[[top]])[0]
    angles = terms.squared_norm(rng, others) - others @ terms.norms**2
    angles += 2 * (others * (terms.A.T @ a)) @ (terms.B @ b)
    variance = _overlap(operator) * max(lengths + angles, 0.0)
    if isinstance(operator, Independent) and operator.is_gaussian:
        # Only here does ‖sᵢ‖² vary too.
        variance += 2 * (left @ right) / operator.size
    return float(variance)


def _overlap(operator: Operator) -> float:
    """E(sᵢ·sⱼ)² for two inputs, which for an SRHT share a block. Each is about 1/size."""
    size = operator.size
    if isinstance(operator, Scatter):
        sections = operator.targets.shape[1]
        return float(np.sum(1 / np.diff(np.arange(sections + 1) * size // sections))) / sections**2
    if isinstance(operator, Hadamard):
        return (operator.order - size) / (operator.order - 1) / size
    return 1 / size
