"""Accuracy and time on Fashion-MNIST, of the random sketch and of the exact default."""

import statistics
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import scipy.linalg

import streamsketch as ss
from bench import data, pca
from bench.harness import Contestant, Settings, race
from bench.report import Report
from bench.truth import ExactPCA
from streamsketch import finalize

RANK = 20
CENTRE_PIXEL = 14 * 28 + 14
SOLVERS = ("covariance_eigh", "randomized")

# A measure's name and its limit, then its value for one seed.
Measures = dict[tuple[str, float], float]


def run(settings: Settings) -> Iterator[Report]:
    pixels = data.fashion_mnist()
    # With fewer rows the sketch would hold them all, and be trivially exact.
    pixels = pixels[: settings.rows(len(pixels), least=6_000)]
    truth = ExactPCA(pixels)
    with tempfile.TemporaryDirectory() as folder:
        path = _write(pixels, Path(folder))
        yield _accuracy(path, pixels, truth, settings)
        yield _time(path, pixels, truth, settings)


def _write(A: np.ndarray, folder: Path) -> Path:
    path = folder / f"{A.dtype}.parquet"
    pq.write_table(data.as_table(A), path, row_group_size=10_000)
    return path


def _accuracy(path: Path, pixels: np.ndarray, truth: ExactPCA, settings: Settings) -> Report:
    A = pixels.astype(np.float64)
    # ‖Ax‖ = ‖Rx‖, so the small factor stands for A in every error below.
    R = np.linalg.qr(A, mode="r")
    floats = {limit: _write(A.astype(t), path.parent) for t, limit in (("f8", 1e-10), ("f4", 1e-4))}
    runs, approximate = [], []
    for seed in range(settings.repeats):
        sketch = ss.ingest(path, rank=RANK, seed=seed, exact=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ss.SketchWarning)
            fit = finalize.regression(sketch, CENTRE_PIXEL)
        measures = _pca(sketch, truth) | _cx(sketch, R) | _regression(fit, A, truth)
        for limit, file in floats.items():
            measures |= _kept_q(file, A, seed, limit)
        runs.append(measures)
        approximate.append(not fit.exact and "approximate" in fit.summary().lower())
    rows = [_row(*key, [measures[key] for measures in runs]) for key in runs[0]]
    title = f"a random sketch of {len(A):,} x 784 as Parquet, rank {RANK}, {len(runs)} seeds"
    says = "says" if all(approximate) else "does NOT say"
    notes = ["Limits apply to the median.", f"The regression {says} that it is approximate."]
    return Report(title, rows, notes)


def _row(name: str, limit: float, values: list[float]) -> dict[str, str]:
    median = statistics.median(values)
    return {
        "measure": name,
        "median": f"{median:.3g}",
        "worst": f"{max(values):.3g}",
        "limit": f"{limit:g}",
        "met": "yes" if median <= limit else "NO",
    }


def _pca(sketch: ss.Sketch, truth: ExactPCA) -> Measures:
    result = finalize.pca(sketch)
    misreport = abs(result.relative_error / truth.relative_error(result.components) - 1)
    worst = truth.worst_singular_value(result.singular_values)
    return {
        ("PCA: excess over the best error", 1e-3): truth.excess(result.components),
        ("PCA: worst singular value, relative", 0.02): worst,
        ("PCA: reported against true error, relative", 0.01): misreport,
    }


def _cx(sketch: ss.Sketch, R: np.ndarray) -> Measures:
    result = finalize.cx(sketch, RANK)
    ours = np.linalg.norm(R - R[:, list(result.indices)] @ result.X)
    pivoted, _ = scipy.linalg.qr(R, mode="r", pivoting=True)
    return {("CX: error over pivoted QR's", 1): ours / np.linalg.norm(pivoted[RANK:])}


def _regression(fit, A: np.ndarray, truth: ExactPCA) -> Measures:
    residual = A @ np.insert(-fit.coef, CENTRE_PIXEL, 1.0) - fit.intercept
    # A diagonal entry of the inverse Gram matrix is one over that column's least squared residual.
    least = np.linalg.inv(truth.gram)[CENTRE_PIXEL, CENTRE_PIXEL] ** -0.5
    name = "centre pixel on the rest: residual over the least"
    return {(name, 1.15): np.linalg.norm(residual) / least}


def _kept_q(path: Path, A: np.ndarray, seed: int, limit: float) -> Measures:
    result = finalize.qb(ss.ingest(path, rank=RANK, seed=seed, exact=False, keep_q=True))
    Q, B, norm = result.Q, result.B, np.linalg.norm
    label = f"keep_q, {path.stem}"
    return {
        (f"{label}: Q'Q against I", limit): np.abs(Q.T @ Q - np.eye(RANK)).max(),
        (f"{label}: B against Q'A, relative", limit): norm(B - Q.T @ A) / norm(B),
        (f"{label}: error, relative", limit): abs(result.error / norm(A - Q @ B) - 1),
    }


def _time(path: Path, pixels: np.ndarray, truth: ExactPCA, settings: Settings) -> Report:
    A = pixels.astype(np.float32)
    contestants = [
        Contestant("streamsketch, in memory", partial(pca.ours, A, RANK), ours=True),
        Contestant("streamsketch, from Parquet", partial(pca.ours, path, RANK), ours=True),
        Contestant(
            "streamsketch, in memory, exact=False",
            partial(pca.ours, A, RANK, exact=False),
            ours=True,
        ),
        *(
            Contestant(f"scikit-learn PCA, {solver}", partial(pca.scikit_learn, A, RANK, solver))
            for solver in SOLVERS
        ),
    ]
    note = "In memory, everyone has the same row-major float32 array. The Parquet file holds bytes."
    title = f"rank-{RANK} PCA of {len(A):,} x 784"
    return race(title, contestants, lambda _, answer: truth.score(answer), settings, [note])
