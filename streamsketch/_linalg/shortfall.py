"""How far the singular values of K fall short of those of A, where AᵀA = KᵀK + EᵀE."""

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.basis import squares
from streamsketch._linalg.directions import Directions

# Beyond this gain the expansion says nothing more.
_MOST_GAIN = 4.0
# The estimate is noisy, and too large a one does less harm than too small a one.
_MARGIN = 1.8


def shortfalls(
    found: Directions, K: Array, F: Array | None, spectral_energy: float, eps: float
) -> Array:
    """Estimates from the embedding F = SE, or without one, bounds from ‖E‖₂² by Weyl's inequality.

    To first order, σ² falls short by ‖Ev‖². The true direction also leans towards those of E, which
    multiplies that by about 1 / (1 − τ/σ²), for τ the energy of those directions.
    """
    values = found.singular_values
    energies, lost = values**2, np.full(len(values), spectral_energy)
    if F is not None:
        # What was discarded reaches about as high as the least that was kept.
        rival = max(_typical_eigenvalue(F), float(np.vecdot(K, K).min()))
        gaps = np.maximum(energies - rival, energies / _MOST_GAIN)
        gains = np.divide(energies, gaps, out=np.ones(len(values)), where=gaps > 0)
        lost = np.minimum(_MARGIN * gains * squares(F @ found.components.T), lost)
    raised = np.sqrt(energies + lost)
    # A direction that has lost much may belong further up, and then those above it fall short too.
    return np.maximum(raised, np.sort(raised)[::-1]) - values + eps * values


def _typical_eigenvalue(F: Array) -> float:
    """Σλ² / Σλ over the eigenvalues of EᵀE. Products of two different rows of F estimate Σλ²."""
    gram = F @ F.T
    if not (trace := gram.trace()):
        return 0.0
    np.fill_diagonal(gram, 0.0)
    return float(trace * np.sum((gram / trace) ** 2) * len(F) / (len(F) - 1))
