"""Operators."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import pdist

import streamsketch as ss
from bench.data import fashion_mnist
from bench.promises import Promise
from streamsketch._base.config import OPERATORS
from streamsketch._linalg.operators.choice import Operator, row_operator
from streamsketch._linalg.operators.streams import RowIds
from streamsketch._linalg.transforms import matrix_times

_DIMENSIONS, _DISTORTION = 20, 0.25
_POINTS, _STRETCH = 500, 0.4
_SEEDS, _SIZE = 400, 64


def run() -> Iterator[Promise]:
    images = fashion_mnist()[:10_000].astype(np.float64)
    leading = np.linalg.eigh(images.T @ images)[1][:, -_DIMENSIONS:]
    basis = np.linalg.qr(images @ leading)[0]
    for kind in OPERATORS:
        yield _subspace(kind, basis)
    for kind in OPERATORS:
        yield _distances(kind, images[:_POINTS])
    for kind in OPERATORS:
        yield _lengths(kind, images[:2000, 400])


def _embedding(kind: str, count: int, size: int, seed: int = 0) -> Operator:
    return row_operator(kind, RowIds.run("images", 0, count).streams(seed, "embedding"), size)


def _subspace(kind: str, basis: np.ndarray) -> Promise:
    d = _DIMENSIONS
    rules = {"countsketch": ("d²", d * d), "srht": ("d ln d", d * np.log(d))}
    rule, rows = rules.get(kind, ("2d", 2 * d))
    size = int(np.ceil(rows / _DISTORTION**2))
    embedded = matrix_times(basis.T, _embedding(kind, len(basis), size), 1)
    return Promise(
        f"{kind}: {rule}/ε² rows distort d dimensions by at most ε",
        f"Fashion-MNIST, {len(basis):,} rows, d = {d}, m = {size:,}",
        _DISTORTION,
        float(np.abs(np.linalg.svd(embedded, compute_uv=False) - 1).max()),
    )


def _distances(kind: str, points: np.ndarray) -> Promise:
    size = int(np.ceil(8 * np.log(len(points)) / _STRETCH**2))
    ratios = pdist(ss.project(points, size, operator=kind)) / pdist(points)
    return Promise(
        f"{kind}: 8 ln n/ε² columns keep every distance within 1 ± ε",
        f"Fashion-MNIST, n = {len(points)}, {size} columns",
        _STRETCH,
        float(np.abs(ratios - 1).max()),
    )


def _lengths(kind: str, pixel: np.ndarray) -> Promise:
    x = pixel[None] / np.linalg.norm(pixel)
    draws = (_embedding(kind, len(pixel), _SIZE, seed) for seed in range(_SEEDS))
    squares = np.array([np.sum(matrix_times(x, S, 1) ** 2) - 1 for S in draws]) ** 2
    return Promise(
        f"{kind}: E(‖Sx‖² − 1)² ≤ 2/m, plus 4 standard errors",
        f"a pixel of Fashion-MNIST, m = {_SIZE}, {_SEEDS} seeds",
        float(2 / _SIZE + 4 * squares.std() / np.sqrt(_SEEDS)),
        float(squares.mean()),
    )
