"""Products."""

from collections.abc import Iterator

import numpy as np

import streamsketch as ss
from bench.data import fashion_mnist
from bench.promises import Promise
from streamsketch._base.config import OPERATORS

_SEEDS, _SIZE, _ROWS = 200, 100, 2000
_SETTING = f"two bands of Fashion-MNIST, {_ROWS:,} terms, size {_SIZE}, {_SEEDS} seeds"


def run() -> Iterator[Promise]:
    images = fashion_mnist()[:_ROWS].astype(np.float64)
    A, B = images[:, 280:364].T.copy(), images[:, 420:504].copy()
    exact, scale = A @ B, np.sum(A**2) * np.sum(B**2) / _SIZE
    for method in ("norm", "uniform", *OPERATORS):
        results = [ss.matmul(A, B, _SIZE, method=method, seed=seed) for seed in range(_SEEDS)]
        misses = np.array([result.matrix - exact for result in results])
        squares = np.sum(misses**2, axis=(1, 2))
        observed = np.sqrt(squares.mean())
        if method != "uniform":
            most = 1 if method == "norm" else 2
            claim = f"{method}: mean squared error, over ‖A‖²‖B‖²/size"
            yield Promise(claim, _SETTING, most, float(squares.mean() / scale))
        bias = np.linalg.norm(misses.mean(axis=0)) * np.sqrt(_SEEDS) / observed
        yield Promise(f"{method}: bias, in standard errors", _SETTING, 4, float(bias))
        gap = max(abs(result.error / observed - 1) for result in results)
        claim = f"{method}: relative difference of `error` from the observed error"
        yield Promise(claim, _SETTING, 0.2, float(gap))
