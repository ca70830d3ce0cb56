"""`Consumer` and `consume`."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from streamsketch._base.config import Options, checked_time_unit, duration
from streamsketch._base.errors import SketchError
from streamsketch._base.threads import worker_count
from streamsketch._sketch.groups.state import By
from streamsketch._sketch.live.background import Background
from streamsketch._sketch.live.settings import blank_state, check_callback
from streamsketch.kafka._broker import Broker
from streamsketch.kafka._changes.folding import ChangeFolding
from streamsketch.kafka._checkpoints import Checkpoints
from streamsketch.kafka._folding import Folding, OnError
from streamsketch.kafka._formats import decoder_for
from streamsketch.kafka._formats.debezium import ChangeDecoder
from streamsketch.kafka._loop import Loop
from streamsketch.kafka._partitions import Partitions


class Consumer(Background):
    """Sketches topics on a background thread. Every method may be called from any thread.

    A `snapshot` includes other consumers' rows, as of their last checkpoints. `stop` also commits,
    and leaves the group.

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
        "json", "connect", "debezium", "avro", "protobuf", "arrow", or a function of a message's
        bytes. `schema` is an Avro schema, or Protobuf's message class or descriptor set's path.
        `schema_registry` finds each message's schema instead.
        With "debezium", the sketch equals the table whose changes the topic holds. It is exact,
        and an event that cannot be honoured stops the consumer, whatever `on_error` is.
    stop_at_end
        Stop once the messages that were there at the start have been read.
    checkpoint_interval
        Time between checkpoints: seconds, a `timedelta`, or text such as "30s".
    by
        A field, or a list of them. A `snapshot` is then `Groups`, with a sketch for each key.
    window, step
        Keep only the last `window` of the stream, in steps of `step`, as `Window` does.
    time
        With `window` or `half_life`: the field with a row's time. By default, its message's.
    time_unit
        "s", "ms", "us" or "ns", if that field holds plain numbers. Timestamps have their own.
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
    _noun, _thread_name = "consumer", "streamsketch-kafka"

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
        by: By | None = None,
        window: Any = None,
        step: Any = None,
        time: str | None = None,
        time_unit: str | None = None,
        on_error: OnError | None = None,
        workers: int | None = None,
        **options: Any,
    ) -> None:
        check_callback(on_error)
        interval = duration("checkpoint_interval", checkpoint_interval)
        if checked_time_unit(time_unit) and time is None:
            time_unit = "s"  # The messages' own timestamps arrive as seconds.
        blank = blank_state(Options.checked(time_unit=time_unit, **options), by, window, step, time)
        if blank.options.source is not None:
            raise SketchError("source has no use here: rows are named by topic and partition.")
        # Lengths that are plain numbers are in the unit of the times as they are written.
        dated = time if blank.options.time_unit else None
        decode = decoder_for(format, schema=schema, schema_registry=schema_registry, time=dated)
        self._broker = Broker(config, topics, has_folder=checkpoint is not None)
        checkpoints = Checkpoints(checkpoint, blank, time)
        self._partitions = Partitions(checkpoints)
        folding = (
            ChangeFolding(decode, checkpoints, worker_count(workers), self._broker.partitions)
            if isinstance(decode, ChangeDecoder)
            else Folding(decode, checkpoints, on_error, worker_count(workers))
        )
        loop = Loop(self._broker, self._partitions, folding, interval, stop_at_end)
        super().__init__(loop, ", ".join(self._broker.topics))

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


def consume(
    config: Mapping[str, Any],
    topics: str | Iterable[str],
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    format: Any = "json",
    stop_at_end: bool = False,
    **options: Any,
) -> Any:
    """Run a `Consumer`, which describes the arguments, and return its last `snapshot`.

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
