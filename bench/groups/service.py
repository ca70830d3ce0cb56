"""What a service does with a default sketch: small updates, merges, and answers on the way.

It uses only the public interface, so that `--beside` can run this file on a commit that lacks it.
"""

import itertools
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import streamsketch as ss
from bench import data
from bench.harness import Contestant, Settings, race
from bench.report import Report

RANK, WIDTHS = 20, (300, 1_024)
ROWS, SPARSE_ROWS, DENSITY = 40_000, 200_000, 0.01
BATCH_ROWS, SHARDS, SNAPSHOTS = 100, 8, 10


def run(settings: Settings) -> Iterator[Report]:
    for width in WIDTHS:
        A = data.power_law(settings.rows(ROWS, least=4_000), width)
        shape = settings.rows(SPARSE_ROWS, least=4_000), width
        sparse = scipy.sparse.random_array(shape, density=DENSITY, format="csr", rng=0)
        yield _table(A, sparse, RANK, settings)


def _table(A: np.ndarray, sparse: Any, rank: int, settings: Settings) -> Report:
    batches = np.array_split(A, len(A) // BATCH_ROWS)
    shards = [ss.ingest(rows, rank=rank) for rows in np.array_split(A, SHARDS)]
    saved = [shard.to_bytes() for shard in shards]
    jobs = {
        f"{sparse.shape[0]:,} sparse rows, {DENSITY:.0%} nonzero": partial(_fed, [sparse], rank),
        "one row a call": partial(_fed, A, rank),
        f"batches of {BATCH_ROWS} rows": partial(_fed, batches, rank),
        f"merging {SHARDS} sketches in memory": lambda: ss.finalize.pca(ss.merge(shards)),
        f"loading and merging {SHARDS} sketches": partial(_loaded, saved),
        f"batches, with {SNAPSHOTS} snapshots and their PCA": partial(_watched, batches, rank),
    }
    report = race(
        f"defaults at rank {rank}, on {len(A):,} x {A.shape[1]:,} float32",
        [Contestant(name, job, ours=True) for name, job in jobs.items()],
        lambda _, result: {"exact": "yes" if result.exact else "no"},
        settings,
    )
    rows = [{key: value for key, value in row.items() if key != "ratio"} for row in report.rows]
    return Report(report.title, rows)


def _fed(batches: Iterable[Any], rank: int) -> Any:
    sketch = ss.Sketch(rank)
    for batch in batches:
        sketch.update(batch)
    return ss.finalize.pca(sketch)


def _loaded(saved: list[bytes]) -> Any:
    return ss.finalize.pca(ss.merge(map(ss.Sketch.from_bytes, saved)))


def _watched(batches: list[np.ndarray], rank: int) -> Any:
    sketch = ss.Sketch(rank)
    edges = np.linspace(0, len(batches), SNAPSHOTS + 1).astype(int)
    for start, stop in itertools.pairwise(edges):
        for batch in batches[start:stop]:
            sketch.update(batch)
        result = ss.finalize.pca(sketch.copy())
    return result
