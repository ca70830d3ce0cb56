"""Low rank."""

from collections.abc import Iterator

import numpy as np

import streamsketch as ss
from bench.data import fashion_mnist
from bench.promises import Promise
from streamsketch import finalize

K, P, SEEDS = 20, 10, range(5)


def run() -> Iterator[Promise]:
    A = fashion_mnist()
    gram = sum(block.T @ block for block in np.array_split(A.astype(float), 10))
    sigma = np.sqrt(np.linalg.eigvalsh(gram)[::-1])
    best = np.linalg.norm(sigma[K:])

    def factors(seed: int = 0, **options: object) -> finalize.QB:
        return finalize.qb(ss.ingest(A, seed=seed, source="images", exact=False, **options))

    def spectrum(result: finalize.QB) -> np.ndarray:
        """The squared singular values of A − QB, rising."""
        return np.linalg.eigvalsh(gram - result.B.T @ result.B)

    def spectral(result: finalize.QB) -> float:
        return np.sqrt(spectrum(result)[-1]) / sigma[K]

    gaussian = {"rank": K + P, "range_size": K + P, "embedding_size": 0, "operator": "gaussian"}
    setting = f"Fashion-MNIST, Gaussian Ω, k = {K}, p = {P}, mean of {len(SEEDS)} seeds"
    for q in range(3):
        results = [factors(seed, passes=q + 1, **gaussian) for seed in SEEDS]
        if not q:
            measured = np.mean([result.error for result in results]) / best
            claim = "‖A − QB‖_F / ‖A − Aₖ‖_F ≤ √(1 + k/(p − 1))"
            yield Promise(claim, setting, np.sqrt(1 + K / (P - 1)), measured)
        powered = (sigma / sigma[K]) ** (2 * q + 1)
        bound = 1 + np.sqrt(K / (P - 1)) + np.e * np.sqrt(K + P) / P * np.linalg.norm(powered[K:])
        claim = f"‖A − QB‖₂ / σₖ₊₁ with `passes={q + 1}`"
        yield Promise(
            claim, setting, bound ** (1 / (2 * q + 1)), np.mean([*map(spectral, results)])
        )

    setting, result = f"Fashion-MNIST, rank {K}", factors()
    claim = "‖A − QB‖₂ / σₖ₊₁, within"
    yield Promise(
        f"{claim} `spectral_bound`", setting, result.spectral_bound / sigma[K], spectral(result)
    )
    yield Promise(
        f"{claim} `certify`", setting, result.certify(A, seed=0) / sigma[K], spectral(result)
    )
    fixed = finalize.qb(ss.ingest(A, source="images", exact=False), tol=0.35)
    true = np.sqrt(spectrum(fixed).sum() / np.trace(gram))
    yield Promise(
        "`qb(tol=0.35)`: the true relative error",
        f"Fashion-MNIST, rank {fixed.rank} chosen",
        0.35,
        true,
    )

    claim = "‖A − QB‖_F / ‖A − Aₖ‖_F − 1"
    yield Promise(f"{claim} with `passes=2`", setting, 1e-3, factors(passes=2).error / best - 1)
    adaptive = factors(adaptive=True)
    yield Promise(f"{claim} with `adaptive=True`", setting, 2e-3, adaptive.error / best - 1)
    claim = "Adaptive: BᵀB − AᵀA has no eigenvalue above float32's rounding of σ₁²"
    yield Promise(claim, setting, 1e-6, -spectrum(adaptive)[0] / sigma[0] ** 2)
    claim, bound = "Adaptive: ‖A − QB‖₂ / σₖ₊₁, within", adaptive.spectral_bound / sigma[K]
    yield Promise(f"{claim} `spectral_bound`", setting, bound, spectral(adaptive))

    found = finalize.svd(ss.ingest(A, adaptive=True))
    ratios = found.singular_value_errors / (sigma[:K] - found.singular_values)
    claim = "Adaptive: `singular_value_errors` over the true error, at most"
    yield Promise(claim, setting, 10, ratios.max())
    claim = "Adaptive: the true error over `singular_value_errors`, at most"
    yield Promise(claim, setting, 1 / 0.3, 1 / ratios.min())
