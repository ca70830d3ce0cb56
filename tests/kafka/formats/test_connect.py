import datetime as dt
import json
import math
import warnings
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry.json_schema import JSONSerializer

import streamsketch as ss
from streamsketch.kafka import consume
from streamsketch.kafka._formats import decoder_for

NOON = dt.datetime(2024, 5, 6, 12, tzinfo=dt.UTC)
SECONDS, LOCAL = 1714996800, NOON.replace(tzinfo=None)
CONNECT, TIME = "org.apache.kafka.connect.data.", "io.debezium.time."


def struct(**fields):
    fields = [kind | {"optional": True, "field": name} for name, kind in fields.items()]
    return {"type": "struct", "fields": fields, "optional": False}


def kind(name, logical=None, **more):
    return {"type": name} | ({"name": logical, "version": 1} if logical else {}) | more


def envelope(schema, payload):
    return json.dumps({"schema": schema, "payload": payload}, separators=(",", ":")).encode()


DECIMAL = kind("bytes", CONNECT + "Decimal", parameters={"scale": "2"})
SCALED = struct(scale=kind("int32"), value=kind("bytes"))
SCALED["name"] = "io.debezium.data.VariableScaleDecimal"
TYPES = [
    (kind("int64"), 2**62 + 1, 2**62 + 1),
    (kind("double"), 1, 1.0),
    (kind("float"), "-Infinity", -math.inf),
    (kind("boolean"), True, True),
    (kind("string"), "2024-05-06", "2024-05-06"),
    (DECIMAL, "/zg=", Decimal("-2.00")),
    (DECIMAL, "1234", Decimal("-26588.24")),
    (DECIMAL, 12.34, 12.34),
    (DECIMAL | {"parameters": {"scale": "-2"}}, "BQ==", 500.0),
    (SCALED, {"scale": 3, "value": "MDk="}, 12.345),
    (kind("int32", CONNECT + "Date"), 19849, NOON.date()),
    (kind("int32", CONNECT + "Time"), 1500, dt.time(0, 0, 1, 500_000)),
    (kind("int64", CONNECT + "Timestamp"), SECONDS * 10**3, NOON),
    (kind("int32", TIME + "Date"), 19849, NOON.date()),
    (kind("int64", TIME + "Timestamp"), SECONDS * 10**3, LOCAL),
    (kind("int64", TIME + "MicroTimestamp"), SECONDS * 10**6, LOCAL),
    (kind("int64", TIME + "NanoTimestamp"), SECONDS * 10**9, LOCAL),
    (kind("int64", TIME + "MicroTime"), -(10**6), dt.timedelta(seconds=-1)),
    (kind("string", TIME + "ZonedTimestamp"), "2024-05-06T14:00:00.000000001+02:00", NOON),
    (kind("string", TIME + "ZonedTimestamp"), "infinity", None),
    (kind("array", items=DECIMAL), ["AQ==", None], [Decimal("0.01"), None]),
    (kind("map", keys=kind("string"), values=DECIMAL), {"a": "AQ=="}, {"a": Decimal("0.01")}),
    (struct(at=kind("int32", TIME + "Date")), {"at": 19849}, {"at": NOON.date()}),
]


@pytest.mark.parametrize(("declared", "written", "meant"), TYPES)
def test_a_payload_has_the_types_of_its_schema(read, declared, written, meant):
    schema, decode = struct(x=kind("int32"), v=declared), decoder_for("connect")
    full, empty = (envelope(schema, {"x": 1, "v": v}) for v in (written, None))
    row = {"x": 1} | ({} if meant is None else {"v": meant})
    assert read(decode, [empty]) == [{"x": 1}]
    assert read(decode, [full, empty, full] * 30) == [row, {"x": 1}, row] * 30


def test_odd_messages_do_not_affect_their_neighbours(read):
    old, new = struct(x=kind("double")), struct(x=kind("double"), y=DECIMAL)
    backwards = json.dumps({"payload": {"x": 3}, "schema": old}, indent=1).encode()
    good = [envelope(old, {"x": 1}), envelope(new, {"x": 2, "y": "ZA=="}), backwards]
    good += [envelope(None, None), envelope(old, None), envelope(None, {"x": 4})]
    bad = {
        b'{"x":1}': 'format="json"',
        good[0][:-1]: '"payload"',
        envelope(old, {"x": "a"}): "'x' does not fit",
        envelope(new, {"x": 1, "y": "!"}): "Base64",
        envelope(kind("int32"), 1): "not a struct",
        envelope({"type": "row"}, {"x": 1}): "not one of Kafka Connect",
    }
    found = read(decoder_for("connect"), [*good, *bad, *good])
    assert found[:6] == found[-6:] == [{"x": 1}, {"x": 2, "y": 1}, {"x": 3}, [], [], {"x": 4}]
    assert all(part in reason for part, reason in zip(bad.values(), found[6:-6], strict=True))


def test_unused_fields_may_hold_anything(read):
    pairs = kind("map", keys=kind("int32"), values=kind("string"))
    schema, decode = struct(x=kind("double"), m=pairs, d=DECIMAL), decoder_for("connect")
    assert read(decode, [envelope(schema, {"x": 1, "m": [[1, "a"]]})]) == [{"x": 1}]
    assert read(decode, [envelope(schema, {"x": 1, "d": "!"})], {"x"}) == [{"x": 1}]


def test_a_window_takes_the_unit_from_the_schema(mock_broker):
    topic, schema = mock_broker.topic(), struct(x=DECIMAL, at=kind("int64", CONNECT + "Timestamp"))
    rows = [{"x": "AJY=", "at": (SECONDS + n) * 1000} for n in range(100)]
    mock_broker.send(topic, [envelope(schema, row) for row in rows])
    options = {"window": "1h", "step": "5m", "time": "at", "stop_at_end": True}
    sketch = consume(mock_broker.config(), topic, format="connect", **options)
    stats = ss.finalize.stats(sketch)
    assert (sketch.n_rows, list(sketch.columns), stats["mean"].to_pylist()) == (100, ["x"], [1.5])


def test_framed_json_needs_no_registry(registry, serialize, read):
    schema = json.dumps({"title": "Row", "type": "object"})
    framed = serialize(JSONSerializer, schema, {"x": 1})
    for options in ({}, {"schema_registry": registry.url}):
        decode = decoder_for("json", **options)
        assert read(decode, [framed] * 2) == [{"x": 1}] * 2
        found = read(decode, [b'{"x":2}', framed, '{"x":1}'.encode("utf-16-be")])
        assert found[:2] == [{"x": 2}, {"x": 1}] and "UTF-16" in found[2]


def test_a_registry_gives_json_the_types_that_connect_declared(registry, serialize, read):
    at = {"type": "integer", "title": CONNECT + "Timestamp", "connect.type": "int64"}
    price = {"type": "string", "title": CONNECT + "Decimal", "connect.parameters": {"scale": "2"}}
    fields = {"at": {"oneOf": [{"type": "null"}, at], "connect.index": 0}, "price": price}
    schema = json.dumps({"title": "Row", "type": "object", "properties": fields})
    message = serialize(JSONSerializer, schema, {"at": SECONDS * 1000, "price": "AJY="})
    decode = decoder_for("json", schema_registry=registry.url)
    assert read(decode, [message]) == [{"at": NOON, "price": 1.5}]


EVENT = {"before": None, "after": {"x": 1}, "source": {"lsn": 5}, "op": "c"}


@pytest.mark.parametrize(
    ("value", "named"),
    [
        ({"schema": struct(x=kind("int32")), "payload": {"x": 1}}, ["connect"]),
        (EVENT, ["debezium"]),
        ({"schema": struct(), "payload": EVENT}, ["debezium"]),
        ({"op": "c", "x": 1}, []),
        ({"schema": "v1", "payload": {"x": 1}}, []),
    ],
)
@pytest.mark.parametrize("wanted", [None, {"x"}])
def test_plain_json_names_the_right_format_once(value, named, wanted):
    decode = decoder_for("json")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            decode([json.dumps(value).encode()] * 3, wanted)
    assert [str(each.message).split('format="')[1].split('"')[0] for each in caught] == named
