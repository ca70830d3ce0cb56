"""`python -m bench.reduce RESULT FOLDER OUTPUT`: apply a result; print peak RSS in bytes."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from bench.peak import peak_bytes
from streamsketch import finalize


def write(
    batches: Iterable[pa.RecordBatch], schema: pa.Schema, path: Path | str, **options: Any
) -> None:
    with pq.ParquetWriter(path, schema, **options) as writer:
        for batch in batches:
            writer.write_batch(batch)


def reduce(result: finalize.PCA, folder: Path | str, output: Path | str, **options: Any) -> None:
    scores = result.apply(folder, keep=["id"])
    write(scores, scores.schema, output, **options)


if __name__ == "__main__":
    reduce(finalize.load(sys.argv[1]), *sys.argv[2:])
    print(peak_bytes())
