"""Least squares to full precision, by sketching and preconditioned iteration."""

from typing import Any

import numpy as np

from streamsketch._base.config import (
    check_bytes,
    is_number,
    non_negative,
    state_limit,
    whole_number,
)
from streamsketch._base.errors import DataError, SketchError
from streamsketch._base.threads import serial_blas
from streamsketch._base.types import Array
from streamsketch._solvers.iterative.inputs import Operand, read_matrix, read_targets
from streamsketch._solvers.iterative.iteration import Solver
from streamsketch._solvers.iterative.preconditioner import (
    Preconditioner,
    norms,
    power_of_two,
    sketch_size,
)
from streamsketch._solvers.iterative.tall import Tall
from streamsketch.finalize._fitting.lstsq_result import LeastSquares


def lstsq(
    A: Any, b: Any, *, ridge: float = 0.0, tol: float | None = None, seed: int = 0
) -> LeastSquares:
    """Minimise ‖Ax − b‖² + ridge·‖x‖², as accurately as LAPACK.

    If several x reach the minimum, the one of least norm is returned.
    A is read a few dozen times, in place, and all arithmetic is in float64.

    Parameters
    ----------
    A : array, memory map, SciPy sparse matrix, Arrow table or dataframe, n × d
        Every column is used, and no intercept is added.
    b : n numbers, or n × k for k right-hand sides
    ridge : float
        The penalty on ‖x‖², as scikit-learn's `alpha`.
    tol : float, optional
        Stop once Ax is within about tol·‖b‖ of the best fit. By default, iterate until only
        rounding error is left.
    seed : int
        Chooses the sketch. It changes the answer only by rounding, or within `tol`.

    Examples
    --------
    >>> import numpy as np, streamsketch as ss
    >>> fit = ss.lstsq(np.array([[1, 0], [1, 1], [1, 2], [1, 3]]), [1.1, 2.9, 4.9, 7.1])
    >>> fit.x.round(6), round(fit.residual_norm, 6), fit.rank
    (array([1., 2.]), 0.2, 2)
    """
    ridge = non_negative("ridge", ridge)
    if tol is not None and not (is_number(tol) and 0 < tol < 1):
        raise SketchError(f"tol must be between 0 and 1, or None for full precision, not {tol!r}.")
    seed = whole_number("seed", seed, 0)
    operand = read_matrix(A)
    targets, single = read_targets(b, operand.shape[0])

    # Overflow ends in an error of our own, here or in the iteration.
    with np.errstate(all="ignore"):
        units = power_of_two(np.abs(targets).max(axis=1))[:, None]
        targets /= units
        x, residual, solver = _solve(operand, targets, ridge, float(tol or 0), seed)
        x, residual = x * units, residual * units[:, 0]
    if not np.isfinite(x).all():
        raise DataError("The solution is too large for float64. Scale A up, or b down.")
    return LeastSquares(
        x=x[0] if single else x.T.copy(),
        residual_norm=float(residual[0]) if single else residual,
        iterations=solver.steps,
        rank=solver.preconditioner.rank,
    )


def _solve(
    operand: Operand, targets: Array, ridge: float, tol: float, seed: int
) -> tuple[Array, Array, Solver]:
    tall = operand.tall
    n_rows, width = tall.shape
    size = sketch_size(n_rows, width, tall.stored * len(targets))
    if 8 * size * width > state_limit():
        size = min(size, sketch_size(n_rows, width, 0))
    fix = "It suits an A with one short side; for others, use scipy.sparse.linalg.lsmr"
    check_bytes(f"lstsq's dense sketch of {size:,} × {width:,}", 8 * size * width, fix)
    sketch, sketched = tall.sketch(size, seed, np.empty((0, n_rows)) if operand.wide else targets)
    lengths = norms(sketch.T)
    if not np.isfinite(lengths).all():
        operand.refuse_numbers()
    preconditioner = Preconditioner.of(sketch, lengths, ridge, n_rows)
    solver = Solver(tall, preconditioner, ridge, tol)
    with serial_blas():
        _check_null_space(tall, preconditioner, seed)
        if operand.wide:
            # With b as large as A, neither x nor the multipliers behind it overflow.
            unit = preconditioner.scales.max()
            x, residual = solver.least_norm(targets * unit)
            return x / unit, residual / unit, solver
        start = _sketched_solution(sketch, sketched, preconditioner, ridge)
        x, residual = solver.least_squares(targets, start)
    return x, residual, solver


def _sketched_solution(
    sketch: Array, sketched: Array, preconditioner: Preconditioner, ridge: float
) -> Array:
    """By the seminormal equations, corrected once. `sketch` has its columns scaled."""
    P, scales = preconditioner.matrix, preconditioner.scales
    x = (sketched @ sketch * scales) @ P @ P.T
    return x + ((sketched - (x * scales) @ sketch.T) @ sketch * scales - ridge * x) @ P @ P.T


def _check_null_space(tall: Tall, preconditioner: Preconditioner, seed: int) -> None:
    """No iteration could recover a direction that the sketch lost, so ask A itself."""
    if count := preconditioner.null.shape[1]:
        weights = np.random.default_rng(seed).standard_normal((1, count))
        image = np.zeros((1, tall.shape[0]))
        tall.normal(weights @ preconditioner.null.T, image)
        if not norms(image)[0] <= 10 * preconditioner.negligible * norms(weights)[0]:
            raise SketchError("By rare chance the sketch lost a direction of A. Try another seed.")
