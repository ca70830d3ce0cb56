"""Peak memory for some rows of Parquet, and for ten times as many."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from bench import data
from bench.harness import Settings
from bench.report import Report

ROWS, WIDTH, ROW_GROUP = 100_000, 500, 10_000
# Enough row groups to keep every thread busy in the smaller file too.
LEAST_ROWS = 2 * ROW_GROUP


def run(settings: Settings) -> Iterator[Report]:
    table = data.as_table(data.power_law(settings.rows(ROWS, LEAST_ROWS), WIDTH))
    rows, peaks = [], []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.parquet"
        for copies in (1, 10):
            _write(table, copies, path)
            if copies == 1:
                _peak_bytes(path)  # Compiling takes memory too, so fill the cache first.
            peaks.append(statistics.median(_peak_bytes(path) for _ in range(settings.repeats)))
            rows.append(
                {
                    "rows": f"{copies * len(table):,}",
                    "file, MB": f"{path.stat().st_size / 1e6:,.0f}",
                    "peak RSS, MB": f"{peaks[-1] / 1e6:,.0f}",
                    "ratio": f"{peaks[-1] / peaks[0]:.3f}",
                }
            )
    title = f"ingest and PCA of one Parquet file, {WIDTH} float32 columns"
    note = f"Row groups of {ROW_GROUP:,} rows. Each run is a fresh process, imports included."
    yield Report(title, rows, [note])


def _write(table: pa.Table, copies: int, path: Path) -> None:
    with pq.ParquetWriter(path, table.schema, use_dictionary=False) as writer:
        for _ in range(copies):
            writer.write_table(table, row_group_size=ROW_GROUP)


def _peak_bytes(path: Path) -> int:
    command = [sys.executable, "-m", "bench.peak", str(path)]
    root = Path(__file__).parents[2]
    return int(subprocess.run(command, cwd=root, check=True, stdout=subprocess.PIPE).stdout)
