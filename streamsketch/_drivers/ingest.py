"""`streamsketch.ingest`."""

from typing import Any

from streamsketch._config import Options
from streamsketch._sketch import Sketch
from streamsketch._state import State


def ingest(
    data: Any, *, workers: int | None = None, progress: bool = False, **options: Any
) -> Sketch:
    """Sketch `data` in bounded memory, on every core.

    Parameters
    ----------
    data
        A file, folder, glob, URI or list of them; a `pyarrow.dataset.Dataset`; or anything that
        `Sketch.update` takes. Rows from files are named after their file, so results repeat.
    workers
        Threads. By default, the CPUs that the process may use.
    progress
        Draw a progress bar on standard error.
    **options
        Those of `Sketch`.

    Examples
    --------
    >>> import numpy as np, streamsketch as ss
    >>> ss.ingest(np.eye(5), rank=2).n_rows
    5
    """
    sketch = Sketch._of(State(Options.checked(**options)))
    return sketch.ingest(data, workers=workers, progress=progress)
