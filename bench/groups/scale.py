"""Unit costs on one core, and what follows from them for a billion rows on 100 workers."""

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import streamsketch as ss
from bench.harness import Settings
from bench.report import Report
from streamsketch._base.threads import cpu_share
from streamsketch._sketch.ingest.tasks import FAN_IN, tree

ROWS, WORKERS = 10**9, 100
LINK_BYTES_A_SECOND = 1.25e9
# Width, rows to measure on, and options.
CASES = {
    "default": (1_000, 65_536, {}),
    "exact=False": (1_000, 65_536, {"exact": False}),
    "adaptive": (1_000, 65_536, {"adaptive": True}),
    "narrow": (16, 2_000_000, {}),
}


@dataclass(frozen=True)
class Costs:
    """Seconds, and the bytes of one state."""

    width: int
    fold: float
    encode: float
    decode: float
    merge: float
    size: int


def run(settings: Settings) -> Iterator[Report]:
    with cpu_share(1):
        columns = {name: _figures(_measure(*case, settings)) for name, case in CASES.items()}
    rows = [
        {"quantity": key, **{name: figures[key] for name, figures in columns.items()}}
        for key in columns["default"]
    ]
    note = (
        "The rows from 'state' to 'merge' are measured on one core, at rank 20, on float32. The "
        "rest is calculated, for links of 10 Gbit/s, and leaves out reading and scheduling."
    )
    yield Report(f"{ROWS:,} rows on {WORKERS} workers of one core each", rows, [note])


def _measure(width: int, n_rows: int, options: dict[str, Any], settings: Settings) -> Costs:
    def seconds(action: Callable[[], Any]) -> float:
        times = []
        for _ in range(1 + settings.repeats):
            start = time.perf_counter()
            action()
            times.append(time.perf_counter() - start)
        return statistics.median(times[1:])

    # With fewer rows the sketch would just hold them.
    shape = settings.rows(n_rows, least=8_192), width
    A = np.random.default_rng(0).standard_normal(shape, np.float32)
    first, second = (ss.ingest(A, **options) for _ in range(2))
    encoded = first.to_bytes()
    first, second = ss.Sketch.from_bytes(encoded), ss.Sketch.from_bytes(second.to_bytes())
    return Costs(
        width,
        # Asking for the size folds the rows that are still staged.
        fold=seconds(lambda: ss.ingest(A, **options).nbytes) / len(A),
        encode=seconds(first.to_bytes),
        decode=seconds(lambda: ss.Sketch.from_bytes(encoded)),
        merge=seconds(lambda: ss.merge([first, second])),
        size=len(encoded),
    )


def _figures(costs: Costs) -> dict[str, str]:
    # Each node of the real tree, as its depth and the number of states sent so far.
    depth, sent = tree(
        [(0, 1)] * WORKERS,
        lambda group: (1 + max(node[0] for node in group), 1 + sum(node[1] for node in group)),
    )
    receive = costs.size / LINK_BYTES_A_SECOND + costs.decode
    level = FAN_IN * receive + (FAN_IN - 1) * costs.merge + costs.encode
    folding, merging = ROWS / WORKERS * costs.fold, costs.encode + depth * level + receive
    return {
        "columns": f"{costs.width:,}",
        "state": _bytes(costs.size),
        "fold a row": f"{costs.fold * 1e6:.3g} µs",
        **{name: f"{getattr(costs, name) * 1e3:.3g} ms" for name in ("encode", "decode", "merge")},
        "the data": _bytes(4 * ROWS * costs.width),
        "network, in all": _bytes(sent * costs.size),
        "states on a merging worker": _bytes((2 * FAN_IN + 2) * costs.size),
        "merge depth": str(depth),
        "time to fold": f"{folding:.3g} s",
        "time to merge": f"{merging:.3g} s",
        "time in all": f"{folding + merging:.3g} s",
    }


def _bytes(count: float) -> str:
    power = int(np.log10(count) // 3)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"
