"""The exact path: regression on many rows, and one row a call."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

import streamsketch as ss
from bench import data
from bench.harness import Contestant, Settings, race
from bench.report import Report

ROWS, FEATURES, SINGLE_ROWS, SINGLE_WIDTH = 5_000_000, 32, 100_000, 64


def run(settings: Settings) -> Iterator[Report]:
    random = np.random.default_rng(0)
    yield _regression(random, settings)
    yield _single_rows(random, settings)


def _regression(random: np.random.Generator, settings: Settings) -> Report:
    A = random.standard_normal((settings.rows(ROWS, least=1_000), FEATURES + 1))
    A[:, -1] += A[:, :-1] @ random.standard_normal(FEATURES)
    table, X, y = data.as_table(A), np.asfortranarray(A[:, :-1]), A[:, -1].copy()
    exact = np.linalg.lstsq(X, y)[0]

    def ours(rows: object) -> np.ndarray:
        return ss.finalize.regression(ss.ingest(rows), FEATURES, intercept=False).coef

    contestants = [
        Contestant("streamsketch, Arrow columns", lambda: ours(table), ours=True),
        Contestant("streamsketch, row-major", lambda: ours(A), ours=True),
        Contestant("numpy.linalg.lstsq", lambda: np.linalg.lstsq(X, y)[0], once=True),
        Contestant("normal equations", lambda: scipy.linalg.solve(X.T @ X, X.T @ y)),
    ]
    return race(
        f"exact regression on {len(A):,} x {FEATURES} float64",
        contestants,
        lambda _, x: {
            "distance from LAPACK": f"{np.linalg.norm(x - exact) / np.linalg.norm(x):.1e}"
        },
        settings,
    )


def _single_rows(random: np.random.Generator, settings: Settings) -> Report:
    A = random.standard_normal((settings.rows(SINGLE_ROWS, least=100), SINGLE_WIDTH))
    rows, exact = list(A), A.T @ A

    def ours() -> np.ndarray:
        sketch = ss.Sketch()
        for row in rows:
            sketch.update(row)
        return ss.finalize.product(sketch, list(sketch.columns)).matrix

    def outer() -> np.ndarray:
        gram = np.zeros((SINGLE_WIDTH, SINGLE_WIDTH))
        for row in rows:
            gram += np.outer(row, row)
        return gram

    return race(
        f"the Gram matrix of {len(A):,} rows of {SINGLE_WIDTH} numbers, one row a call",
        [Contestant("streamsketch", ours, ours=True), Contestant("G += np.outer(x, x)", outer)],
        lambda _, gram: {"error": f"{np.linalg.norm(gram - exact) / np.linalg.norm(exact):.1e}"},
        settings,
    )
