"""Least squares."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from numpy.linalg import norm

import streamsketch as ss
from bench import data
from bench.promises import Promise
from examples import datasets
from streamsketch._solvers.iterative.preconditioner import Preconditioner, norms, sketch_size
from streamsketch._solvers.iterative.tall import DenseTall

_FLIGHT_COLUMNS = ("arr_delay", "dep_delay", "distance", "air_time", "hour", "month", "day")
_EPS = np.finfo(float).eps


def preconditioned_condition(A: np.ndarray, size: int, seed: int) -> float:
    """The condition number of AR⁻¹, for the R that `lstsq` takes from a sketch of `size` rows."""
    sketch, _ = DenseTall.of(A).sketch(size, seed, np.empty((0, len(A))))
    AP = A @ Preconditioner.of(sketch, norms(sketch.T), 0.0, len(A)).matrix
    return float(np.sqrt(np.linalg.cond(AP.T @ AP)))


def condition_bound(width: int, size: int, slack: float) -> float:
    """For a Gaussian sketch it fails with probability at most 2·exp(−slack²/2)."""
    distortion = (np.sqrt(width) + slack) / np.sqrt(size)
    return float((1 + distortion) / (1 - distortion))


def digits_a_step(A: np.ndarray, b: np.ndarray, seed: int) -> float:
    """The digits of Ax gained a step, between a loose tolerance and a tight one."""
    best = A @ scipy.linalg.lstsq(A, b, lapack_driver="gelsy")[0]
    loose, tight = (ss.lstsq(A, b, tol=tol, seed=seed) for tol in (1e-2, 1e-11))
    gained = np.log10(norm(A @ loose.x - best) / norm(A @ tight.x - best))
    return float(gained / (tight.iterations - loose.iterations))


def gaussian_excess(rows: np.ndarray, size: int, seeds: int) -> float:
    """Sketch and solve for column 0: the mean of the squared residual over the least, less 1."""
    y, X = rows[:, 0], rows[:, 1:]
    options = {"operator": "gaussian", "range_size": 0, "embedding_size": size, "exact": False}
    sketches = (ss.Sketch(seed=seed, **options).update(rows) for seed in range(seeds))
    fits = (ss.finalize.regression(sketch, 0, intercept=False) for sketch in sketches)
    squares = [norm(X @ fit.coef - y) ** 2 for fit in fits]
    return float(np.mean(squares) / np.linalg.lstsq(X, y)[1][0] - 1)


def run() -> Iterator[Promise]:
    table = datasets.flights().select(_FLIGHT_COLUMNS).drop_null()
    flights = np.column_stack([column.to_numpy() for column in table.columns]).astype(float)
    # Every other pixel of every other line, which keeps LAPACK's reference answers quick.
    images = data.fashion_mnist().reshape(-1, 28, 28)[:, 1::2, 1::2].reshape(-1, 196)
    pixels = np.roll(images, -105, axis=1).astype(float)
    yield from _exact(flights)
    yield from _sketched(pixels[:4000, :51])
    yield from _preconditioned(pixels[:, 1:], pixels[:, 0])


def _exact(flights: np.ndarray) -> Iterator[Promise]:
    sketch, centred = ss.Sketch(exact=True).update(flights), flights - flights.mean(axis=0)
    y, X = centred[:, 0], centred[:, 1:]
    setting = f"flights, arrival delay on {X.shape[1]} columns"
    rounding = 100 * _EPS * np.linalg.cond(X)
    for ridge, claim in ((0.0, "Exact factor"), (1e6, "Ridge, with a free intercept")):
        Q, R = np.linalg.qr(np.vstack([X, np.sqrt(ridge) * np.eye(X.shape[1])]))
        coef = np.linalg.solve(R, y @ Q[: len(y)])
        fit = ss.finalize.regression(sketch, 0, ridge=ridge)
        claim += ": relative distance from LAPACK's coefficients ≤ 100εκ"
        yield Promise(
            claim, f"{setting}, α = {ridge:g}", rounding, norm(fit.coef - coef) / norm(coef)
        )
        if not ridge:
            sigma = norm(y - X @ coef) / np.sqrt(len(y) - X.shape[1] - 1)
            error = np.abs(fit.stderr / (sigma * norm(np.linalg.inv(R), axis=1)) - 1).max()
            claim = "Exact factor: relative distance from the classical standard errors ≤ 100εκ"
            yield Promise(claim, setting, rounding, error)


def _sketched(rows: np.ndarray) -> Iterator[Promise]:
    X, size, seeds = rows[:, 1:], 200, 100
    width = X.shape[1]
    setting = f"Fashion-MNIST, {len(X):,} images, d = {width}, m = {size}, {seeds} seeds"
    yield Promise(
        "Gaussian sketch and solve: the mean excess squared residual is d/(m − d − 1), within 10%",
        setting,
        0.1,
        abs(gaussian_excess(rows, size, seeds) * (size - width - 1) / width - 1),
    )
    coef, covered = np.linalg.lstsq(X, rows[:, 0])[0], []
    for seed in range(seeds):
        y = X @ coef + 20 * np.random.default_rng(seed).standard_normal(len(X))
        sketch = ss.Sketch(exact=False, range_size=18, embedding_size=size, seed=seed)
        fit = ss.finalize.regression(sketch.update(np.column_stack([y, X])), 0)
        covered.append(np.abs(fit.coef - coef) < 1.96 * fit.stderr)
    yield Promise(
        "Sketched 95% intervals: their coverage is within 3 points of 95%",
        f"{setting}, simulated noise; {np.mean(covered):.1%} covered",
        3.0,
        abs(100 * float(np.mean(covered)) - 95),
    )


def _preconditioned(A: np.ndarray, b: np.ndarray) -> Iterator[Promise]:
    (n_rows, width), size = A.shape, sketch_size(*A.shape, A.size)
    setting = f"Fashion-MNIST, one pixel on {width} others, {n_rows:,} images, m = {size:,}"
    yield Promise(
        "`lstsq`: κ(AR⁻¹) ≤ (1 + δ)/(1 − δ), with δ = (√d + 4)/√m",
        setting,
        condition_bound(width, size, 4),
        preconditioned_condition(A, size, 0),
    )
    yield Promise(
        "`lstsq`: steps a digit ≤ 1/(½ log₁₀(m/d)), within 10%",
        setting,
        1.1 / (np.log10(size / width) / 2),
        1 / digits_a_step(A, b, 0),
    )
    theirs, _, _, values = np.linalg.lstsq(A, b)
    yield Promise(
        "`lstsq`: relative distance from LAPACK's solution ≤ 100εκ",
        setting,
        100 * _EPS * values[0] / values[-1],
        norm(ss.lstsq(A, b).x - theirs) / norm(theirs),
    )
