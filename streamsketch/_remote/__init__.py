"""Feeding a writer through an executor."""

import collections
import itertools
from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from streamsketch._columns.batches import batches
from streamsketch._progress import progress_bar
from streamsketch._remote.files import FilePlan
from streamsketch._remote.memory import rounds
from streamsketch._remote.runners import DaskRound, PoolRound, Runner
from streamsketch._remote.shares import Share
from streamsketch._remote.tasks import Job, joined, warn_once
from streamsketch._sources import find_files, is_path_like
from streamsketch._sources.find import is_dataset
from streamsketch._writer import Writer


def feed_remotely(
    writer: Writer, data: Any, source: str, executor: Any, workers: int | None, progress: bool
) -> None:
    """As `feed`, with the rows sketched by `executor`'s workers."""
    runner = Runner(executor, workers)
    if is_dataset(data):
        from streamsketch._sources.datasets import is_in_memory

        data = data.to_batches() if is_in_memory(data) else data
    if is_path_like(data):
        plan = FilePlan(writer, find_files(data))
        if shares := plan.shares(runner.slots):
            _run(writer, runner, [shares], progress, sum(share.n_bytes for share in shares))
        plan.warn()
        return
    rest = filter(len, batches(data))
    if (first := next(rest, None)) is None:
        return
    design, end = writer.learn_columns(first), writer.state.ledger.end(source)
    rows = itertools.chain([first], rest)
    work = rounds(rows, _row_count(data), design, source, end, runner.slots)
    _run(writer, runner, work, progress, None)


def _row_count(data: Any) -> int | None:
    """The number of rows, where that is known without reading them."""
    if isinstance(data, pa.Table | pa.RecordBatch):
        return len(data)
    shape: Any = getattr(data, "shape", ())
    return shape[0] if len(shape) == 2 and isinstance(shape[0], int) else None


def _run(
    writer: Writer, runner: Runner, work: Iterable[list[Share]], progress: bool, total: float | None
) -> None:
    job = Job(writer.state, runner.threads)
    started: collections.deque[PoolRound | DaskRound] = collections.deque()
    warnings: dict[str, None] = {}
    with progress_bar(progress, total) as advance:

        def finish_oldest() -> None:
            state, messages = joined(started[0].results(advance))
            started.popleft()
            writer.state.absorb(state)
            warnings.update(dict.fromkeys(messages))

        try:
            # One round waits behind the one that runs: workers stay busy, and memory is bounded.
            for shares in work:
                started.append(runner.start(job, shares))
                if len(started) > 1:
                    finish_oldest()
            while started:
                finish_oldest()
        finally:
            for unfinished in started:
                unfinished.cancel()
    warn_once(warnings)
