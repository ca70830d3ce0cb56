"""A broker inside this process, with New York's flights arriving on it as JSON."""

import contextlib
import json
import threading
from collections.abc import Iterator

import pyarrow as pa
from confluent_kafka import Producer

from examples import datasets

TOPIC = "flights"
FIELDS = ["carrier", "month", "hour", "distance", "air_time", "dep_delay", "arr_delay"]
_TICKS_A_SECOND = 10


@contextlib.contextmanager
def flights_broker(rows_a_second: int) -> Iterator[str]:
    """Give the address of librdkafka's built-in broker, which listens on loopback only."""
    producer = Producer({"test.mock.num.brokers": 1, "log_level": 3})
    (node,) = producer.list_topics(TOPIC, timeout=30).brokers.values()
    flights, done = datasets.flights().select(FIELDS), threading.Event()
    batches = flights.to_batches(max(1, rows_a_second // _TICKS_A_SECOND))
    thread = threading.Thread(target=_send, args=(producer, batches, done), daemon=True)
    thread.start()
    try:
        yield f"{node.host}:{node.port}"
    finally:
        done.set()
        thread.join()


def _send(producer: Producer, batches: list[pa.RecordBatch], done: threading.Event) -> None:
    for batch in batches:
        for row in batch.to_pylist():
            producer.produce(TOPIC, json.dumps(row))
        producer.flush(30)
        if done.wait(1 / _TICKS_A_SECOND):
            return
