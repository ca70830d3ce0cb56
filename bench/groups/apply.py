"""A folder of embeddings reduced to Parquet, beside a bare read and rewrite by pyarrow."""

import os
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

import streamsketch as ss
from bench import data
from bench.growth import printed
from bench.harness import Contestant, Settings, race
from bench.reduce import reduce, write
from bench.report import Report
from streamsketch import finalize

FILES, FILE_ROWS, RANKS = 8, 12_500, (64, 256)
# Scores never repeat, so the default's attempt at a dictionary slows everyone and narrows the gap.
WRITERS = {"the default writer": {}, "no dictionaries": {"use_dictionary": False}}


def run(settings: Settings) -> Iterator[Report]:
    embeddings = data.token_embeddings()
    n_rows = FILES * settings.rows(FILE_ROWS, least=500)
    A = embeddings[np.arange(n_rows) % len(embeddings)]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "1x")
        folder.mkdir()
        for number, ids in enumerate(np.split(np.arange(n_rows), FILES)):
            offsets = pa.array(np.arange(len(ids) + 1) * A.shape[1], pa.int32())
            lists = pa.ListArray.from_arrays(offsets, A[ids].ravel())
            pq.write_table(pa.table({"id": ids, "embedding": lists}), folder / f"{number}.parquet")
        for rank in RANKS:
            for writer in WRITERS:
                yield _speed(A, folder, rank, writer, settings)
        yield _memory(folder, n_rows, settings)


def _fitted(folder: Path, rank: int) -> finalize.PCA:
    return finalize.pca(ss.ingest(folder, exclude=["id"]), rank)


def _speed(A: np.ndarray, folder: Path, rank: int, writer: str, settings: Settings) -> Report:
    options = WRITERS[writer]
    pca, output = _fitted(folder, rank), folder.with_name("reduced.parquet")
    ready = pca.apply(folder, keep=["id"]).read_all()
    expected = (A - pca.mean) @ pca.components.T

    def copy(batches: Iterator[pa.RecordBatch]) -> None:
        def outputs() -> Iterator[pa.RecordBatch]:
            start = 0
            for batch in batches:
                yield from ready.slice(start, len(batch)).to_batches()
                start += len(batch)

        write(outputs(), ready.schema, output, **options)

    def by_file() -> Iterator[pa.RecordBatch]:
        for path in sorted(folder.iterdir()):
            yield from pq.ParquetFile(path).iter_batches()

    def score(contestant: Contestant, _: Any) -> dict[str, str]:
        written = np.column_stack(pq.read_table(output).columns[1:])
        return {"largest error": f"{np.abs(written - expected).max():.0e}"}

    contestants = [
        Contestant(
            "streamsketch, apply", lambda: reduce(pca, folder, output, **options), ours=True
        ),
        Contestant(
            "streamsketch, fit and apply",
            lambda: reduce(_fitted(folder, rank), folder, output, **options),
            ours=True,
        ),
        Contestant("pyarrow, file by file", lambda: copy(by_file())),
        Contestant("pyarrow.dataset", lambda: copy(ds.dataset(folder).to_batches())),
    ]
    title = f"{len(A):,} token embeddings of {A.shape[1]} float32 to rank {rank}, with {writer}"
    note = (
        f"The input is {FILES} files. pyarrow decodes them and writes scores computed beforehand, "
        "so it does no arithmetic. A ratio of 0.67 is 1.5 times pyarrow's time."
    )
    return race(title, contestants, score, settings, [note])


def _memory(folder: Path, n_rows: int, settings: Settings) -> Report:
    larger, result = folder.with_name("10x"), folder.with_name("pca.result")
    larger.mkdir()
    for copy in range(10):
        for path in folder.iterdir():
            os.link(path, larger / f"{copy}-{path.name}")
    _fitted(folder, RANKS[0]).save(result)

    def peak(inputs: Path) -> float:
        return printed("-m", "bench.reduce", result, inputs, folder.with_name("reduced.parquet"))[0]

    peaks = {
        copies: statistics.median(peak(inputs) for _ in range(settings.repeats))
        for copies, inputs in ((1, folder), (10, larger))
    }
    rows = [
        {
            "rows": f"{copies * n_rows:,}",
            "peak RSS, MB": f"{peak / 1e6:,.0f}",
            "memory ratio": f"{peak / peaks[1]:.3f}",
        }
        for copies, peak in peaks.items()
    ]
    title = f"peak memory of the reduction to rank {RANKS[0]}"
    return Report(title, rows, ["Each run is a fresh process that loads the saved result."])
