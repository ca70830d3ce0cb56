"""An orthonormal basis for a tall matrix, at the speed of matrix products where that is safe."""

import numpy as np

from streamsketch._threads import run_all, spans, useful_workers
from streamsketch._types import Array


def gram_of(rows: Array, workers: int) -> Array:
    """rows·rowsᵀ, for a few long rows."""
    pieces = spans(rows.shape[1], useful_workers(workers, rows.size))
    products = run_all(lambda a, b: rows[:, a:b] @ rows[:, a:b].T, pieces)
    return sum(products[1:], products[0])


def orthonormalise(Yt: Array, dtype: np.dtype, workers: int) -> tuple[Array, Array]:
    """Q (n × r, row-major, in `dtype`) and R with QR = Y, given the float64 Yᵀ.

    Whitening by the Gram matrix loses orthogonality as the squared condition number. It is used
    once where that loss is below the rounding of `dtype`, twice where a second round repairs it,
    and otherwise gives way to Householder QR.
    """
    size, n_rows = Yt.shape
    pieces = spans(n_rows, useful_workers(workers, Yt.size))
    gram = gram_of(Yt, workers)
    scales = np.sqrt(np.diag(gram))
    if scales.min() > 1e-140:
        values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
        spread = values[0] / values[-1]
        if spread > 1e-12:
            whitener = vectors / np.sqrt(values) / scales[:, None]
            R = (vectors * np.sqrt(values)).T * scales
            if spread < (1e-9 if dtype == np.float32 else 1e-3):
                Q, repair = orthonormalise(whitener.T @ Yt, dtype, workers)
                return Q, repair @ R
            Q = np.empty((n_rows, size), dtype)

            def whiten(first: int, last: int) -> None:
                # In pieces that stay in cache between the product and the copy.
                for start in range(first, last, 512):
                    rows = slice(start, min(start + 512, last))
                    Q[rows] = Yt[:, rows].T @ whitener

            run_all(whiten, pieces)
            return Q, R
    Q, R = np.linalg.qr(Yt.T)
    return np.ascontiguousarray(Q, dtype), R
