"""Running shares on a `concurrent.futures.Executor` or a Dask client."""

import sys
from collections.abc import Callable
from concurrent import futures
from typing import Any

from streamsketch._errors import SketchError
from streamsketch._remote.shares import Share
from streamsketch._remote.tasks import RETRIES, Job, Partial, tree
from streamsketch._threads import worker_count

Advance = Callable[[int, float], None]


class PoolRound:
    """Shares on an executor. It cannot pass results between workers, so the driver merges."""

    def __init__(self, executor: futures.Executor, job: Job, shares: list[Share]) -> None:
        self._executor, self._job, self._shares = executor, job, shares
        self._running = {self._submit(index): (index, 0) for index in range(len(shares))}

    def _submit(self, index: int) -> futures.Future[Partial]:
        return self._executor.submit(self._job.sketch, self._shares[index])

    def results(self, advance: Advance) -> list[Partial]:
        found = {}
        while self._running:
            for future in futures.wait(self._running, return_when=futures.FIRST_COMPLETED).done:
                index, failures = self._running.pop(future)
                try:
                    found[index] = future.result()
                except (SketchError, futures.BrokenExecutor, futures.CancelledError):
                    raise
                except Exception:
                    if failures == RETRIES:
                        raise
                    self._running[self._submit(index)] = index, failures + 1
                else:
                    advance(self._shares[index].n_rows, self._shares[index].n_bytes)
        return [found[index] for index in sorted(found)]

    def cancel(self) -> None:
        for future in self._running:
            future.cancel()


class DaskRound:
    """Shares on a Dask cluster, which also merges them, and redoes the work of a lost worker."""

    def __init__(self, client: Any, job: Job, shares: list[Share]) -> None:
        def submit(task: Any, argument: Any) -> Any:
            return client.submit(task, argument, pure=False, retries=RETRIES)

        # Rows go inside their task, since scattered data would be lost with its worker.
        quiet = {"distributed.admin.large-graph-warning-threshold": "4GB"}
        with sys.modules["dask"].config.set(quiet):
            self._leaves = {submit(job.sketch, share): share for share in shares}
        self._root = tree(list(self._leaves), lambda group: submit(job.merge, group))
        self._client = client

    def results(self, advance: Advance) -> list[Partial]:
        for leaf in sys.modules["distributed"].as_completed(self._leaves, loop=self._client.loop):
            if leaf.status in ("error", "cancelled"):
                leaf.result()
            advance(self._leaves[leaf].n_rows, self._leaves[leaf].n_bytes)
        return [self._root.result()]

    def cancel(self) -> None:
        self._client.cancel([self._root, *self._leaves])


class Runner:
    """`slots` tasks run at once, and each may use `threads` threads."""

    def __init__(self, executor: Any, workers: int | None) -> None:
        self._executor = executor
        self._round: type[PoolRound | DaskRound]
        # Nobody can hold a client without having imported its module.
        distributed = sys.modules.get("distributed")
        if distributed and isinstance(executor, distributed.Client):
            if executor.asynchronous:
                raise SketchError("ingest blocks, so it needs a client with asynchronous=False.")
            # A cluster that scales on demand has no workers until it has tasks.
            self.slots = sum(executor.nthreads().values()) or worker_count()
            self._round, threads = DaskRound, 1
        elif isinstance(executor, futures.Executor):
            # Executors have no public size.
            self.slots = getattr(executor, "_max_workers", None) or worker_count()
            self._round, threads = PoolRound, max(1, worker_count() // self.slots)
        else:
            raise SketchError(
                "executor must be a concurrent.futures.Executor or a Dask client, "
                f"not {executor!r}. For a number of threads, pass workers."
            )
        self.threads = threads if workers is None else worker_count(workers)

    def start(self, job: Job, shares: list[Share]) -> PoolRound | DaskRound:
        return self._round(self._executor, job, shares)
