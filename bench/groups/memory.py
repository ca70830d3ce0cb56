"""Time and peak memory for some rows of Parquet, and for ten times as many."""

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
    rows, peaks, seconds = [], [], []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.parquet"
        for copies in (1, 10):
            _write(table, copies, path)
            if copies == 1:
                _measured(path)  # Compiling takes memory too, so fill the cache first.
            runs = [_measured(path) for _ in range(settings.repeats)]
            peaks.append(statistics.median(run[0] for run in runs))
            seconds.append(statistics.median(run[1] for run in runs))
            rows.append(
                {
                    "rows": f"{copies * len(table):,}",
                    "file, MB": f"{path.stat().st_size / 1e6:,.0f}",
                    "peak RSS, MB": f"{peaks[-1] / 1e6:,.0f}",
                    "memory ratio": f"{peaks[-1] / peaks[0]:.3f}",
                    "seconds": f"{seconds[-1]:.2f}",
                    "time ratio": f"{seconds[-1] / seconds[0]:.2f}",
                }
            )
    title = f"ingest and PCA of one Parquet file, {WIDTH} float32 columns"
    note = f"Row groups of {ROW_GROUP:,} rows. Each run is a fresh process, timed after imports."
    yield Report(title, rows, [note])


def _write(table: pa.Table, copies: int, path: Path) -> None:
    with pq.ParquetWriter(path, table.schema, use_dictionary=False) as writer:
        for _ in range(copies):
            writer.write_table(table, row_group_size=ROW_GROUP)


def _measured(path: Path) -> list[float]:
    command = [sys.executable, "-m", "bench.peak", str(path)]
    root = Path(__file__).parents[2]
    return [float(word) for word in subprocess.check_output(command, cwd=root).split()]
