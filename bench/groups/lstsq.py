"""Least squares to full precision on a tall matrix that is already in memory."""

from collections.abc import Iterator

import numpy as np

import streamsketch as ss
from bench.harness import Contestant, Settings, race
from bench.report import Report

ROWS, WIDTH = 100_000, 1_000
# Condition number, and the least residual. ‖A‖₂ and ‖x‖ are 1.
CASES = ((10.0, 1.0), (1e10, 1e-10), (1e10, 1.0))


def planted(
    n_rows: int, width: int, condition: float, residual: float, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A with singular values falling evenly in the logarithm, b, and the solution x."""
    random = np.random.default_rng(seed)
    G = random.standard_normal((n_rows, width + 1))
    # G is so well conditioned that Cholesky makes it orthonormal to rounding.
    whiten = np.linalg.inv(np.linalg.cholesky(G.T @ G).T)
    V, _ = np.linalg.qr(random.standard_normal((width, width)))
    A = G @ (whiten[:, :width] * np.geomspace(1, 1 / condition, width) @ V.T)
    x = random.standard_normal(width)
    x /= np.linalg.norm(x)
    return A, A @ x + residual * (G @ whiten[:, width]), x


def run(settings: Settings) -> Iterator[Report]:
    n_rows = settings.rows(ROWS, least=5_000)
    for condition, residual in CASES:
        yield _race(n_rows, min(WIDTH, n_rows // 25), condition, residual, settings)


def _race(n_rows: int, width: int, condition: float, residual: float, settings: Settings) -> Report:
    A, b, x = planted(n_rows, width, condition, residual)
    columns = np.asfortranarray(A)

    def accuracy(contestant: Contestant, answer: object) -> dict[str, str]:
        ours = isinstance(answer, ss.LeastSquares)
        found = answer.x if ours else answer
        return {
            "forward error": f"{np.linalg.norm(found - x):.1e}",
            "excess residual": f"{np.linalg.norm(A @ found - b) / residual - 1:.1e}",
            "steps": str(answer.iterations) if ours else "",
        }

    contestants = [
        Contestant("streamsketch, row-major", lambda: ss.lstsq(A, b), ours=True),
        Contestant("streamsketch, column-major", lambda: ss.lstsq(columns, b), ours=True),
        Contestant("numpy.linalg.lstsq", lambda: np.linalg.lstsq(A, b)[0], once=True),
    ]
    title = (
        f"least squares on {n_rows:,} x {width:,} float64, condition number {condition:g}, "
        f"least residual {residual:g}"
    )
    return race(title, contestants, accuracy, settings)
