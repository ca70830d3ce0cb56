"""Deterministic bounds on the squared spectral norm of what a projection leaves of a block."""

import numpy as np

from streamsketch._base.threads import run_all, spans, useful_workers
from streamsketch._base.types import Array
from streamsketch._columns.rows import Rows
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.sparse import Sparse
from streamsketch.parts._adaptive import ROUNDING
from streamsketch.parts._moments import Moments

# The bound is at best this many times below the squared Frobenius norm, and the cost grows with it.
_PANEL_COLUMNS = 64
_PERRON_STEPS = 3
# Sums of float32 squares keep their digits between these sizes.
_SINGLE_ENERGIES = 1e-15, 1e30


def spectral_energy(rows: Rows, shift: Array, B: Array, moments: Moments, workers: int) -> float:
    """At least ‖X − QB‖₂², for the centred, weighted block X and B = QᵀX."""
    if isinstance(rows.values, Sparse):
        return _of_absolute_values(rows.values.shifted(shift)[0], rows.all_weights())
    low, high = _SINGLE_ENERGIES
    shift = shift if low < moments.squares.sum() < high else shift.astype(np.float64)
    return _by_panels(rows.values, rows.sqrt_weights, shift, B, moments, workers)


def largest_excess(first: Array, second: Array) -> float:
    """The largest eigenvalue of firstᵀ·first − secondᵀ·second, or 0."""
    R = np.asarray(np.linalg.qr(np.vstack([first, second]).T, mode="r"))
    signs = np.repeat([1.0, -1.0], [len(first), len(second)])
    return max(float(np.linalg.eigvalsh(R * signs @ R.T)[-1]), 0.0)


def _by_panels(
    block: Dense, roots: Array | None, shift: Array, B: Array, moments: Moments, workers: int
) -> float:
    """‖[E₁, E₂, ...]‖₂² ≤ Σ‖Eᵢ‖₂², and a narrow panel's Gram matrix is cheap."""
    width, eps = block.shape[1], float(np.finfo(shift.dtype).eps)

    def of_panel(start: int) -> float:
        columns = np.arange(start, min(start + _PANEL_COLUMNS, width))
        X = block.columns(columns).to_array(shift.dtype)
        X -= shift[columns]
        if roots is not None:
            X *= roots.astype(X.dtype)[:, None]
        gram = (X.T @ X).astype(np.float64)
        known = np.vstack([B[:, columns], np.sqrt(moments.weight) * moments.offset[columns]])
        largest = np.linalg.eigvalsh(gram - known.T @ known)[-1]
        return float(largest + ROUNDING * eps * gram.trace())

    shares = spans(width, useful_workers(workers, block.size), _PANEL_COLUMNS)
    found = run_all(lambda a, b: [*map(of_panel, range(a, b, _PANEL_COLUMNS))], shares)
    return sum(energy for share in found for energy in share)


def _of_absolute_values(block: Sparse, weights: Array) -> float:
    """Centring and projecting only shrink X, and ‖X‖₂ is at most that of its absolute values.

    For M = |X|ᵀ|X| and any positive v, that is at most max (Mv)ᵢ/vᵢ (Collatz, 1942).
    """
    absolute = block.with_values(np.abs(block.csr.data)).csr
    vector, bound = np.ones(block.shape[1]), np.inf
    for _ in range(_PERRON_STEPS):
        image = (weights * (absolute @ vector)) @ absolute
        bound = min(bound, float((image / vector).max()))
        vector = image / (image.max() or 1.0) + 1e-9
    return bound
