"""Samples of rows and entries."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import streamsketch as ss
from bench.data import fashion_mnist
from bench.promises import Promise
from streamsketch import finalize

# Norm and entry samples use no other part.
BARE: dict[str, Any] = {"source": "images", "exact": False, "range_size": 0, "embedding_size": 0}


def run() -> Iterator[Promise]:
    images = fashion_mnist()
    blocks = images.reshape(-1, 7, 4, 7, 4).sum(axis=(2, 4)).reshape(-1, 49).astype(float)
    yield from _length_squared(images[:2000].astype(float))
    yield from _entries(images[:2000].astype(float))
    yield from _leverage(blocks)


def _weighted_rows(A: np.ndarray, **options: Any) -> np.ndarray:
    table = finalize.sample(ss.ingest(A, **options)).select(["_offset", "_weight"])
    return A[table["_offset"].to_numpy()] * np.sqrt(table["_weight"].to_numpy())[:, None]


def _length_squared(A: np.ndarray, c: int = 500, k: int = 10, seeds: int = 50) -> Iterator[Promise]:
    gram, total = A.T @ A, np.sum(A**2)
    errors, excesses, best = [], [], np.linalg.eigvalsh(gram)[-k:].sum()
    for seed in range(seeds):
        R = _weighted_rows(A, seed=seed, sample_size=c, sample_by="norm", **BARE)
        errors.append(np.sum((gram - R.T @ R) ** 2) / total**2)
        values, vectors = np.linalg.eigh(R @ R.T)
        V = R.T @ vectors[:, -k:] / np.sqrt(values[-k:])
        excesses.append((best - np.vdot(V, gram @ V)) / total)
    setting = f"{len(A):,} Fashion-MNIST images, c = {c} by norm, mean of {seeds} seeds"
    yield Promise("‖AᵀA − RᵀR‖_F² / ‖A‖_F⁴ ≤ 1/(c − 1)", setting, 1 / (c - 1), np.mean(errors))
    claim = "Squared error beyond Aₖ's on the sample's top k directions / ‖A‖_F² ≤ 2√(k/c)"
    yield Promise(claim, f"{setting}, k = {k}", 2 * np.sqrt(k / c), np.mean(excesses))


def _entries(A: np.ndarray, size: int = 10_000) -> Iterator[Promise]:
    few, many = (
        A - finalize.sparsify(ss.ingest(A, entry_size=s, **BARE)).toarray()
        for s in (size, 16 * size)
    )
    setting = f"{len(A):,} Fashion-MNIST images, s = {16 * size:,} entries"
    measured = np.sum(many**2) / np.abs(A).sum() ** 2
    yield Promise("‖A − Ã‖_F² / (Σ abs(a))² ≤ 1/(s − 1)", setting, 1 / (16 * size - 1), measured)
    ratio = np.linalg.norm(many, 2) / np.linalg.norm(few, 2)
    yield Promise("‖A − Ã‖₂ with s entries, over that with s/16", setting, 1 / 4, float(ratio))


def _leverage(A: np.ndarray, c: int = 10_000, failure: float = 1e-3) -> Iterator[Promise]:
    d = A.shape[1]
    R = _weighted_rows(A, source="images", sample_size=c) @ np.linalg.inv(np.linalg.qr(A, "r"))
    yield Promise(
        "A leverage sample changes every ‖Ax‖² by at most √(3.75(d + 1) ln(2d/δ)/c)",
        f"Fashion-MNIST in 4 × 4 blocks, d = {d}, c = {c:,}, δ = {failure}",
        np.sqrt(3.75 * (d + 1) * np.log(2 * d / failure) / c),
        np.abs(np.linalg.eigvalsh(R.T @ R) - 1).max(),
    )
