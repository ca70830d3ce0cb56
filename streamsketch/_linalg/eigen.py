"""The leading eigenpairs of a positive semi-definite matrix, given its lower triangle."""

import contextlib

import numpy as np
from scipy.linalg import blas, eigh_tridiagonal, lapack

from streamsketch._base.threads import serial_blas
from streamsketch._base.types import Array

# Lanczos steps pay while the pairs are at most this share of the size, and the steps this share.
_FEW_PAIRS, _MOST_STEPS = 1 / 16, 1 / 3
_STEPS_A_CHECK = 12
_RESIDUAL = 1e-14
_BLOCK = 64
# These are thousands of short BLAS calls, at each of which its threads would wait for a busy core.
_MOST_SERIAL = 2048


def leading_eigenpairs(lower: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues, falling, and their vectors as rows."""
    # LAPACK's tridiagonal solvers square the entries.
    scale = float(lower.diagonal().max()) or 1.0
    G = (lower / scale).T
    with serial_blas() if len(G) <= _MOST_SERIAL else contextlib.nullcontext():
        found = _by_lanczos(G, count) if count <= _FEW_PAIRS * len(G) else None
        values, vectors = found or _by_reflections(G, count)
    return scale * values[::-1], np.ascontiguousarray(vectors.T[::-1])


def _of_tridiagonal(diagonal: Array, beside: Array, count: int) -> tuple[Array, Array]:
    wanted = len(diagonal) - count, len(diagonal) - 1
    try:
        return eigh_tridiagonal(diagonal, beside, False, "i", wanted, lapack_driver="stemr")
    except np.linalg.LinAlgError:  # The quickest solver is known to give up on rare matrices.
        return eigh_tridiagonal(diagonal, beside, False, "i", wanted, lapack_driver="stebz")


def _by_reflections(G: Array, count: int) -> tuple[Array, Array]:
    """As LAPACK's dsyevr, which would take a slower solver for only some of the pairs."""
    room = _BLOCK * len(G)
    # Reversed, the upper triangle is the lower one, whose reflectors are laid out as QR's are.
    reflectors, diagonal, beside, tau, _ = lapack.dsytrd(G[::-1, ::-1], lower=True, lwork=room)
    values, vectors = _of_tridiagonal(diagonal, beside, count)
    vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], tau, vectors[1:], room)[0]
    return values, vectors[::-1]


def _by_lanczos(G: Array, count: int) -> tuple[Array, Array] | None:
    """With full reorthogonalisation. None unless it is proved that no larger pair was missed."""
    size, most = len(G), int(_MOST_STEPS * len(G))
    Q, diagonal, beside = np.empty((size, most + 1), order="F"), np.zeros(most), np.zeros(most)
    start = np.random.default_rng(0).standard_normal(size)
    Q[:, 0] = start / np.linalg.norm(start)
    for steps in range(1, most + 1):
        image, basis = blas.dsymv(1.0, G, Q[:, steps - 1]), Q[:, :steps]
        for _ in range(2):
            along = blas.dgemv(1.0, basis, image, trans=1)
            image = blas.dgemv(-1.0, basis, along, 1.0, image, overwrite_y=True)
            diagonal[steps - 1] += along[-1]
        beside[steps - 1] = length = blas.dnrm2(image)
        if not length > _RESIDUAL * diagonal[0]:
            return None
        Q[:, steps] = image / length
        if steps >= 3 * count and steps % _STEPS_A_CHECK == 0:
            values, mixes = _of_tridiagonal(diagonal[:steps], beside[: steps - 1], count)
            if np.all(length * np.abs(mixes[-1]) <= _RESIDUAL * values[-1]):
                vectors = blas.dgemm(1.0, basis, mixes)
                return (values, vectors) if _are_leading(G, values, vectors) else None
    return None


def _are_leading(G: Array, values: Array, vectors: Array) -> bool:
    """One start vector finds a repeated eigenvalue only once. Cholesky bounds the rest."""
    rest = blas.dsyrk(1.0, vectors * np.sqrt(np.abs(values)), -1.0, G)
    rest[np.diag_indices(len(G))] += values[0]
    return not lapack.dpotrf(rest, clean=False, overwrite_a=True)[1]
