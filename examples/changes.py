"""Keep a regression current from a table's change events, and check it against the table.

SQLite stands in for the database, its triggers for Debezium, and librdkafka's built-in cluster for
Kafka. With the real ones, only `follow` is needed.
"""

import itertools
import json
import sqlite3
import tempfile
from typing import Any

import numpy as np
import pyarrow as pa
from confluent_kafka import Producer

import streamsketch as ss
from examples import datasets
from streamsketch.kafka import consume

TOPIC = "airline.public.flights"
TARGET, FEATURES = "arr_delay", ["dep_delay", "distance", "air_time"]
COLUMNS = ["id", "day", TARGET, *FEATURES]
CHANGES = {
    "Insert the first 3 days": "INSERT INTO flights SELECT * FROM january WHERE day <= 3",
    "Insert 2 more": "INSERT INTO flights SELECT * FROM january WHERE day IN (4, 5)",
    "Correct long flights": "UPDATE flights SET arr_delay = arr_delay + 15 WHERE distance > 2000",
    "Delete the first 2 days": "DELETE FROM flights WHERE day <= 2",
}


def follow(address: str, checkpoint: str) -> ss.Sketch:
    """Apply the events that are new since the last call."""
    return consume(
        {"bootstrap.servers": address, "fetch.wait.max.ms": 20},
        TOPIC,
        format="debezium",
        columns=[TARGET, *FEATURES],
        checkpoint=checkpoint,
        stop_at_end=True,
    )


def database(flights: pa.Table, producer: Producer) -> sqlite3.Connection:
    """An empty table `flights`, which publishes its changes, and `january` to fill it from."""
    positions = itertools.count(1)

    def publish(op: str, key: int, *values: Any) -> None:
        rows = [dict(zip(COLUMNS, row, strict=True)) for row in (values[:size], values[size:])]
        event = {
            "op": op,
            "before": None if op == "c" else rows[0],
            "after": None if op == "d" else rows[1],
            "source": {"connector": "mysql", "file": "binlog.000001", "pos": next(positions)},
        }
        producer.produce(TOPIC, json.dumps(event), str(key))
        if op == "d":
            producer.produce(TOPIC, None, str(key))

    connection, size = sqlite3.connect(":memory:"), len(COLUMNS)
    connection.create_function("publish", -1, publish)
    for name in ("flights", "january"):
        connection.execute(f"CREATE TABLE {name} ({', '.join(COLUMNS)})")
    for verb, op, old, new in [
        ("INSERT", "c", "NEW", "NEW"),
        ("UPDATE", "u", "OLD", "NEW"),
        ("DELETE", "d", "OLD", "OLD"),
    ]:
        values = ", ".join(f"{side}.{name}" for side in (old, new) for name in COLUMNS)
        connection.execute(
            f"CREATE TRIGGER on_{op} AFTER {verb} ON flights "
            f"BEGIN SELECT publish('{op}', {old}.id, {values}); END"
        )
    rows = flights.slice(0, 27_000).select(COLUMNS[1:]).drop_null().to_pylist()
    connection.executemany(
        f"INSERT INTO january VALUES ({', '.join('?' * size)})",
        [(number, *row.values()) for number, row in enumerate(rows)],
    )
    return connection


def main(flights: pa.Table) -> None:
    producer = Producer({"test.mock.num.brokers": 1, "log_level": 3})
    (broker,) = producer.list_topics(timeout=30).brokers.values()
    connection = database(flights, producer)
    print(f"{'':<26}{'rows':>7}{'in table':>10}{'air_time':>11}{'by NumPy':>11}{'worst gap':>11}")
    with tempfile.TemporaryDirectory() as checkpoint:
        for label, statement in CHANGES.items():
            connection.execute(statement)
            producer.flush()
            sketch = follow(f"{broker.host}:{broker.port}", checkpoint)
            fit = ss.finalize.regression(sketch, TARGET, FEATURES)

            query = f"SELECT {TARGET}, 1, {', '.join(FEATURES)} FROM flights"
            table = np.array(connection.execute(query).fetchall(), np.float64)
            exact = np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
            gap = np.abs(np.append(fit.intercept, fit.coef) / exact - 1).max()
            print(
                f"{label:<26}{sketch.n_rows:>7}{len(table):>10}"
                f"{fit.coef[-1]:>11.6f}{exact[-1]:>11.6f}{gap:>11.0e}"
            )
    connection.close()


if __name__ == "__main__":
    main(datasets.flights())
