"""Logistic regression beside scikit-learn, and its peak memory when it reads Parquet."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from scipy import special

import streamsketch as ss
from bench.growth import growth
from bench.harness import Contestant, Settings, race
from bench.report import Report

ROWS, WIDTH, CLUSTERS, ROW_GROUP = 5_000_000, 10, 10_000, 100_000
FEATURES = [f"x{index}" for index in range(WIDTH)]
_FRESH_PROCESS = """
import sys, time, streamsketch as ss
from bench.peak import peak_bytes
regress, start = ss.regress, time.perf_counter()
fit = regress(sys.argv[1], "y", family="binomial", cluster="g")
print(peak_bytes(), time.perf_counter() - start, fit.n_iterations)
"""


def run(settings: Settings) -> Iterator[Report]:
    n_rows, random = settings.rows(ROWS, least=20_000), np.random.default_rng(0)
    X = random.standard_normal((n_rows, WIDTH))
    X += X[:, :1] / 2
    y = random.random(n_rows) < special.expit(X @ random.normal(0, 0.5, WIDTH) - 1)
    table = pa.table(dict(zip(FEATURES, X.T, strict=True)) | {"y": y})
    yield _race(X, y, table, settings)
    yield _memory(table.append_column("g", pa.array(random.integers(0, CLUSTERS, n_rows))))


def _race(X: np.ndarray, y: np.ndarray, table: pa.Table, settings: Settings) -> Report:
    from sklearn.linear_model import LogisticRegression

    def accuracy(contestant: Contestant, fit: object) -> dict[str, str]:
        """So near the optimum, Newton's step is the distance to it."""
        coef = np.append(fit.coef, fit.intercept) if contestant.ours else _coefficients(fit)
        U = np.column_stack([X, np.ones(len(X))])
        mean = special.expit(U @ coef)
        step = np.linalg.solve(U.T * (mean * (1 - mean)) @ U, (y - mean) @ U)
        return {"largest error of a coefficient": f"{np.abs(step).max():.1e}"}

    def peer(**options: float) -> object:
        return LogisticRegression(C=np.inf, solver="newton-cholesky", **options).fit(X, y)

    contestants = [
        Contestant("streamsketch", lambda: ss.regress(table, "y", family="binomial"), ours=True),
        Contestant("scikit-learn newton-cholesky", peer),
        Contestant("scikit-learn newton-cholesky, tol=1e-8", lambda: peer(tol=1e-8)),
    ]
    title = f"logistic regression on {len(X):,} x {WIDTH} float64"
    note = "streamsketch reads an Arrow table, and also gives standard errors."
    return race(title, contestants, accuracy, settings, [note])


def _coefficients(model: object) -> np.ndarray:
    return np.append(model.coef_, model.intercept_)


def _memory(table: pa.Table) -> Report:
    found = growth(table, ROW_GROUP, 1, "-c", _FRESH_PROCESS)
    rows = [each.row | {"passes": f"{each.more[0] + 1:.0f}"} for each in found]
    title = f"logistic regression from Parquet, with errors clustered by {CLUSTERS:,} keys"
    note = f"Row groups of {ROW_GROUP:,} rows. One run each, in a fresh process, after imports."
    return Report(title, rows, [note])
