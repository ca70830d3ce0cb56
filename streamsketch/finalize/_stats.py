"""Exact statistics of each column."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from streamsketch._base.types import Array
from streamsketch._columns.passthrough import distinct
from streamsketch._sketch.cells import Cells
from streamsketch._sketch.grouped import Groups
from streamsketch._sketch.groups.arrays import GroupChunk
from streamsketch._sketch.groups.state import GroupsState
from streamsketch._sketch.proxy import Proxy
from streamsketch._sketch.sketch import Sketch
from streamsketch.finalize._by_group.table import keyed_table


def stats(sketch: Sketch | Groups) -> pa.Table:
    """Describe each of the d columns. Never an estimate, whatever the sketch's sizes.

    Returns
    -------
    pyarrow.Table with d rows
        `column`, `count`, `missing`, `mean`, `std`, `min`, `max` and `norm`. `missing` counts the
        missing values seen, in dropped rows too. The rest describe the rows held, after the
        `missing` rule. `std` divides by n − 1, and is null for a single row. For `Groups` there are
        d rows for each group, in the order of the keys, which come first. A group whose weights
        are all zero has a null `mean`. Once rows have been removed, `min` and `max` are only
        bounds, and are named `lower_bound` and `upper_bound`.

    Examples
    --------
    >>> import numpy as np, streamsketch as ss
    >>> sketch = ss.Sketch().update(np.array([[1.0, 10.0], [3.0, 30.0]]))
    >>> ss.finalize.stats(sketch)["mean"].to_pylist()
    [2.0, 20.0]
    """
    if isinstance(sketch, Groups):
        return _by_group(sketch)
    proxy = Proxy.of(sketch)
    moments = proxy.moments
    std = pa.nulls(proxy.width, pa.float64())
    if moments.divisor > 0:
        spread = np.where(moments.minimum == moments.maximum, 0.0, moments.squares)
        std = pa.array(np.sqrt(spread / moments.divisor))
    table = pa.table(
        {
            "column": pa.array(proxy.columns, pa.string()),
            "count": np.full(proxy.width, proxy.n_rows, np.int64),
            "missing": np.array(proxy.missing_counts, np.int64),
            "mean": np.array(moments.mean, float),
            "std": std,
            "min": np.array(moments.minimum, float),
            "max": np.array(moments.maximum, float),
            "norm": np.sqrt(moments.norms_squared(False)),
        }
    )
    return table if moments.error is None else _with_bounds(table)


def _with_bounds(table: pa.Table) -> pa.Table:
    """By position, since a key may have the name of one of these columns."""
    *others, _, _, norm = table.column_names
    return table.rename_columns([*others, *distinct(["lower_bound", "upper_bound"], others), norm])


def _by_group(groups: Groups) -> pa.Table:
    state, has_lost_rows = groups._snapshot(), False
    if state.n_rows and not state.fixed.sizes.exact:
        keys, chunks = state.index.table(state.key_names), _approximate_chunks(state)
    else:
        cells = Cells(state, own_means=True)
        keys, chunks, has_lost_rows = cells.keys, cells.own_chunks(), cells.has_lost_rows
    table = keyed_table(keys, chunks, "column", state.fixed.layout.columns, _of_groups)
    return _with_bounds(table) if has_lost_rows else table


def _approximate_chunks(state: GroupsState) -> Iterator[GroupChunk]:
    """Their moments are exact too. One row with the columns' norms stands in for each factor."""
    for code in range(len(state.index)):
        proxy = Proxy(state.group(code).flushed().imputed())
        norms = np.sqrt(proxy.moments.squares)[None, None]
        chunk = GroupChunk.of_moments(code, [proxy.moments], norms)
        yield replace(chunk, missing=proxy.missing_counts[None])


def _of_groups(chunk: GroupChunk) -> dict[str, Array]:
    weight, divisor, mean = chunk.weight[:, None], chunk.divisor[:, None], chunk.mean
    squares = np.where(chunk.minimum == chunk.maximum, 0.0, chunk.squares)
    return {
        "count": chunk.count[:, None],
        "missing": np.zeros(1, np.int64) if chunk.missing is None else chunk.missing,
        "mean": np.where(weight > 0, mean, np.nan),
        "std": np.sqrt(squares / np.where(divisor > 0, divisor, np.nan)),
        "min": chunk.minimum,
        "max": chunk.maximum,
        "norm": np.sqrt(squares + weight * mean**2),
    }
