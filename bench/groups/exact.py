"""Exact PCA of embeddings and images, beside a Gram matrix made by BLAS."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bench import data, pca
from bench.harness import Contestant, Settings, Unavailable, race
from bench.report import Report
from bench.truth import Components, ExactPCA

RANK, PARQUET_ROWS, LEAST_ROWS = 128, 300_000, 6_000
# Of the sizes from 1,024 rows to Arrow's default of 65,536, about the fastest for the peer.
PEER_BATCH_ROWS = 4_096

Peers = dict[str, Callable[[], Components]]


def run(settings: Settings) -> Iterator[Report]:
    for table in (_embeddings, _bytes, _doubles, _parquet):
        try:
            yield table(settings)
        except Unavailable as reason:
            print(f"\n## exact: a table is skipped. {reason}", flush=True)


def _embeddings(settings: Settings) -> Report:
    A = _scaled(data.token_embeddings(), settings)
    peers = {
        "float32 X.T @ X + eigh": partial(pca.numpy_gram, A, RANK),
        "float32 syrk + eigh of the top only": partial(pca.gram_eigh, A, RANK),
        "scikit-learn PCA, covariance_eigh": partial(pca.scikit_learn, A, RANK, "covariance_eigh"),
        "faiss PCAMatrix": partial(pca.faiss_matrix, A, RANK),
    }
    note = "faiss is told to use every row."
    ours = partial(pca.ours, A, RANK)
    return _race("token embeddings, float32, defaults", A, ours, peers, settings, note)


def _bytes(settings: Settings) -> Report:
    pixels = _scaled(data.fashion_mnist(), settings)
    peer = partial(pca.scikit_learn, pixels.astype(np.float32), RANK, "covariance_eigh")
    ours = partial(pca.ours, pixels, RANK, exact=True)
    peers = {"scikit-learn PCA, covariance_eigh": peer}
    note = "scikit-learn is given the pixels as float32."
    return _race("Fashion-MNIST, bytes, exact=True", pixels, ours, peers, settings, note)


def _doubles(settings: Settings) -> Report:
    A = _scaled(data.token_embeddings(), settings).astype(np.float64)
    ours = partial(pca.ours, A, RANK, exact=True)
    peers = {"float64 X.T @ X + eigh": partial(pca.numpy_gram, A, RANK)}
    return _race("token embeddings, float64, exact=True", A, ours, peers, settings)


def _parquet(settings: Settings) -> Report:
    embeddings = data.token_embeddings()
    A = np.resize(embeddings, (settings.rows(PARQUET_ROWS, LEAST_ROWS), embeddings.shape[1]))
    column = pa.FixedSizeListArray.from_arrays(A.ravel(), A.shape[1]).cast(pa.list_(pa.float32()))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "embeddings.parquet"
        pq.write_table(pa.table({"embedding": column}), path)
        ours = partial(pca.ours, path, RANK)
        peers = {"pyarrow batches into a Gram matrix": partial(_gram_of_batches, path, A.shape[1])}
        note = (
            "The token embeddings, repeated, as pyarrow writes them by default. The file is cached."
        )
        return _race("one list column of Parquet, defaults", A, ours, peers, settings, note)


def _gram_of_batches(path: Path, width: int) -> Components:
    gram, sums, n_rows = np.zeros((width, width)), np.zeros(width), 0
    for batch in pq.ParquetFile(path).iter_batches(PEER_BATCH_ROWS):
        X = batch.column(0).flatten().to_numpy().reshape(-1, width)
        gram += X.T @ X
        sums += np.ones(len(X), X.dtype) @ X
        n_rows += len(X)
    return pca.from_gram(gram, sums, n_rows, RANK)


def _scaled(A: np.ndarray, settings: Settings) -> np.ndarray:
    return A[: settings.rows(len(A), LEAST_ROWS)]


def _race(
    what: str,
    A: np.ndarray,
    ours: Callable[[], Components],
    peers: Peers,
    settings: Settings,
    *notes: str,
) -> Report:
    truth = ExactPCA(A)

    def score(_: Contestant, answer: Components) -> dict[str, str]:
        return {
            "worst cosine": f"{truth.worst_cosine(answer.vectors):.6f}",
            "worst singular value": f"{truth.worst_singular_value(answer.singular_values):.1e}",
        }

    contestants = [Contestant("streamsketch", ours, ours=True)]
    contestants += [Contestant(*peer) for peer in peers.items()]
    title = f"rank-{RANK} PCA of {len(A):,} x {A.shape[1]}: {what}"
    return race(title, contestants, score, settings, notes)
