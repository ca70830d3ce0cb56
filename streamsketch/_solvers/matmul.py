"""`streamsketch.matmul`."""

from typing import Any

import numpy as np

from streamsketch._base.config import OPERATORS, one_of, whole_number
from streamsketch._base.errors import DataError
from streamsketch._base.threads import serial_blas, worker_count
from streamsketch._base.types import Array
from streamsketch._linalg.operators.choice import numbered_operator
from streamsketch._linalg.transforms import matrix_times
from streamsketch._solvers.operands import as_matrix, check_fits, first_missing
from streamsketch._solvers.product_error import Terms, dense, sampling_variance, sketching_variance
from streamsketch.finalize._product import Product

_METHODS = ("norm", "uniform", *OPERATORS)


def matmul(A: Any, B: Any, size: int, *, method: str = "norm", seed: int = 0) -> Product:
    """An unbiased estimate of A·B from `size` terms, with its expected Frobenius error.

    Parameters
    ----------
    A, B
        p × n and n × q: arrays or SciPy sparse matrices. The result is a p × q float64 array.
    size
        Terms to use in place of n. With n or more, the product is exact.
    method
        "norm" samples column i of A and row i of B by the product of their lengths, which is the
        best choice; "uniform" samples all alike. An operator's name gives (A·Sᵀ)(S·B).

    Examples
    --------
    >>> import numpy as np, streamsketch as ss
    >>> A = np.random.default_rng(0).random((20, 5000))
    >>> result = ss.matmul(A, A.T, 500)
    >>> bool(np.linalg.norm(result.matrix - A @ A.T) < 2 * result.error)
    True
    """
    size, seed = whole_number("size", size, 1), whole_number("seed", seed, 0)
    one_of("method", method, _METHODS)
    A, B = as_matrix("A", A), as_matrix("B", B)
    if A.shape[1] != B.shape[0]:
        raise DataError(
            f"A has shape {A.shape} and B {B.shape}. A needs as many columns as B has rows: "
            "check their order, or transpose one."
        )
    check_fits(A.shape[0], B.shape[1], "Multiply a few rows of A at a time")
    A, left, left_exponent = _measured("A", A, axis=0)
    B, right, right_exponent = _measured("B", B, axis=1)
    terms, rng = Terms(A, B, left, right), np.random.default_rng(seed)

    if exact := size >= A.shape[1] or not terms.norms.any():
        matrix, variance = dense(A @ B), 0.0
    elif method in OPERATORS:
        check_fits(A.shape[0] + B.shape[1], size, "Lower size")
        operator = numbered_operator(method, seed, "matmul", A.shape[1], size)
        with serial_blas():
            ASt, BtSt = (matrix_times(each, operator, worker_count()) for each in (A, B.T))
        matrix, variance = ASt @ BtSt.T, sketching_variance(terms, operator, rng)
    else:
        chances = terms.norms if method == "norm" else np.ones(A.shape[1])
        chances = chances / chances.sum()
        matrix = _sampled(terms, chances, size, rng)
        variance = sampling_variance(terms, chances, rng) / size

    error = np.sqrt(variance)
    if exponent := left_exponent + right_exponent:
        with np.errstate(over="ignore"):
            matrix, error = np.ldexp(matrix, exponent), np.ldexp(error, exponent)
        if not (np.isfinite(matrix).all() and np.isfinite(error)):
            raise DataError("The product is too large for float64. Rescale A or B.")
    return Product(matrix, float(error), exact)


def _measured(name: str, matrix: Any, axis: int) -> tuple[Any, Array, int]:
    """`matrix` / 2ᵉ, its squared lengths along one axis, and an e that keeps those in range."""
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(matrix, np.ndarray):
            squares = np.einsum("ij,ij->i" if axis else "ij,ij->j", matrix, matrix)
        else:
            squares = matrix.multiply(matrix).sum(axis=axis)
        if 1e-100 < squares.sum() < 1e100 or not min(matrix.shape):
            return matrix, squares, 0
    if missing := first_missing(matrix):
        raise DataError(f"{name}[{missing[0]}, {missing[1]}] is NaN or infinite. Fill it in.")
    if not (largest := abs(matrix).max()):
        return matrix, squares, 0
    exponent = max(int(np.frexp(largest)[1]), -1022)
    return *_measured(name, matrix * 2.0**-exponent, axis)[:2], exponent


def _sampled(terms: Terms, chances: Array, size: int, rng: np.random.Generator) -> Array:
    drawn, counts = np.unique(rng.choice(len(chances), size, p=chances), return_counts=True)
    return dense((terms.A[:, drawn] * (counts / (size * chances[drawn]))) @ terms.B[drawn])
