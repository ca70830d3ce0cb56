"""The fetching thread. It hands chunks to a second thread, which decodes and folds meanwhile."""

import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from streamsketch._base.errors import DataError, warn
from streamsketch._sketch.live.background import BaseLoop
from streamsketch._sketch.state.base import BaseState
from streamsketch.kafka._assignment import Assignment
from streamsketch.kafka._broker import Broker
from streamsketch.kafka._chunks import Chunk, by_partition, chunk_of, gap_until, without_events
from streamsketch.kafka._folding import Folding
from streamsketch.kafka._partitions import Partitions
from streamsketch.kafka._trouble import Trouble

_FIRST_FETCH, _MOST_MESSAGES, _MOST_BYTES = 256, 20_000, 2**24
_MOST_WAITING = 2
_FETCH_SECONDS, _CHECK_SECONDS = 0.1, 0.25


class Loop(BaseLoop):
    def __init__(
        self,
        broker: Broker,
        partitions: Partitions,
        folding: Folding,
        interval: float,
        stop_at_end: bool,
    ) -> None:
        super().__init__(interval)
        self._broker, self._partitions, self._folding = broker, partitions, folding
        self._stop_at_end = stop_at_end
        self._assignment = Assignment(broker, partitions, self._submit, self._flush)
        self._pool = ThreadPoolExecutor(1, "streamsketch-kafka-fold", self.claim_thread)
        self._jobs: deque[Future[None]] = deque()
        self._failed = self._reached_end = False
        self._count = _FIRST_FETCH
        self._trouble = Trouble(broker, stop_at_end)

    def connect(self) -> None:
        self._partitions.checkpoints.prepare()
        self._broker.open()
        self._assignment.survey(lambda: self.stopping)

    def close(self) -> None:
        self._broker.close()

    def total(self) -> BaseState:
        return self._partitions.total()

    def run(self) -> None:
        try:
            if not self.stopping:
                self._assignment.begin()
                self._read()
            self._drain(0)
        finally:
            # Whatever went wrong, each state is whole and worth keeping.
            self._assignment.closing = True
            self._pool.shutdown()
            self._broker.commit(self._partitions.save(wait=True), wait=False)
        if (refusal := self._folding.first_refusal) and not self._partitions.counts()["n_rows"]:
            message = f"No message gave a row. The first that was left out is at {refusal}."
            if self._reached_end:
                raise DataError(message)
            warn(message)

    def _read(self) -> None:
        checked = time.monotonic()
        while not self.stopping:
            # The client waits for as many as it is asked for, even at the end.
            left = self._assignment.offsets_to_end() if self._stop_at_end else 0
            count = min(self._count, left or self._count)
            fetched = self._broker.client.consume(count, _FETCH_SECONDS)
            self._assignment.raise_failure()
            self._take(fetched)
            self._drain(_MOST_WAITING)
            now = time.monotonic()
            if now - checked >= _CHECK_SECONDS:
                self._assignment.check()
                awaited = self._assignment.awaited(self._stop_at_end)
                self._trouble.check(self._partitions.owned, awaited)
                checked = time.monotonic()
            if self._stop_at_end and self._assignment.has_read_own():
                self._flush()
                # With no columns nothing is saved, so consumers would wait for each other.
                refused = self._folding.first_refusal and not self._partitions.checkpoints.spec
                if refused or self._assignment.others_have_read():
                    self._assignment.check()
                    self._trouble.check_transactions(list(self._partitions.owned.values()))
                    self._reached_end = True
                    return
            else:
                self.checkpoint_if_due()

    def _take(self, fetched: list[Any]) -> None:
        messages, events = without_events(fetched)
        owned, chunks = self._partitions.owned, []
        for key, own in by_partition(messages, self._broker.topics):
            if partition := owned.get(key):
                partition.has_answered = True
                low = partial(self._assignment.low, key)
                if chunk := chunk_of(partition, own, low, timed=self._folding.needs_timestamps):
                    chunks.append(chunk)
        if values := sum(len(chunk.values) for chunk in chunks):
            size = sum(sum(map(len, chunk.values)) for chunk in chunks)
            self._count = min(_MOST_MESSAGES, 1 + _MOST_BYTES * values // (1 + size))
        for event in events:
            if event.error().name() != "_PARTITION_EOF":
                self._trouble.hear(event.error())
            elif partition := owned.get((event.topic(), event.partition())):
                partition.at_end = True
                if event.offset() > partition.fetched:
                    first = self._assignment.low(partition.key)
                    chunks.append(gap_until(partition, event.offset(), first))
        if chunks:
            self._submit(chunks)

    def _submit(self, chunks: list[Chunk]) -> None:
        self._jobs.append(self._pool.submit(self._fold, chunks))

    def _fold(self, chunks: list[Chunk]) -> None:
        # A chunk after one that failed would pass over its offsets as a gap.
        if not self._failed:
            self._failed = True
            self._folding.fold(chunks)
            self._failed = False

    def _drain(self, most: int) -> None:
        while self._jobs and (len(self._jobs) > most or self._jobs[0].done()):
            self._jobs.popleft().result()

    def checkpoint(self) -> None:
        self._partitions.checkpoints.find_spec()
        self._broker.commit(self._partitions.save(wait=False), wait=False)

    def _flush(self) -> None:
        self._drain(0)
        self.checkpoint()
