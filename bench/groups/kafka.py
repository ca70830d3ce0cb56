"""Sketching a topic, beside a loop that fetches the same messages and does nothing with them."""

import json
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

import streamsketch as ss
from bench.broker import noida
from bench.harness import Contestant, Settings, race
from bench.report import Report

WIDTH, PARTITIONS = 16, 4
JSON_ROWS, ARROW_ROWS, ROWS_A_MESSAGE = 400_000, 1_000_000, 1_000
NAMES = [f"x{column}" for column in range(WIDTH)]


def run(settings: Settings) -> Iterator[Report]:
    random = np.random.default_rng(0)
    with noida() as address:
        A = random.normal(size=(settings.rows(JSON_ROWS, least=1000), WIDTH)).round(4)
        messages = (json.dumps(dict(zip(NAMES, row.tolist(), strict=True))).encode() for row in A)
        yield _race(address, "json", A, messages, settings)
        A = random.normal(size=(settings.rows(ARROW_ROWS, least=4000), WIDTH))
        blocks = np.array_split(A, len(A) // ROWS_A_MESSAGE)
        yield _race(address, "arrow", A, map(_as_ipc, blocks), settings)


def _race(
    address: str, format: str, A: np.ndarray, messages: Iterable[bytes], settings: Settings
) -> Report:
    from streamsketch.kafka import consume

    count, size = _fill(address, format, messages)
    config = {
        "bootstrap.servers": address,
        # noida-db ignores fetch limits.
        "receive.message.max.bytes": 10**9,
        # Both sides get these, so that neither sleeps on a full queue or at the topic's end.
        "fetch.queue.backoff.ms": 10,
        "fetch.wait.max.ms": 10,
    }
    truth = np.linalg.eigvalsh(np.cov(A.T))[::-1]

    def ours() -> ss.Sketch:
        with tempfile.TemporaryDirectory() as folder:
            return consume(config, format, checkpoint=folder, format=format, stop_at_end=True)

    def score(contestant: Contestant, sketch: Any) -> dict[str, str]:
        if not contestant.ours:
            return {"rows": "", "worst variance": ""}
        error = np.abs(ss.finalize.pca(sketch, WIDTH).explained_variance / truth - 1).max()
        return {"rows": f"{sketch.n_rows:,}", "worst variance": f"{error:.1e}"}

    report = race(
        f"{len(A):,} rows of {WIDTH} numbers in {count:,} {format} messages, {size / 1e6:.0f} MB",
        [
            Contestant("streamsketch", ours, ours=True),
            Contestant("bare consume() loop", lambda: _bare(config, format, count)),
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


def _as_ipc(block: np.ndarray) -> bytes:
    batch, sink = pa.record_batch(list(block.T), NAMES), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return sink.getvalue().to_pybytes()


def _fill(address: str, topic: str, messages: Iterable[bytes]) -> tuple[int, int]:
    """Create the topic, and give the number of its messages and of their bytes."""
    from confluent_kafka import Producer
    from confluent_kafka.admin import AdminClient, NewTopic

    admin = AdminClient({"bootstrap.servers": address})
    admin.create_topics([NewTopic(topic, PARTITIONS, 1)])[topic].result(30)
    producer = Producer({"bootstrap.servers": address, "queue.buffering.max.messages": 0})
    count = size = 0
    for message in messages:
        producer.produce(topic, message, partition=count % PARTITIONS)
        count, size = count + 1, size + len(message)
    if producer.flush(120):
        raise TimeoutError("The broker did not take all the messages.")
    return count, size


def _bare(config: dict[str, Any], topic: str, count: int) -> None:
    from confluent_kafka import Consumer, TopicPartition

    client = Consumer(config | {"group.id": "bare", "enable.auto.commit": False})
    client.assign([TopicPartition(topic, number, 0) for number in range(PARTITIONS)])
    while count:
        if not (fetched := len(client.consume(min(count, 10_000), 30))):
            raise TimeoutError("The broker stopped sending messages.")
        count -= fetched
    client.close()
