"""Time and peak memory for some rows of Parquet, and for ten times as many."""

from collections.abc import Iterator

from bench import data
from bench.growth import growth
from bench.harness import Settings
from bench.report import Report

ROWS, WIDTH, ROW_GROUP = 100_000, 500, 10_000
# Enough row groups to keep every thread busy in the smaller file too.
LEAST_ROWS = 2 * ROW_GROUP


def run(settings: Settings) -> Iterator[Report]:
    table = data.as_table(data.power_law(settings.rows(ROWS, LEAST_ROWS), WIDTH))
    found = list(growth(table, ROW_GROUP, settings.repeats, "-m", "bench.peak"))
    rows = [each.row | {"time ratio": f"{each.seconds / found[0].seconds:.2f}"} for each in found]
    title = f"ingest and PCA of one Parquet file, {WIDTH} float32 columns"
    note = f"Row groups of {ROW_GROUP:,} rows. Each run is a fresh process, timed after imports."
    yield Report(title, rows, [note])
