"""`streamsketch.ingest`, and its power iteration: each pass takes its Ω from the one before."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, overload

import numpy as np

from streamsketch._base.config import Options, whole_number
from streamsketch._base.errors import DataError, SketchError, collected_warnings
from streamsketch._base.types import Array
from streamsketch._columns.levels import levels_of, with_levels
from streamsketch._sketch.grouped import Groups
from streamsketch._sketch.groups.state import By, GroupsState
from streamsketch._sketch.methods import Method, method_of
from streamsketch._sketch.proxy import Proxy
from streamsketch._sketch.sketch import Sketch
from streamsketch._sketch.state.imputation import refilled
from streamsketch._sketch.state.state import State
from streamsketch._sources.batches import is_one_shot
from streamsketch._sources.find import has_standard_input
from streamsketch._sources.text.standard_input import read_once
from streamsketch.parts._spec import SketchSpec
from streamsketch.parts._summary import Summary


@overload
def ingest(data: Any, *, by: None = None, **options: Any) -> Sketch: ...
@overload
def ingest(data: Any, *, by: By, **options: Any) -> Groups: ...
def ingest(
    data: Any,
    *,
    by: By | None = None,
    passes: int = 1,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    time: Any = None,
    **options: Any,
) -> Sketch | Groups:
    """Sketch `data` in bounded memory, on every core.

    Parameters
    ----------
    data
        A file, folder, glob, URI or list of them; a Delta or Iceberg table, by its path or as an
        object; a `pyarrow.dataset.Dataset`; or anything that `Sketch.update` takes. Rows from
        files are named after their file, so results repeat.
    by
        A column, or a list of them. The result is then `Groups`, with a sketch for each key.
    passes
        Reads of the data. Each after the first is a power iteration, which improves `qb` most.
        The result can be updated, but merges with another such sketch only under `adaptive`.
    workers
        Threads. By default, the CPUs that the process may use.
    executor
        A `concurrent.futures.Executor`, or a Dask client, to hand the work to.
    progress
        Draw a progress bar on standard error.
    time
        With a `half_life`: the name of the column that holds each row's time. If it holds
        numbers that are not seconds, give their `time_unit` too.
    **options
        Those of `Sketch`. `categories` may also be a list of columns, or have None for a column's
        levels: they are then found first, in a read of just those columns, and sorted.

    Examples
    --------
    >>> import numpy as np, streamsketch as ss
    >>> ss.ingest(np.eye(5), rank=2).n_rows
    5
    """
    checked = Options.checked_but_for_levels(**options)
    if whole_number("passes", passes, 1) > 1:
        check_ungrouped(by)
        check_repeatable(data, checked)
    checked = with_levels(checked, lambda keys: levels_of(data, keys))
    if by is not None:
        groups = Groups._of(GroupsState.checked(by, checked))
        return groups._ingest(data, time, workers, executor, progress)

    def read(start: State) -> Sketch:
        return Sketch._of(start)._ingest(data, time, workers, executor, progress)

    return refined(read(State(checked)), read, passes - 1)


def check_ungrouped(by: By | None) -> None:
    if by is not None:
        raise SketchError(
            "passes above 1 fit one Ω to all the rows, which would not suit each group. Leave "
            "out passes or by."
        )


def check_repeatable(data: Any, options: Options) -> None:
    if options.range_size == 0:
        raise SketchError("passes above 1 improve the range part. Leave out range_size=0.")
    if has_standard_input(data):
        raise read_once("passes above 1 read the data again")
    if is_one_shot(data):
        raise SketchError(
            f"passes above 1 read the data again, and {type(data).__name__} can be read only "
            "once. Pass files or a table, or use adaptive=True in one pass."
        )


def refined(first: Sketch, read: Callable[[State], Sketch], more: int) -> Sketch:
    """The sketch after `more` further passes. `read` adds all the data to an empty state."""
    if not more or not first.n_rows or (proxy := Proxy.of(first)).exact:
        return first
    method = proxy.method
    for left in reversed(range(more)):
        step = _next_spec(method, proxy, is_last=not left)
        with collected_warnings():  # The first pass gave them.
            sketch = read(State(step.options, spec=step))
        if sketch.n_rows != first.n_rows:
            raise DataError(
                f"The first pass read {first.n_rows:,} rows, and a later one {sketch.n_rows:,}. "
                "passes above 1 need data that can be read again and does not change."
            )
        proxy = Proxy.of(sketch)
    state = sketch._snapshot().fork()
    assert state.summary is not None
    last, earlier = method_of(state.fixed.sizes)(state.inner), _comparable(first._snapshot(), state)
    state.summary, state.spec = method.after_passes(state.summary, last, earlier)
    return Sketch._of(state)


def _comparable(first: State, last: State) -> Summary | None:
    """The first pass's summary with the last one's fills, unless the data is seen to differ."""
    assert first.summary is not None and last.summary is not None
    if set(first.fills.columns) != set(last.fills.columns):
        return None
    summary = refilled(first.summary, first.fills, last.fills, first.fixed)
    squares = summary.moments.squares, last.summary.moments.squares
    return summary if np.allclose(*squares, rtol=1e-4, atol=0) else None


def _next_spec(method: Method, proxy: Proxy, *, is_last: bool) -> SketchSpec:
    options, sizes = method.options, method.sizes_of_later_passes()
    scale = options.scale and method.sizes.adaptive
    if not is_last:
        options = replace(options, keep_q=False, sample_size=0, entry_size=0, parts=())
        sizes = replace(sizes, embedding_size=0)
    return SketchSpec(options, proxy.layout, sizes, _basis(proxy, sizes.range_size, scale))


def _basis(proxy: Proxy, size: int, scale: bool) -> Array:
    """Orthonormal columns that span the leading directions, centred or not; then zeros.

    With `scale` they are orthonormal for the standardised columns, and always centred.
    """
    if scale:
        scales = proxy.scales()
        leading = proxy.directions(min(size, proxy.width), center=True, scales=scales).components
        return np.ascontiguousarray(
            np.pad((leading / scales).T, ((0, 0), (0, size - len(leading))))
        )
    with_mean = size > proxy.sizes.rank
    leading = proxy.directions(min(size - with_mean, proxy.width), center=True).components
    found = np.linalg.qr(np.vstack([leading, proxy.moments.mean]).T)[0][:, :size]
    return np.ascontiguousarray(np.pad(found, ((0, 0), (0, size - found.shape[1]))))
