"""Reading the same rows many times through the common scan, here or on an executor.

The first pass makes a sketch. Each later one keeps a `Score` and nothing else.
"""

import contextlib
import functools
import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch._base.config import Options
from streamsketch._base.errors import DataError, collected_warnings
from streamsketch._base.threads import cpu_share, worker_count
from streamsketch._base.types import Array
from streamsketch._columns.arrow.structs import with_parents
from streamsketch._columns.keys import Keys
from streamsketch._columns.layout import Layout
from streamsketch._columns.missing import Suspects, cleaned, flagged_rows
from streamsketch._columns.rows import Rows
from streamsketch._sketch.ingest.feed import Feed, feed
from streamsketch._sketch.ingest.runners import Runner
from streamsketch._sketch.ingest.tasks import Fill, Partial, merge_all, warn_once
from streamsketch._sketch.ingest.transaction import Transaction
from streamsketch._sketch.state.state import State
from streamsketch._solvers.glm.columns import known_names
from streamsketch._solvers.glm.score import Score, Scorer
from streamsketch._sources.batches import Batch
from streamsketch._sources.file import File
from streamsketch.parts._spec import SketchSpec


@dataclass(frozen=True, eq=False)
class _ClusteredLayout(Layout):
    cluster: str = ""

    @cached_property
    def needed(self) -> tuple[str, ...]:
        return with_parents([*self._with_weight, self.cluster])


def _reading_also(spec: SketchSpec, cluster: str | None) -> SketchSpec:
    if cluster is None:
        return replace(spec)
    old = spec.layout
    fields = old.inputs, old.encodings, old.ignored, old.array_width, old.weight
    return replace(spec, layout=_ClusteredLayout(*fields, cluster=cluster))


class _Sketching(Transaction):
    """Adds rows to a sketch, with the `missing` rule applied to their clusters too."""

    def __init__(self, blank: State, workers: int, cluster: str | None) -> None:
        super().__init__(blank, workers)
        self.cluster = cluster
        # Of the rows that were read last.
        self.keys: Keys | None = None

    def learn_columns(self, batch: Batch, where: str = "", time: Any = None) -> SketchSpec:
        if self.state.spec is None:
            self.state.spec = _reading_also(super().learn_columns(batch, where, time), self.cluster)
        return self.state.spec

    def _read(self, state: Any, incoming: Any, rows: Any, first_row: int) -> Rows:
        block = super()._read(state, incoming, rows, first_row)
        if self.cluster is None:
            return block
        batch, rule = incoming.batch.slice(rows.start, len(rows)), state.options.missing
        if rule in ("drop", "error") and self.cluster not in known_names(batch):
            raise DataError(
                f"{incoming.where or 'The data'} has no column {self.cluster!r}, which holds the "
                "clusters. Add it, or leave these rows out."
            )
        self.keys = Keys.read(batch, [self.cluster], rule, incoming.where, first_row)
        if rule != "drop" or not (nulls := self.keys.nulls()).any():
            return block
        # A row without a weight is dropped.
        return replace(block, weights=np.where(nulls, np.nan, block.all_weights()))


class _Scoring(_Sketching):
    """Scores the rows that the sketch took, and adds nothing to the state."""

    def __init__(self, job: "_ScoreJob") -> None:
        super().__init__(job.blank, job.threads, job.cluster)
        self.job = job
        self.score: Score | None = None

    def _add_block(self, state: State, rows: Rows, where: str, first_row: int) -> None:
        keys, means, rule = self.keys, self.job.means, state.options.missing
        if self.job.has_missing:
            flagged = flagged_rows(rows.values, workers=self.workers)
            if len(flagged) and rule == "mean":
                found = Suspects.of(rows.values, np.float64)
                rows = replace(rows, values=found.filled(means[found.columns]))
            kept = ~np.isnan(rows.all_weights())
            kept[flagged] &= rule != "drop"
            if len(flagged) or not kept.all():
                names = state.fixed.layout.columns
                rows = cleaned(rows, rule, names, where, first_row, self.workers)[0]
                keys = keys and keys._replace(codes=keys.codes[kept])
        if len(rows):
            self.take(rows, keys)

    def take(self, rows: Rows, keys: Keys | None) -> None:
        assert self.job.scorer is not None
        score = self.job.scorer.of(rows, keys, self.workers)
        self.score = score if self.score is None else self.score + score


class _Enough(Exception):
    pass


class _FirstRows(_Scoring):
    def __init__(self, job: "_ScoreJob", count: int) -> None:
        super().__init__(job)
        self.left, self.pieces = count, list[Rows]()

    def add(self, batch: Batch, *where: Any) -> None:  # type: ignore[override]
        has_own_times = getattr(where[-1], "ndim", 0)
        super().add(batch if has_own_times else batch.slice(0, self.left), *where)

    def take(self, rows: Rows, keys: Keys | None) -> None:
        rows = rows.slice(0, self.left)
        self.pieces.append(rows.holding(rows.values.owned()))
        self.left -= len(rows)
        if not self.left:
            raise _Enough


@dataclass(frozen=True)
class _SketchJob:
    """Has the methods of the scan's `Job`. A blank state holds no rows, so it can be pickled."""

    blank: State
    threads: int
    cluster: str | None

    def sketch(self, fill: Fill) -> Any:
        with cpu_share(self.threads), collected_warnings() as warnings:
            fill(transaction := _Sketching(self.blank, self.threads, self.cluster))
            return Partial.of(transaction.state, warnings)

    def merge(self, results: Iterable[Any]) -> Any:
        with cpu_share(self.threads):
            return Partial.of(*merge_all(results))


@dataclass(frozen=True)
class _ScoreJob(_SketchJob):
    has_missing: bool
    means: Array
    scorer: Scorer | None = None

    def sketch(self, fill: Fill) -> Score | None:
        with cpu_share(self.threads), collected_warnings():
            fill(transaction := _Scoring(self))
            return transaction.score

    def merge(self, results: Iterable[Any]) -> Score | None:
        scores = [score for score in results if score is not None]
        return functools.reduce(operator.add, scores) if scores else None


class _Runner(Runner):
    def results(self, reading: Feed, job_of: Any, progress: bool) -> Any:
        """The merged result of the tasks, or None if there are none."""
        merged = list[Any]()

        def take(results: list[Any]) -> None:
            merged[:] = [job_of().merge([*merged, *results])]

        self.run(reading, job_of, take, progress)
        reading.finish()
        return merged[0] if merged else None


def changed(evidence: str) -> DataError:
    return DataError(
        f"The data changed while regress was reading it. Fit a copy that stays as it is. {evidence}"
    )


@contextlib.contextmanager
def _again() -> Iterator[None]:
    """The first pass took these rows, and gave their warnings."""
    try:
        with collected_warnings():
            yield
    except (DataError, FileNotFoundError) as error:
        raise changed(f"A later pass found this: {error}") from error


class Passes:
    """Call `sketch`, then `follow`, and then the others as often as needed."""

    def __init__(
        self,
        files: list[File],
        cluster: str | None,
        time: Any,
        workers: int | None,
        executor: Any,
        progress: bool,
    ) -> None:
        self._files, self._cluster, self._time, self._progress = files, cluster, time, progress
        self._runner = None if executor is None else _Runner(executor, workers)
        self.workers = worker_count(workers)
        self._threads = self._runner.threads if self._runner else self.workers

    def sketch(self, options: Options) -> State:
        transaction = _Sketching(State(options), self.workers, self._cluster)
        state = transaction.state
        assert isinstance(state, State)
        if self._runner is None:
            feed(transaction, self._files, self._time, self._progress)
        else:

            def job() -> _SketchJob:
                return _SketchJob(state.emptied(), self._threads, self._cluster)

            reading = Feed(transaction, self._files, self._time)
            if partial := self._runner.results(reading, job, self._progress):
                state.merge(partial.state())
                warn_once(partial.warnings)
        return state.flushed()

    def follow(self, sketched: State, means: Array) -> None:
        """Have later passes read the rows as the sketch did."""
        spec, time = _reading_also(sketched.fixed, self._cluster), sketched.time
        blank = State(sketched.options, spec=spec, time=time, weight_time=time)
        has_missing = bool(sketched.n_dropped) or sketched.missing_counts is not None
        self._job = _ScoreJob(blank, self._threads, self._cluster, has_missing, means)

    def score(self, scorer: Scorer) -> Score | None:
        job = replace(self._job, scorer=scorer)
        if scorer.errors != "clustered" and not job.has_missing:
            job = replace(job, cluster=None)
        transaction = _Scoring(job)
        with _again():
            if self._runner is None:
                feed(transaction, self._files, self._time, self._progress)
                return transaction.score
            reading = Feed(transaction, self._files, self._time)
            return self._runner.results(reading, lambda: job, self._progress)

    def first_rows(self, count: int) -> Rows | None:
        transaction = _FirstRows(self._job, count)
        with _again(), contextlib.suppress(_Enough):
            feed(transaction, self._files, self._time)
        return Rows.stack(transaction.pieces) if transaction.pieces else None
