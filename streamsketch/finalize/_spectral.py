"""A bound on the spectral norm of a QB factorisation's residual, without the data."""

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.directions import Split

_FAILURE = 0.01
_TOLERANCE = 1e-3


def spectral_bound(split: Split, Vt: Array, spectral_energy: float = np.inf) -> float:
    """The residual's Gram matrix is TᵀT + EᵀE, for T what the rows `Vt` leave of K.

    `spectral_energy` is a bound on ‖E‖₂² that the sketch has proved.
    """
    K, F, residual, exact = split
    tail = K - (K @ Vt.T) @ Vt
    bound = _norm(tail) if exact else np.sqrt(_norm(tail) ** 2 + min(residual, spectral_energy))
    # The worst direction does not depend on S. Every operator keeps its squared length with a
    # variance of at most 2/m, so Chebyshev's inequality limits how far that shrinks.
    if len(F) and (shrinkage := np.sqrt(2 / (len(F) * _FAILURE))) < 1:
        stack = np.vstack([tail.astype(F.dtype), F])
        bound = min(bound, _norm(stack) / np.sqrt(1 - shrinkage))
    return float(bound)


def _norm(M: Array) -> float:
    """‖M‖₂, rounded up."""
    size = float(max(M.max(initial=0), -M.min(initial=0)))
    if not size:
        return 0.0
    M = M / M.dtype.type(size)
    M = M if M.shape[0] >= M.shape[1] else M.T
    if (width := M.shape[1]) <= 512:
        gram = (M.T @ M).astype(np.float64)
        return (
            size * np.sqrt(np.linalg.eigvalsh(gram)[-1]) * (1 + 100 * float(np.finfo(M.dtype).eps))
        )

    from scipy.sparse.linalg import LinearOperator, eigsh

    operator = LinearOperator((width, width), lambda v: (M @ v) @ M, dtype=M.dtype)
    start = np.random.default_rng(0).standard_normal(width).astype(M.dtype)
    largest = eigsh(operator, 1, v0=start, tol=_TOLERANCE, return_eigenvectors=False)[0]
    return size * float(np.sqrt(largest)) * (1 + _TOLERANCE)
