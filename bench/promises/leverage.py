"""Leverage."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

import streamsketch as ss
from bench.data import fashion_mnist
from bench.promises import Promise
from streamsketch import finalize

_PROJECTION_SIZE, _SAMPLE_SIZE, _SEEDS = 256, 2000, 5


def run() -> Iterator[Promise]:
    A = fashion_mnist()
    yield from _scores(A)
    yield from _samples(A.reshape(-1, 7, 4, 7, 4).mean(axis=(2, 4)).reshape(-1, 49))


def _scores(A: np.ndarray) -> Iterator[Promise]:
    blocks = np.array_split(A, 20)
    gram = sum(block.T @ block for block in (each.astype(float) for each in blocks))
    whitener = np.linalg.inv(np.linalg.cholesky(gram)).T
    exact = np.concatenate([np.sum((block @ whitener) ** 2, axis=1) for block in blocks])
    sketch, setting = ss.ingest(A, source="images", exact=False), "Fashion-MNIST, `exact=False`"
    scores = finalize.leverage(sketch).score(A)
    worst = np.abs(scores / exact - 1).max()
    yield Promise("Relative error of the worst row's score", setting, 0.25, worst)
    yield Promise(
        "Relative error of the scores' sum, d", setting, 0.01, abs(scores.sum() / 784 - 1)
    )

    projected = finalize.leverage(sketch, projection_size=_PROJECTION_SIZE).score(A)
    law = stats.beta(_PROJECTION_SIZE / 2, (784 - _PROJECTION_SIZE) / 2)
    yield Promise(
        "Worst relative change from the second projection, with probability 0.999",
        f"Fashion-MNIST, {_PROJECTION_SIZE} columns",
        law.isf(1e-3 / (2 * len(A))) / law.mean() - 1,
        np.abs(projected / scores - 1).max(),
    )


def _samples(A: np.ndarray) -> Iterator[Promise]:
    width, target = A.shape[1], 24
    setting = f"Fashion-MNIST at 7 × 7, {_SAMPLE_SIZE:,} rows, mean of {_SEEDS} seeds"
    U = np.linalg.qr(A)[0]
    least = np.linalg.lstsq(np.delete(A, target, axis=1), A[:, target])[1][0]
    distortions, residuals = [], []
    for seed in range(_SEEDS):
        sketch = ss.ingest(A, source="images", seed=seed, sample_size=_SAMPLE_SIZE)
        kept = finalize.sample(sketch)
        rows = U[kept["_offset"].to_numpy()] * np.sqrt(kept["_weight"].to_numpy())[:, None]
        distortions.append(np.linalg.norm(rows.T @ rows - np.eye(width), 2))
        fit = finalize.regression(sketch, target, intercept=False, method="sample")
        residuals.append(np.sqrt(np.sum((A[:, target] - fit.predict(A)) ** 2) / least))
    yield Promise(
        "Distortion of the column space by c rows ≤ √(2d ln d / c)",
        setting,
        np.sqrt(2 * width * np.log(width) / _SAMPLE_SIZE),
        float(np.mean(distortions)),
    )
    yield Promise(
        "Residual of a regression on them, over the least ≤ 1 + d/c",
        setting,
        1 + width / _SAMPLE_SIZE,
        float(np.mean(residuals)),
    )
