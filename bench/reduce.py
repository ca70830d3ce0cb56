"""`python -m bench.reduce RESULT FOLDER OUTPUT`: apply a result; print peak RSS in bytes."""

import sys
from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from bench.peak import peak_bytes
from streamsketch import finalize


def write(batches: Iterable[pa.RecordBatch], schema: pa.Schema, path: Path | str) -> None:
    # Scores never repeat, so trying a dictionary would only slow both contestants and hide the gap.
    with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for batch in batches:
            writer.write_batch(batch)


def reduce(result: finalize.PCA, folder: Path | str, output: Path | str) -> None:
    scores = result.apply(folder, keep=["id"])
    write(scores, scores.schema, output)


if __name__ == "__main__":
    reduce(finalize.load(sys.argv[1]), *sys.argv[2:])
    print(peak_bytes())
