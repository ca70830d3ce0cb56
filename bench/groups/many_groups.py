"""Time and peak memory for a million groups of 10 columns."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import streamsketch as ss
from bench.harness import Settings
from bench.peak import peak_bytes
from bench.report import Report

GROUPS, WIDTH, UPDATES, SMALL_ROWS = 1_000_000, 10, 12, 100
HEADINGS = "step", "seconds", "peak RSS so far, MB"


def run(settings: Settings) -> Iterator[Report]:
    n_groups = settings.rows(GROUPS, SMALL_ROWS)
    _measured(SMALL_ROWS)  # Compiling takes memory too, so fill the cache first.
    note = "One fresh process. Each full update has a row for every group, in a random order."
    yield Report(f"{n_groups:,} groups of {WIDTH} float64 columns", _measured(n_groups), [note])


def _measured(n_groups: int) -> list[dict[str, str]]:
    command = [sys.executable, "-m", __name__, str(n_groups)]
    lines = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True).splitlines()
    return [dict(zip(HEADINGS, line.split("\t"), strict=True)) for line in lines]


def _steps(n_groups: int) -> None:
    rng, groups = np.random.default_rng(0), ss.Groups("key")

    def batch(n_rows: int) -> pa.Table:
        columns = {f"x{index}": 1e9 + rng.standard_normal(n_rows) for index in range(WIDTH)}
        return pa.table({"key": rng.choice(n_groups, n_rows, replace=False)} | columns)

    def seconds(step: Callable[..., Any], *arguments: Any) -> float:
        start = time.perf_counter()
        step(*arguments)
        return time.perf_counter() - start

    def report(step: str, *times: float) -> None:
        print(step, f"{np.mean(times):.3f}", f"{peak_bytes() / 1e6:,.0f}", sep="\t")

    report("first full update", seconds(groups.update, batch(n_groups)))
    for n_rows, name in ((n_groups, "full update"), (SMALL_ROWS, f"update of {SMALL_ROWS} rows")):
        times = [seconds(groups.update, batch(n_rows)) for _ in range(UPDATES)]
        report(f"{name}, mean of {UPDATES}", *times)
    with tempfile.TemporaryDirectory() as folder:
        report("save", seconds(groups.save, Path(folder) / "groups.sketch"))
    report("coefficients of 2 features", seconds(ss.finalize.coefficients, groups, "x0", [1, 2]))


if __name__ == "__main__":
    _steps(int(sys.argv[1]))
