"""Sketching a topic, beside loops that only fetch or decode it; and answering meanwhile."""

import contextlib
import itertools
import statistics
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

import streamsketch as ss
from bench import messages as formats
from bench.broker import noida
from bench.harness import Contestant, Settings, race
from bench.messages import WIDTH, Stream
from bench.report import Report

PARTITIONS = 4
STREAMS: list[tuple[Callable[[np.ndarray], Stream], int]] = [
    (formats.flat_json, 400_000),
    (formats.nested_json, 200_000),
    (formats.arrow, 1_000_000),
    (formats.avro, 150_000),
    (formats.protobuf, 200_000),
    (partial(formats.changes, partitions=PARTITIONS), 40_000),
]
SERVICE_WIDTH, SERVICE_PARTITIONS, SERVICE_ROWS, RANK = 768, 12, 24_000, 20
ROWS_A_SECOND, SERVICE_ROWS_A_MESSAGE, QUESTIONS = 2_000, 10, 5
# Rounding leaves far less than this, and one wrong row far more. The service's rows are float32.
_TOLERANCE, _SERVICE_TOLERANCE = 1e-9, 1e-4


def run(settings: Settings) -> Iterator[Report]:
    random = np.random.default_rng(0)
    # A broker for each, since it keeps its messages in memory.
    for make, rows in STREAMS:
        with noida() as address:
            A = random.normal(size=(settings.rows(rows, least=4000), WIDTH))
            yield _race(address, make(A), settings)
    with noida() as address:
        yield _service(address, random, settings)


def _config(address: str) -> dict[str, Any]:
    return {
        "bootstrap.servers": address,
        # noida-db ignores fetch limits.
        "receive.message.max.bytes": 10**9,
        # Both sides get these, so that neither sleeps on a full queue or at the topic's end.
        "fetch.queue.backoff.ms": 10,
        "fetch.wait.max.ms": 10,
    }


def _checked(sketch: ss.Sketch, A: np.ndarray, rank: int, tolerance: float) -> dict[str, str]:
    truth = np.linalg.eigvalsh(np.cov(A.T))[::-1][:rank]
    error = np.abs(ss.finalize.pca(sketch, rank).explained_variance / truth - 1).max()
    if sketch.n_rows != len(A) or not error < tolerance:
        raise AssertionError(f"{sketch.n_rows:,} rows for {len(A):,}, and an error of {error:.1e}.")
    return {"rows": f"{sketch.n_rows:,}", "worst variance": f"{error:.1e}"}


def _race(address: str, stream: Stream, settings: Settings) -> Report:
    from streamsketch.kafka import consume

    topic, config, A = stream.name.replace(" ", "-"), _config(address), stream.rows
    count, size = _fill(address, topic, stream.messages, PARTITIONS)

    def ours() -> ss.Sketch:
        with tempfile.TemporaryDirectory() as folder:
            return consume(config, topic, checkpoint=folder, stop_at_end=True, **stream.options)

    def score(contestant: Contestant, sketch: Any) -> dict[str, str]:
        if not contestant.ours:
            return {"rows": "", "worst variance": ""}
        return _checked(sketch, A, WIDTH, _TOLERANCE)

    loop = partial(_loop, config, topic, count)
    peers = [Contestant(f"loop with {n}", partial(loop, read)) for n, read in stream.peers.items()]
    report = race(
        f"{len(A):,} rows of {WIDTH} numbers in {count:,} {stream.name} messages, "
        f"{size / 1e6:.0f} MB",
        [
            Contestant("streamsketch", ours, ours=True),
            *(peers or [Contestant("bare consume() loop", loop)]),
        ],
        score,
        settings,
        [
            "The ratio is our rate as a share of the loop's. Times include connecting, and ours "
            "its checkpoints. The broker, noida-db, runs on the same CPUs."
        ],
    )
    for row in report.rows:
        seconds = float(row["seconds"])
        row |= {"rows/s": f"{len(A) / seconds:,.0f}", "MB/s": f"{size / 1e6 / seconds:.0f}"}
    return report


def _fill(address: str, topic: str, messages: Iterable[bytes], partitions: int) -> tuple[int, int]:
    """Create the topic, and give the number of its messages and of their bytes."""
    from confluent_kafka import Producer
    from confluent_kafka.admin import AdminClient, NewTopic

    admin = AdminClient({"bootstrap.servers": address})
    admin.create_topics([NewTopic(topic, partitions, 1)])[topic].result(30)
    # Full batches, however slowly the messages are made. The broker pays for each request.
    batching = {"queue.buffering.max.messages": 0, "linger.ms": 1000}
    producer = Producer({"bootstrap.servers": address} | batching)
    count = size = 0
    for message in messages:
        producer.produce(topic, message, partition=count % partitions)
        count, size = count + 1, size + len(message)
    if producer.flush(120):
        raise TimeoutError("The broker did not take all the messages.")
    return count, size


def _loop(
    config: dict[str, Any], topic: str, count: int, read: Callable[[bytes], Any] | None = None
) -> None:
    from confluent_kafka import Consumer, Message, TopicPartition

    client = Consumer(config | {"group.id": "bare", "enable.auto.commit": False})
    client.assign([TopicPartition(topic, number, 0) for number in range(PARTITIONS)])
    while count:
        if not (fetched := client.consume(min(count, 10_000), 30)):
            raise TimeoutError("The broker stopped sending messages.")
        if read is not None:
            deque(map(read, map(Message.value, fetched)), maxlen=0)
        count -= len(fetched)
    client.close()


def _service(address: str, random: np.random.Generator, settings: Settings) -> Report:
    from streamsketch.kafka import Consumer

    count = settings.rows(SERVICE_ROWS, least=1200) // SERVICE_ROWS_A_MESSAGE
    blocks = random.standard_normal((count, SERVICE_ROWS_A_MESSAGE, SERVICE_WIDTH), np.float32)
    blocks /= np.sqrt(np.arange(1, SERVICE_WIDTH + 1, dtype=np.float32))
    vectors = (pa.FixedSizeListArray.from_arrays(b.ravel(), SERVICE_WIDTH) for b in blocks)
    messages = [formats.as_ipc(pa.record_batch({"embedding": each})) for each in vectors]
    _fill(address, "service", messages, SERVICE_PARTITIONS)
    sent = list(range(count))
    resting: list[float] = []
    busy: list[float] = []

    def ask(times: list[float]) -> None:
        for _ in range(QUESTIONS):
            time.sleep(0.2)
            start = time.perf_counter()
            ss.finalize.pca(consumer.snapshot(), RANK)
            times.append(time.perf_counter() - start)

    def catch_up() -> None:
        deadline = time.monotonic() + 120
        while consumer.counts()["n_messages"] < len(sent):
            if time.monotonic() > deadline or not consumer.running:
                raise TimeoutError("The consumer did not catch up.")
            time.sleep(0.05)

    with (
        tempfile.TemporaryDirectory() as folder,
        Consumer(_config(address), "service", checkpoint=folder, format="arrow") as consumer,
    ):
        catch_up()
        ss.finalize.pca(consumer.snapshot(), RANK)
        for _ in range(settings.repeats):
            with _arriving(address, messages, sent):
                ask(busy)
            catch_up()
            ask(resting)
        A = blocks[sent].reshape(-1, SERVICE_WIDTH)
        score = _checked(consumer.snapshot(), A, RANK, _SERVICE_TOLERANCE)
    rows = [
        {
            "state": state,
            "seconds": f"{statistics.median(times):.3f}",
            "range": f"{min(times):.3f}-{max(times):.3f}",
            "ratio": f"{statistics.median(times) / statistics.median(resting):.2f}x",
        }
        for state, times in (("at rest", resting), (f"{ROWS_A_SECOND:,} rows/s arrive", busy))
    ]
    title = f"Snapshot and rank-{RANK} PCA of {SERVICE_WIDTH} columns"
    note = (
        "The ratio is the time as a multiple of that at rest. The producer and the broker run on "
        f"the same CPUs. After {score['rows']} rows, the worst variance is off by "
        f"{score['worst variance']}."
    )
    return Report(f"{title} on {SERVICE_PARTITIONS} partitions", rows, [note])


@contextlib.contextmanager
def _arriving(address: str, messages: list[bytes], sent: list[int]) -> Iterator[None]:
    """Send the messages again at a steady rate, and add their positions to `sent`."""
    from confluent_kafka import Producer

    producer, done = Producer({"bootstrap.servers": address}), threading.Event()

    def send() -> None:
        start, gap = time.monotonic(), SERVICE_ROWS_A_MESSAGE / ROWS_A_SECOND
        for number in itertools.count():
            if done.wait(max(0, start + number * gap - time.monotonic())):
                return
            sent.append(number % len(messages))
            producer.produce("service", messages[sent[-1]], partition=number % SERVICE_PARTITIONS)

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        producer.flush(120)
