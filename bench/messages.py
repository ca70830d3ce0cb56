"""The same rows as Kafka messages of each format, with the usual library's way to read them."""

import io
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

WIDTH, ROWS_A_MESSAGE = 16, 1_000
NAMES = [f"x{column}" for column in range(WIDTH)]
_CITIES = ("Lisbon", "São Paulo", "Osaka", "Nairobi", "Reykjavík")


@dataclass(frozen=True)
class Stream:
    name: str
    messages: Iterable[bytes]
    # For the consumer.
    options: dict[str, Any]
    # The rows that its sketch should end with.
    rows: np.ndarray
    peers: dict[str, Callable[[bytes], Any]] = field(default_factory=dict)


def _records(A: np.ndarray) -> Iterable[dict[str, Any]]:
    return (dict(zip(NAMES, row.tolist(), strict=True)) for row in A)


def _labels(index: int) -> dict[str, str]:
    return {"user": f"user-{index * 7919 % 100_003}", "city": _CITIES[index % len(_CITIES)]}


def _compact(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False).encode()


def flat_json(A: np.ndarray) -> Stream:
    A = A.round(4)
    return Stream("json", (json.dumps(row).encode() for row in _records(A)), {"format": "json"}, A)


def nested_json(A: np.ndarray) -> Stream:
    """Half of the numbers are in an object, beside strings, and fields that come and go."""

    def event(index: int, row: dict[str, Any]) -> bytes:
        inner = {name: row.pop(name) for name in NAMES[WIDTH // 2 :]}
        optional: dict[str, Any] = {"note": 'said "hello"'} if index % 3 == 0 else {}
        optional |= {"tags": ["new", f"t{index % 11}"]} if index % 4 == 0 else {}
        device = {"os": "linux", "model": f"m{index % 13}" if index % 5 else None}
        return _compact(_labels(index) | optional | row | {"device": device, "readings": inner})

    A = A.round(4)
    messages = (event(index, row) for index, row in enumerate(_records(A)))
    return Stream("nested json", messages, {"format": "json"}, A)


def as_ipc(batch: pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return sink.getvalue().to_pybytes()


def arrow(A: np.ndarray) -> Stream:
    blocks = np.array_split(A, len(A) // ROWS_A_MESSAGE)
    messages = (as_ipc(pa.record_batch(list(block.T), NAMES)) for block in blocks)
    return Stream("arrow", messages, {"format": "arrow"}, A)


def avro(A: np.ndarray) -> Stream:
    import fastavro

    types = dict.fromkeys(_labels(0), "string") | dict.fromkeys(NAMES, "double")
    fields = [{"name": name, "type": kind} for name, kind in types.items()]
    schema = {"type": "record", "name": "Event", "fields": fields}
    parsed = fastavro.parse_schema(schema)

    def write(record: dict[str, Any]) -> bytes:
        fastavro.schemaless_writer(sink := io.BytesIO(), parsed, record)
        return sink.getvalue()

    messages = (write(_labels(index) | row) for index, row in enumerate(_records(A)))
    peers = {"fastavro": lambda message: fastavro.schemaless_reader(io.BytesIO(message), parsed)}
    return Stream("avro", messages, {"format": "avro", "schema": schema}, A, peers)


def protobuf(A: np.ndarray) -> Stream:
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    file = descriptor_pb2.FileDescriptorProto(name="event.proto", syntax="proto3")
    fields = file.message_type.add(name="Event").field
    types = dict.fromkeys(_labels(0), "TYPE_STRING") | dict.fromkeys(NAMES, "TYPE_DOUBLE")
    for number, (name, kind) in enumerate(types.items(), 1):
        fields.add(name=name, number=number, type=kind, label="LABEL_OPTIONAL")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    event = message_factory.GetMessageClass(pool.FindMessageTypeByName("Event"))
    messages = (event(**_labels(i), **row).SerializeToString() for i, row in enumerate(_records(A)))
    options = {"format": "protobuf", "schema": event}
    return Stream("protobuf", messages, options, A, {"protobuf": event.FromString})


def _struct(types: dict[str, str], **more: Any) -> dict[str, Any]:
    fields = [{"type": kind, "optional": False, "field": name} for name, kind in types.items()]
    return {"type": "struct", "fields": fields, "optional": True} | more


def changes(A: np.ndarray, partitions: int) -> Stream:
    """Postgres events with their schema. Of every ten rows, two are updated and one is deleted."""
    A = A.round(4)
    source = {"version": "3.0.0.Final", "connector": "postgresql", "name": "shop"}
    source |= {"snapshot": "false", "db": "shop", "schema": "public", "table": "events"}
    columns = {"id": "int64"} | dict.fromkeys(_labels(0), "string") | dict.fromkeys(NAMES, "double")
    origin = dict.fromkeys(source, "string") | dict.fromkeys(("ts_ms", "txId", "lsn"), "int64")
    schema = _struct({"op": "string", "ts_ms": "int64"}, name="shop.public.events.Envelope")
    parts = {"before": columns, "after": columns, "source": origin}
    schema["fields"][:0] = [_struct(types, field=name) for name, types in parts.items()]
    head = b'{"schema":%b,"payload":' % _compact(schema)

    def events() -> Iterable[tuple[str, Any, Any]]:
        rows = [{"id": index} | _labels(index) | row for index, row in enumerate(_records(A))]
        # Messages take the partitions in turn, so a whole turn keeps each row's events in one.
        for turn, start in enumerate(range(0, len(rows), partitions)):
            own = rows[start : start + partitions]
            first = [row | {"x0": 0.0} for row in own] if turn % 10 in (3, 7) else own
            yield from (("c", None, row) for row in first)
            if first is not own:
                yield from (("u", old, new) for old, new in zip(first, own, strict=True))
            if turn % 10 == 9:
                yield from (("d", row, None) for row in own)

    def write(index: int, op: str, before: Any, after: Any) -> bytes:
        time = {"ts_ms": 1_700_000_000_000 + index}
        position = source | time | {"txId": 700 + index, "lsn": 24_000_000 + 200 * index}
        payload = {"before": before, "after": after, "source": position, "op": op} | time
        return b"%b%b}" % (head, _compact(payload))

    A = A[: len(A) - len(A) % partitions]
    messages = (write(index, *event) for index, event in enumerate(events()))
    left = A[np.arange(len(A)) // partitions % 10 != 9]
    options = {"format": "debezium", "exclude": ["id"]}
    return Stream("debezium", messages, options, left, {"json.loads": json.loads})
