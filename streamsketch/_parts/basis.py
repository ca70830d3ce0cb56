"""Orthonormal bases for tall matrices, at the speed of matrix products where that is safe."""

import numpy as np

from streamsketch._columns.buffers import pooled_array
from streamsketch._threads import run_all, spans, useful_workers
from streamsketch._types import Array

_PIECE_ROWS = 1024


def gram_of(rows: Array, workers: int) -> Array:
    """rows·rowsᵀ, for a few long rows."""
    pieces = spans(rows.shape[1], useful_workers(workers, rows.size))
    products = run_all(lambda a, b: rows[:, a:b] @ rows[:, a:b].T, pieces)
    return sum(products[1:], products[0])


def whitening(gram: Array) -> tuple[Array, Array, float] | None:
    """R⁻¹ and R for the Gram matrix RᵀR, and 1 over its condition number once it is scaled.

    R is triangular, so columns that fall in size keep their digits.
    """
    scales = np.sqrt(np.diag(gram))
    if not scales.min() > 1e-140:
        return None
    scaled = gram / scales / scales[:, None]
    values = np.linalg.eigvalsh(scaled)
    if not values[0] > 1e-12 * values[-1]:
        return None
    R = np.linalg.cholesky(scaled).T
    return np.linalg.inv(R) / scales[:, None], R * scales, values[0] / values[-1]


def tall_product(Y: Array, small: Array, dtype: np.dtype, workers: int) -> Array:
    """Y·small, row-major and in `dtype`."""
    out = pooled_array((len(Y), small.shape[1]), dtype)

    def multiply(first: int, last: int) -> None:
        # In pieces that stay in cache between the product and any conversion.
        for start in range(first, last, _PIECE_ROWS):
            rows = slice(start, min(start + _PIECE_ROWS, last))
            np.matmul(Y[rows], small, out=out[rows], casting="same_kind")

    run_all(multiply, spans(len(Y), useful_workers(workers, Y.size)))
    return out


def orthonormalise(Yt: Array, dtype: np.dtype, workers: int) -> tuple[Array, Array]:
    """Q (n × r, row-major, in `dtype`) and R with QR = Y, given the float64 Yᵀ.

    Whitening by the Gram matrix loses orthogonality as the squared condition number. It is used
    once where that loss is below the rounding of `dtype`, twice where a second round repairs it,
    and otherwise gives way to Householder QR.
    """
    if (found := whitening(gram_of(Yt, workers))) is None:
        Q, R = np.linalg.qr(Yt.T)
        return np.ascontiguousarray(Q, dtype), R
    whitener, R, spread = found
    if spread >= (1e-9 if dtype == np.float32 else 1e-3):
        return tall_product(Yt.T, whitener, dtype, workers), R
    Q, repair = orthonormalise(tall_product(Yt.T, whitener, Yt.dtype, workers).T, dtype, workers)
    return Q, repair @ R


def beyond(Q: Array, vectors: Array, workers: int = 1) -> Array:
    """An orthonormal block, orthogonal to Q, that extends it to span `vectors`."""
    fresh = vectors
    for _ in range(2):
        rest = fresh - Q @ (Q.T @ fresh)
        fresh = orthonormalise(rest.T.astype(np.float64, copy=False), Q.dtype, workers)[0]
    if np.abs(Q.T @ fresh).max() < 20 * np.finfo(Q.dtype).eps:
        return fresh
    whole = np.linalg.qr(np.hstack([Q, vectors]).astype(np.float64))[0]
    return np.ascontiguousarray(whole[:, Q.shape[1] :], Q.dtype)
