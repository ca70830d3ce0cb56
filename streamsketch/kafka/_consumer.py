"""`Consumer` and `consume`."""

import os
import threading
from collections.abc import Iterable, Mapping
from typing import Any, Self

from streamsketch._base.config import Options, duration
from streamsketch._base.errors import SketchError
from streamsketch._base.signals import on_first_signal
from streamsketch._base.threads import worker_count
from streamsketch._sketch.sketch import Sketch
from streamsketch._sketch.state.base import BaseState
from streamsketch._sketch.state.state import State
from streamsketch._sketch.state.window import WindowState
from streamsketch.kafka._broker import Broker
from streamsketch.kafka._checkpoints import Checkpoints
from streamsketch.kafka._folding import Folding, OnError
from streamsketch.kafka._formats import decoder_for
from streamsketch.kafka._loop import Loop
from streamsketch.kafka._partitions import Partitions


class Consumer:
    """Sketches topics on a background thread. Every method may be called from any thread.

    Parameters
    ----------
    config
        A confluent-kafka configuration. Consumers with one `group.id` and one `checkpoint` share
        the partitions. Without both, this consumer reads all of them, and commits nothing.
    topics
        A name, or several. They must exist.
    checkpoint
        A folder, which gets a file for each partition. It alone says where to resume.
    format, schema, schema_registry
        "json", "arrow", "avro" or a function of a message's bytes, and where Avro's schema is.
    stop_at_end
        Stop once the messages that were there at the start have been read.
    checkpoint_interval
        Time between checkpoints: seconds, a `timedelta`, or text such as "30s".
    window, step
        Keep only the last `window` of the stream, in steps of `step`, as `Window` does.
    time
        With `window` or `half_life`: the field with a row's time. By default, its message's.
    on_error
        Called as `on_error(topic, partition, offset, reason, value)` for each message that is left
        out. If it raises, the consumer stops before that message. By default the first one warns.
    workers
        Threads for the arithmetic.
    **options
        Those of `Sketch`, such as `rank`, `columns` and `half_life`.

    Examples
    --------
    >>> from streamsketch.kafka import Consumer
    >>> consumer = Consumer({"bootstrap.servers": "localhost:9092"}, "events", rank=5)
    >>> consumer.running, consumer.snapshot().n_rows
    (False, 0)
    >>> with consumer:  # doctest: +SKIP
    ...     print(consumer.snapshot(), consumer.counts(), consumer.lag())
    """

    __module__ = "streamsketch.kafka"

    def __init__(
        self,
        config: Mapping[str, Any],
        topics: str | Iterable[str],
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        format: Any = "json",
        schema: Any = None,
        schema_registry: Any = None,
        stop_at_end: bool = False,
        checkpoint_interval: Any = 10.0,
        window: Any = None,
        step: Any = None,
        time: str | None = None,
        on_error: OnError | None = None,
        workers: int | None = None,
        **options: Any,
    ) -> None:
        if on_error is not None and not callable(on_error):
            raise SketchError(f"on_error must be a function, not {on_error!r}.")
        interval = duration("checkpoint_interval", checkpoint_interval)
        blank = _blank(Options.checked(**options), window, step, time)
        decode = decoder_for(format, schema=schema, schema_registry=schema_registry)
        self._broker = Broker(config, topics, has_folder=checkpoint is not None)
        checkpoints = Checkpoints(checkpoint, blank, time)
        self._partitions = Partitions(checkpoints)
        folding = Folding(decode, checkpoints, on_error, worker_count(workers))
        self._loop = Loop(self._broker, self._partitions, folding, interval, stop_at_end)
        self._started, self._ended = threading.Lock(), threading.Event()
        self._failure: BaseException | None = None

    def start(self) -> Self:
        """Connect, and begin. Raises if the broker, a topic or the folder is amiss."""
        if not self._started.acquire(blocking=False):
            raise SketchError("A Consumer starts once. Make a new one with the same checkpoint.")
        try:
            self._loop.connect()
        except BaseException:
            self._broker.close()
            self._ended.set()
            raise
        threading.Thread(target=self._run, name="streamsketch-kafka", daemon=True).start()
        return self

    def _run(self) -> None:
        try:
            self._loop.run()
        except BaseException as error:
            self._failure = error
        finally:
            self._ended.set()

    def _run_until_signal(self) -> None:
        with on_first_signal(lambda _: setattr(self._loop, "stopping", True)), self:
            # A signal may land on any thread, and its handler runs only when this one wakes.
            while not self.wait(0.1):
                pass

    def wait(self, timeout: float | None = None) -> bool:
        """Wait for the consumer to end, and say whether it has. Raises its `error`, if any."""
        if not self._started.locked():
            raise SketchError("The consumer has not been started. Call start first.")
        ended = self._ended.wait(timeout)
        self._raise_failure()
        return ended

    def stop(self) -> None:
        """Write a checkpoint, commit, and leave the group. Raises `error`, if there is one."""
        if self._started.locked():
            self._loop.stopping = True
            if not self._loop.is_own_thread():
                self.wait()

    @property
    def running(self) -> bool:
        """Whether it has started, and has not yet stopped or failed."""
        return self._started.locked() and not self._ended.is_set()

    @property
    def error(self) -> BaseException | None:
        """What stopped the background thread. `snapshot`, `wait` and `stop` raise it."""
        return self._failure

    def snapshot(self) -> Sketch:
        """A new sketch of the rows so far, with other consumers' as of their last checkpoints."""
        self._raise_failure()
        return Sketch._of(self._partitions.total().total())

    def counts(self) -> dict[str, int]:
        """Totals over the same partitions as `snapshot`, which carry on across restarts.

        `n_messages` were read, of which `n_bad` were left out and `n_tombstones` had no value.
        `n_rows` were added (a window may have let some go since), `n_dropped` had missing values,
        and `n_late` came too late for the window. Retention removed `n_lost` offsets unread.
        """
        return self._partitions.counts()

    def lag(self) -> dict[tuple[str, int], int]:
        """Offsets still to read, for each (topic, partition) that this consumer has."""
        return {p.key: max(0, p.high - p.position) for p in self._partitions.owned.values()}

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def __enter__(self) -> Self:
        return self if self._started.locked() else self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        status = "running" if self.running else "failed" if self._failure else "not running"
        return f"<Consumer of {', '.join(self._broker.topics)}, {status}>"


def _blank(options: Options, window: Any, step: Any, time: Any) -> BaseState:
    if options.source is not None:
        raise SketchError("source has no use here: rows are named by topic and partition.")
    if (window is None) != (step is None):
        raise SketchError('window and step go together, as in window="1h", step="5m".')
    if time is not None and not isinstance(time, str):
        raise SketchError(f"time must be the name of a field, not {time!r}.")
    if time is not None and window is None and options.half_life is None:
        raise SketchError("time has no use without a window or a half_life. Pass one of them.")
    return State(options) if window is None else WindowState.checked(window, step, options)


def consume(
    config: Mapping[str, Any],
    topics: str | Iterable[str],
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    format: Any = "json",
    stop_at_end: bool = False,
    **options: Any,
) -> Sketch:
    """Run a `Consumer`, which describes the arguments, and return its sketch.

    It runs until the end of the topics, if `stop_at_end`, or until Ctrl-C or SIGTERM. Either way
    it writes a checkpoint and returns. A second signal has its usual effect.

    Examples
    --------
    >>> from streamsketch.kafka import consume
    >>> config = {"bootstrap.servers": "localhost:9092"}
    >>> sketch = consume(config, "events", checkpoint="state", stop_at_end=True)  # doctest: +SKIP
    """
    consumer = Consumer(
        config, topics, checkpoint=checkpoint, format=format, stop_at_end=stop_at_end, **options
    )
    consumer._run_until_signal()
    return consumer.snapshot()
