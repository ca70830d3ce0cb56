"""PCA of a wide matrix that is already in memory."""

from collections.abc import Iterator

import numpy as np

from bench import data, pca
from bench.harness import Contestant, Settings, race
from bench.report import Report
from bench.truth import ExactPCA

ROWS, WIDTH, RANK = 100_000, 2_000, 20
# Two of IncrementalPCA's default batches. Each batch costs the same, so its time is linear in rows.
INCREMENTAL_ROWS = 10 * WIDTH


def run(settings: Settings) -> Iterator[Report]:
    A = data.power_law(settings.rows(ROWS, least=2 * WIDTH), WIDTH)
    table = data.as_table(A)
    centred = A - A.mean(axis=0, dtype=np.float64).astype(np.float32)
    part = A[:INCREMENTAL_ROWS]
    share = len(part) / len(A)
    contestants = [
        Contestant("streamsketch, Arrow columns", lambda: pca.ours(table, RANK), ours=True),
        Contestant("streamsketch, row-major", lambda: pca.ours(A, RANK), ours=True),
        Contestant("float32 Gram (syrk) + eigh", lambda: pca.gram_eigh(A, RANK)),
        Contestant("randomized_svd(n_iter=2)", lambda: pca.randomized(centred, RANK)),
        Contestant(
            "IncrementalPCA" + (", scaled" if share < 1 else ""),
            lambda: pca.incremental(part, RANK),
            share=share,
        ),
    ]
    notes = ["randomized_svd reads the data six times, and is given it already centred."]
    truths = {1.0: ExactPCA(A)}
    if share < 1:
        truths[share] = ExactPCA(part)
        notes.append(
            f"IncrementalPCA ran on the first {len(part):,} rows. Its time is multiplied by "
            f"{1 / share:.3g}, and its accuracy is on those rows."
        )
    yield race(
        f"rank-{RANK} PCA of {len(A):,} x {WIDTH:,} float32, singular values j^-0.75",
        contestants,
        lambda contestant, answer: truths[contestant.share].score(answer),
        settings,
        notes,
    )
