"""Peak memory and time on a Parquet file, and on one with ten times its rows."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq


class Measured(NamedTuple):
    # The columns that every such report has.
    row: dict[str, str]
    seconds: float
    more: list[float]


def printed(*arguments: object) -> list[float]:
    """The numbers that a fresh Python process prints."""
    command = [sys.executable, *map(str, arguments)]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    return [float(word) for word in output.split()]


def growth(table: pa.Table, row_group: int, repeats: int, *script: str) -> Iterator[Measured]:
    """Medians. `script` takes the file, and prints its peak in bytes, its seconds, and any more."""
    peaks = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.parquet"
        for copies in (1, 10):
            with pq.ParquetWriter(path, table.schema, use_dictionary=False) as writer:
                for _ in range(copies):
                    writer.write_table(table, row_group_size=row_group)
            if copies == 1:
                printed(*script, path)  # Compiling takes memory too, so fill the cache first.
            runs = [printed(*script, path) for _ in range(repeats)]
            peak, seconds, *more = map(statistics.median, zip(*runs, strict=True))
            peaks.append(peak)
            row = {
                "rows": f"{copies * len(table):,}",
                "file, MB": f"{path.stat().st_size / 1e6:,.0f}",
                "peak RSS, MB": f"{peak / 1e6:,.0f}",
                "memory ratio": f"{peak / peaks[0]:.3f}",
                "seconds": f"{seconds:.2f}",
            }
            yield Measured(row, seconds, more)
