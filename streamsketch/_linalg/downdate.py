"""Taking rows out of triangular factors, many factors at a time."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, solve_triangular

from streamsketch._base.types import Array

# As a share of its column's norm. A smaller pivot is rounding, and is not divided by.
_LEAST_PIVOT = 1e-13
# Rows that take more than this share of a direction's energy may be taking all of it.
_MOST_TAKEN = 0.99
# Multiples of the expected rounding, and of float64's own, that only wrong rows can reach.
_CLEARLY, _CLEARLY_IN_FLOAT64 = 64, 1e5


class Downdated(NamedTuple):
    R: Array
    # For each column, the sum of squares that was changed to keep the matrix semidefinite.
    clipped: Array
    # For each factor, whether no rows could have the difference as their Gram matrix.
    is_impossible: Array


def downdated(R: Array, rows: Array, error: Array, rounding: Array, ranks: Array) -> Downdated:
    """The g triangular factors of RᵀR − rowsᵀrows, which can have at most these `ranks`.

    Entry (i, j) of a difference is uncertain by √(error_i · error_j). `rounding` is the part of
    `error` that this subtraction itself brings.
    """
    found = Downdated(np.empty_like(R), np.zeros_like(error), np.zeros(len(R), bool))
    Z = _coordinates(R, rows)
    is_mild = _is_mild(Z) & (ranks > 0)
    if is_mild.any():
        found.R[is_mild] = _shrunk(R[is_mild], Z[is_mild])
    if (rest := ~is_mild).any():
        parts = _by_eigenvalues(R[rest], rows[rest], error[rest], rounding[rest], ranks[rest])
        for whole, part in zip(found, parts, strict=True):
            whole[rest] = part
    return found


def _coordinates(R: Array, rows: Array) -> Array:
    """Z with rows = Z·R, but for rounding. It is huge for rows outside R's row space."""
    norms = np.sqrt(np.einsum("gij,gij->gj", R, R))
    least, pivots = np.maximum(_LEAST_PIVOT * norms, 1e-150), np.einsum("gii->gi", R)
    pivots = np.where(np.abs(pivots) < least, least, pivots)
    if len(R) == 1:
        np.fill_diagonal(regular := R[0].copy(), pivots[0])
        return solve_triangular(regular, rows[0].T, trans="T", check_finite=False).T[None]
    Z = np.empty_like(rows)
    with np.errstate(over="ignore", invalid="ignore"):
        for j in range(R.shape[2]):
            known = np.einsum("gki,gi->gk", Z[:, :, :j], R[:, :j, j])
            Z[:, :, j] = (rows[:, :, j] - known) / pivots[:, j, None]
    return Z


def _is_mild(Z: Array) -> Array:
    """Whether every direction keeps some of its energy."""
    with np.errstate(over="ignore", invalid="ignore"):
        taken = np.einsum("gij,gij->g", Z, Z)
    # The sum of the shares bounds the largest, and nearly always settles the question.
    if (unsure := (taken > _MOST_TAKEN) & (taken < Z.shape[1])).any():
        taken[unsure] = np.linalg.eigvalsh(Z[unsure] @ Z[unsure].mT)[:, -1]
    return taken <= _MOST_TAKEN


def _shrunk(R: Array, Z: Array) -> Array:
    """Rᵀ(I − ZᵀZ)R, after Saunders (1972). R is never squared, so weak directions keep digits."""
    lower = np.linalg.cholesky(np.eye(R.shape[2]) - Z.mT @ Z)
    return blas.dtrmm(1.0, lower[0].T, R[0])[None] if len(R) == 1 else lower.mT @ R


def _by_eigenvalues(
    R: Array, rows: Array, error: Array, rounding: Array, ranks: Array
) -> Downdated:
    """The nearest semidefinite matrix, in units of each column's error. Directions may vanish."""
    width, units = R.shape[2], np.sqrt(error)[:, None]
    R, rows = (each / np.where(units > 0, units, 1.0) for each in (R, rows))
    values, vectors = np.linalg.eigh(R.mT @ R - rows.mT @ rows)
    fresh = np.divide(rounding, error, out=np.ones_like(error), where=rounding > 0)
    fresh = fresh.min(axis=1, keepdims=True)
    is_kept = (values > fresh * (1 + width / 8)) & (np.arange(width)[::-1] < ranks[:, None])
    cut = np.where(is_kept, 0.0, np.abs(values))
    is_impossible = np.any(cut > _CLEARLY * np.sqrt(width) + _CLEARLY_IN_FLOAT64 * fresh, axis=1)
    roots = np.sqrt(np.where(is_kept, values, 0.0))[:, ::-1, None] * vectors.mT[:, ::-1]
    clipped = np.einsum("gjk,gk->gj", vectors**2, cut) * error
    return Downdated(np.asarray(np.linalg.qr(roots, mode="r")) * units, clipped, is_impossible)
