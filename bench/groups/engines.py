"""PCA on Dask and on Spark, beside each engine's own, with the data in the engine's memory."""

import importlib.util
import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bench import data
from bench.clusters import local_dask, local_spark
from bench.harness import Contestant, Settings, Unavailable, race
from bench.report import Report
from bench.truth import Components, ExactPCA
from streamsketch import engines, finalize
from streamsketch._base.threads import worker_count

RANK = 20


def run(settings: Settings) -> Iterator[Report]:
    pixels = data.fashion_mnist()
    # With fewer rows the sketch would hold them all, and be trivially exact.
    yield _on_dask(pixels[: settings.rows(70_000, least=5_000)], settings)
    if not (importlib.util.find_spec("pyspark") and shutil.which("java")):
        raise Unavailable("Its Spark half needs Java and pip install 'streamsketch[spark]'.")
    # MLlib sets the size here: it runs twice, and the group should end within two minutes.
    yield _on_spark(pixels[: settings.rows(30_000, least=5_000)], settings)


def _ours(engine: Any, rows: Any, **options: Any) -> Contestant:
    def pca() -> Components:
        result = finalize.pca(engine.ingest(rows, rank=RANK, source="images", **options))
        return Components(result.components, result.singular_values)

    return Contestant(", ".join(["streamsketch", *options]), pca, ours=True)


def _svd_compressed(array: Any, iterations: int) -> Components:
    import dask.array as da

    centred = array - array.mean(axis=0)
    _, values, vectors = da.linalg.svd_compressed(centred, RANK, n_power_iter=iterations, seed=0)
    return Components(*da.compute(vectors, values))


def _on_dask(pixels: np.ndarray, settings: Settings) -> Report:
    import dask.array as da

    truth, cores = ExactPCA(pixels), worker_count()
    with local_dask(cores) as client:
        blocks = np.array_split(pixels.astype(np.float32), cores)
        array = da.concatenate(
            [da.from_delayed(client.scatter(b), b.shape, b.dtype) for b in blocks]
        ).persist()
        contestants = [
            _ours(engines.dask, array),
            _ours(engines.dask, array, adaptive=True),
            *(
                Contestant(f"svd_compressed, n_power_iter={n}", partial(_svd_compressed, array, n))
                for n in (0, 2)
            ),
        ]
        title = f"rank-{RANK} PCA of {len(pixels):,} x 784 on {cores} Dask workers"
        note = "The array is float32, a chunk a worker. The peer's time includes centring."
        return race(title, contestants, lambda _, answer: truth.score(answer), settings, [note])


def _mllib(df: Any, total_squares: float) -> Components:
    from pyspark.ml.feature import PCA

    model = PCA(k=RANK, inputCol="pixels").fit(df)
    values = np.sqrt(model.explainedVariance.toArray() * total_squares)
    return Components(model.pc.toArray().T, values)


def _on_spark(pixels: np.ndarray, settings: Settings) -> Report:
    from pyspark.ml.functions import array_to_vector

    truth, cores = ExactPCA(pixels), worker_count()
    with tempfile.TemporaryDirectory() as folder, local_spark(f"local[{cores}]", {}) as spark:
        for number, block in enumerate(np.array_split(pixels, cores)):
            column = pa.FixedSizeListArray.from_arrays(block.ravel(), 784)
            pq.write_table(pa.table({"pixels": column}), f"{folder}/{number}.parquet")
        df = spark.read.parquet(folder).select(array_to_vector("pixels").alias("pixels")).cache()
        df.count()
        contestants = [
            _ours(engines.spark, df),
            _ours(engines.spark, df, adaptive=True),
            Contestant("MLlib PCA", partial(_mllib, df, np.trace(truth.gram))),
        ]
        title = f"rank-{RANK} PCA of {len(pixels):,} x 784 on Spark, local[{cores}]"
        notes = [
            "Everyone reads one cached column of dense vectors. MLlib's answer is exact.",
            "It gives shares of the variance, which are scaled here by the true total.",
        ]
        return race(title, contestants, lambda _, answer: truth.score(answer), settings, notes)
