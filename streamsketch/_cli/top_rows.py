"""The rows of highest leverage in some files, found a batch at a time."""

import heapq
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._base.result import Result
from streamsketch._columns.layout import Layout
from streamsketch._sources.scan import located_batches
from streamsketch.finalize import Leverage


@dataclass(frozen=True, eq=False, repr=False)
class TopRows(Result):
    """Each of `rows` has a file, a row number, a score, and the columns that were not scored."""

    n_scored: int
    n_dropped: int
    rows: list[dict[str, Any]]


def top_rows(result: Leverage, layout: Layout, paths: list[str], count: int) -> TopRows:
    """The `count` highest, in falling order. Of rows that tie, the earlier wins."""
    heap: list[tuple[float, int, dict[str, Any]]] = []
    scored, seen, dropped = set(layout.inputs), 0, 0
    for located in located_batches(paths, None, layout.width + len(layout.ignored)):
        batch, file, first_row = located
        assert isinstance(batch, pa.RecordBatch)
        scores = result.score(located)
        passthrough = [
            (n, batch.column(i)) for i, n in enumerate(batch.schema.names) if n not in scored
        ]
        higher = np.flatnonzero(scores > (heap[0][0] if len(heap) == count else -np.inf))
        for row in higher[np.argsort(-scores[higher], kind="stable")[:count]].tolist():
            score = float(scores[row])
            values = {name: _plain(column[row]) for name, column in passthrough}
            record = {"file": file, "row": first_row + row, "score": score, "columns": values}
            add = heapq.heappush if len(heap) < count else heapq.heappushpop
            add(heap, (score, -(seen + row), record))
        seen += len(scores)
        dropped += int(np.isnan(scores).sum())
    return TopRows(seen - dropped, dropped, [entry[2] for entry in sorted(heap, reverse=True)])


def _plain(scalar: pa.Scalar) -> Any:
    """A value that JSON can hold, and that keeps no batch alive."""
    if not scalar.is_valid:
        return None
    if isinstance(scalar, pa.StructScalar):
        return {name: _plain(scalar[name]) for name in scalar}
    if isinstance(scalar, pa.ListScalar):
        return [_plain(item) for item in scalar.values]
    # Python's own types hold neither nanoseconds nor every year.
    if pa.types.is_timestamp(scalar.type) or pa.types.is_date(scalar.type):
        return scalar.cast(pa.string()).as_py()
    value = scalar.as_py()
    if isinstance(value, bytes):
        return value.hex()
    return value if isinstance(value, bool | int | float | str) else str(value)
