"""Column selection."""

from collections.abc import Iterator

import numpy as np

import streamsketch as ss
from bench.data import fashion_mnist
from bench.promises import Promise
from streamsketch import finalize

_RANK, _EPSILON = 10, 0.5


def run() -> Iterator[Promise]:
    A = fashion_mnist()
    gram = sum(block.T @ block for block in (b.astype(float) for b in np.array_split(A, 20)))
    best = np.sqrt(np.linalg.eigvalsh(gram)[:-_RANK].sum() / np.trace(gram))
    count = int(np.ceil(_RANK * np.log(_RANK) / _EPSILON**2))
    setting = f"Fashion-MNIST, k = {_RANK}, c = {count}"

    def error(indices: np.ndarray, X: np.ndarray) -> float:
        rest = np.eye(len(gram))
        rest[indices] -= X
        return float(np.sqrt(np.vdot(rest, gram @ rest) / np.trace(gram)))

    sketch = ss.ingest(A, source="images", exact=False, sample_size=1000, sample_by="norm")
    drawn = (finalize.cx(sketch, count, rank=_RANK, method=m) for m in ("leverage", "norm"))
    by_leverage, by_norm = (error(each.indices, each.X) for each in drawn)
    yield Promise(
        "k ln k / ε² columns by leverage: error over that of Aₖ ≤ 1 + ε",
        f"{setting}, ε = {_EPSILON}",
        1 + _EPSILON,
        by_leverage / best,
    )
    yield Promise(
        "By norm: squared relative error ≤ that of Aₖ + 2√(k/c)",
        setting,
        best**2 + 2 * np.sqrt(_RANK / count),
        by_norm**2,
    )

    cur = finalize.cur(sketch, count, 2 * count)
    greedy = finalize.cx(sketch, count)
    by_greedy = error(greedy.indices, greedy.X)
    claim = "Greedy: relative error ≤ that of either draw"
    yield Promise(claim, setting, min(by_leverage, by_norm), by_greedy)
    yield Promise(
        "CUR: relative error ≤ that of its columns plus that of its rows",
        f"{setting}, {2 * count} rows",
        by_greedy + error(np.arange(len(gram)), np.linalg.pinv(cur.R) @ cur.R),
        error(cur.indices, cur.U @ cur.R),
    )

    learnt = finalize.cx(ss.ingest(A, source="images", adaptive=True), count)
    yield Promise(
        "Adaptive sketch: relative difference of the reported error from the true one",
        f"Fashion-MNIST, c = {count}",
        0.05,
        abs(learnt.relative_error / error(learnt.indices, learnt.X) - 1),
    )
