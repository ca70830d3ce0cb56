"""Fixed effects with clustered errors: speed beside pyfixest, and peak memory from Parquet."""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

import streamsketch as ss
from bench.growth import growth
from bench.harness import Contestant, Settings, Unavailable, race
from bench.peak import peak_bytes
from bench.report import Report

ROWS, WIDTH, GROUPS, ROW_GROUP = 5_000_000, 10, 10_000, 100_000
FEATURES = [f"x{at}" for at in range(WIDTH)]


def panel(n_rows: int, n_groups: int, seed: int = 0) -> pa.Table:
    """Firms of uneven size, in random order. Their effects and slopes bias a pooled fit."""
    random = np.random.default_rng(seed)
    shares = random.lognormal(size=n_groups)
    firm = random.choice(n_groups, n_rows, p=shares / shares.sum())
    effect, slope = random.standard_normal((2, n_groups))[:, firm]
    X = random.standard_normal((WIDTH, n_rows)) + effect
    y = np.linspace(1, 2, WIDTH) @ X + effect + slope * X[0] + random.standard_normal(n_rows)
    return pa.table({"firm": firm, "y": y, **dict(zip(FEATURES, X, strict=True))})


def absorbed(data: Any) -> ss.finalize.Regression:
    groups = ss.ingest(data, by="firm")
    return ss.finalize.regression(groups, "y", FEATURES, absorb="firm", cluster="firm")


def run(settings: Settings) -> Iterator[Report]:
    n_rows = settings.rows(ROWS, least=20_000)
    n_groups = min(GROUPS, n_rows // 100)
    table = panel(n_rows, n_groups)
    yield _memory(table, n_groups)
    yield _speed(table, n_groups, settings)


def _speed(table: pa.Table, n_groups: int, settings: Settings) -> Report:
    try:
        import pyfixest
    except ImportError:
        raise Unavailable("Install pyfixest with: pip install -e '.[bench]'") from None
    frame, formula = table.to_pandas(), f"y ~ {' + '.join(FEATURES)} | firm"

    def peer(**options: Any) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*singleton")
            fit = pyfixest.feols(formula, frame, vcov={"CRV1": "firm"}, **options)
        return fit.coef().to_numpy(), fit.se().to_numpy()

    def lean(backend: Any) -> tuple[np.ndarray, np.ndarray]:
        demeaner = pyfixest.MapDemeaner(backend=backend)
        return peer(lean=True, copy_data=False, store_data=False, demeaner=demeaner)

    def ours(data: Any) -> tuple[np.ndarray, np.ndarray]:
        fit = absorbed(data)
        return fit.coef, fit.stderr

    expected = peer()

    def accuracy(contestant: Contestant, answer: Any) -> dict[str, str]:
        gaps = np.abs(np.divide(answer, expected) - 1).max(axis=1)
        return {"coefficients differ by": f"{gaps[0]:.0e}", "errors differ by": f"{gaps[1]:.0e}"}

    contestants = [
        Contestant("streamsketch", lambda: ours(frame), ours=True),
        Contestant("pyfixest, lean, Rust", lambda: lean("rust")),
        Contestant("pyfixest, lean, Numba", lambda: lean("numba")),
        Contestant("pyfixest, defaults", peer),
    ]
    title = f"absorbed and clustered, {len(table):,} x {WIDTH} float64 in {n_groups:,} groups"
    note = (
        "All start from one pandas frame, with the groups in random order. Lean is lean=True, "
        "copy_data=False and store_data=False. Differences are relative, from pyfixest's defaults."
    )
    return race(title, contestants, accuracy, settings, [note])


def _memory(table: pa.Table, n_groups: int) -> Report:
    rows = [each.row for each in growth(table, ROW_GROUP, 1, "-m", "bench.groups.panel")]
    title = f"absorbed and clustered from one Parquet file, {WIDTH} features, {n_groups:,} groups"
    note = f"Row groups of {ROW_GROUP:,} rows. One run each, in a fresh process, after imports."
    return Report(title, rows, [note])


if __name__ == "__main__":
    start = time.perf_counter()
    absorbed(sys.argv[1])
    print(peak_bytes(), time.perf_counter() - start)
