"""Reduce a folder of embeddings to Parquet, and see how many nearest neighbours survive.

Run it with `python -m examples.embeddings`. It needs the extra `bench`, and downloads 350 MB once.
"""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamsketch as ss
from examples import datasets
from streamsketch import finalize

RANKS = 32, 64, 128, 256, 384
QUERIES, NEIGHBOURS, CANDIDATES = 1000, 10, 100


def reduce(folder: Path, output: Path, rank: int) -> finalize.PCA:
    """The whole job. Neither read of the folder holds more than a few batches."""
    pca = finalize.pca(ss.ingest(folder, exclude=["id"]), rank)
    scores = pca.apply(folder, keep=["id"])
    with pq.ParquetWriter(output, scores.schema, use_dictionary=False) as writer:
        for batch in scores:
            writer.write(batch)
    return pca


def nearest(points: np.ndarray, queries: np.ndarray, count: int) -> np.ndarray:
    """For each query, the `count` other points that are closest to it."""
    points = points.astype(np.float32)
    # The squared distance, less the query's own squared norm.
    distances = np.sum(points**2, axis=1) - 2 * points[queries] @ points.T
    distances[np.arange(len(queries)), queries] = np.inf
    return np.array([np.argpartition(row, count)[:count] for row in distances])


def recall(true: np.ndarray, found: np.ndarray) -> float:
    return float(np.mean([np.isin(*pair) for pair in zip(true, found, strict=True)]))


def report(embeddings: np.ndarray, ranks: tuple[int, ...] = RANKS) -> None:
    # Between unit vectors, the nearest are those of the highest cosine.
    A = embeddings / np.linalg.norm(embeddings, axis=1, keepdims=True)
    vectors = pa.FixedSizeListArray.from_arrays(A.ravel(), A.shape[1])
    with tempfile.TemporaryDirectory() as scratch:
        folder, output = Path(scratch, "embeddings"), Path(scratch, "reduced.parquet")
        datasets.write_shards(pa.table({"id": np.arange(len(A)), "embedding": vectors}), folder)
        pca = reduce(folder, output, max(ranks))
        scores = pq.read_table(output).sort_by("id").drop_columns("id")
    reduced = np.column_stack(scores.columns)

    # The whole matrix serves only for the answers to compare with.
    whole = A @ np.linalg.eigh(np.cov(A.T))[1][:, ::-1].astype(A.dtype)
    queries = np.random.default_rng(0).permutation(len(A))[:QUERIES]
    true = nearest(A, queries, NEIGHBOURS)
    print(f"== {len(A):,} embeddings of {A.shape[1]} dimensions\n")
    print(f"The share of the true {NEIGHBOURS} nearest neighbours of {len(queries):,} rows found")
    headers = "dimensions", "variance", f"in {NEIGHBOURS}", "by NumPy", f"in {CANDIDATES}"
    print("".join(f"{header:>12}" for header in headers))
    for rank in ranks:
        shares = (
            pca.explained_variance_ratio[:rank].sum(),
            recall(true, nearest(reduced[:, :rank], queries, NEIGHBOURS)),
            recall(true, nearest(whole[:, :rank], queries, NEIGHBOURS)),
            recall(true, nearest(reduced[:, :rank], queries, CANDIDATES)),
        )
        print(f"{rank:>12}" + "".join(f"{share:>12.1%}" for share in shares))


if __name__ == "__main__":
    report(datasets.token_embeddings())
