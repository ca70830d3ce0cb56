"""`streamsketch.ingest`."""

from typing import Any

from streamsketch._columns.levels import levels_of, with_levels
from streamsketch._config import Options, whole_number
from streamsketch._drivers.passes import check_repeatable, refined
from streamsketch._sketch import Sketch
from streamsketch._state import State


def ingest(
    data: Any,
    *,
    passes: int = 1,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = False,
    **options: Any,
) -> Sketch:
    """Sketch `data` in bounded memory, on every core.

    Parameters
    ----------
    data
        A file, folder, glob, URI or list of them; a `pyarrow.dataset.Dataset`; or anything that
        `Sketch.update` takes. Rows from files are named after their file, so results repeat.
    passes
        Reads of the data. Each after the first is a power iteration, which improves `qb` most.
        The result can be updated, but merges with another such sketch only under `adaptive`.
    workers
        Threads. By default, the CPUs that the process may use.
    executor
        A `concurrent.futures.Executor`, or a Dask client, to hand the work to.
    progress
        Draw a progress bar on standard error.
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
        check_repeatable(data, checked)
    state = State(with_levels(checked, lambda keys: levels_of(data, keys)))

    def read(start: State) -> Sketch:
        return Sketch._of(start).ingest(data, workers=workers, executor=executor, progress=progress)

    return refined(read(state), read, passes - 1)
