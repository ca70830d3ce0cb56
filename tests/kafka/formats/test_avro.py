import datetime as dt
import io
import json
import random
import uuid
from decimal import Decimal

import fastavro
import fastavro.utils
import pyarrow as pa
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.schema_registry.avro import AvroSerializer

import streamsketch as ss
from streamsketch.kafka._formats import decoder_for
from streamsketch.kafka._formats.avro import AvroDecoder
from streamsketch.kafka._formats.avro_columns import ColumnReader
from streamsketch.kafka._formats.avro_schemas import prepared

NOON = dt.datetime(2024, 5, 6, 12, tzinfo=dt.UTC)


def record(name, /, **fields):
    fields = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": fields}


def logical(kind, name, /, **more):
    return {"type": kind, "logicalType": name, **more}


def bare(schema, value):
    fastavro.schemaless_writer(sink := io.BytesIO(), schema, value)
    return sink.getvalue()


def container(schema, rows):
    fastavro.writer(sink := io.BytesIO(), schema, rows, codec="deflate")
    return sink.getvalue()


ROW = record("Row", x=["null", "double"])


def test_bare_records_and_containers(tmp_path, read):
    one, both = bare(ROW, {"x": 1}), [{"x": 2}, {"x": 3}]
    messages = [one, container(ROW, both), one[:-1], b"\0\0\0\0\1" + one]
    (tmp_path / "row.avsc").write_text(json.dumps(ROW))
    for schema in (ROW, json.dumps(ROW), tmp_path / "row.avsc", fastavro.parse_schema(ROW)):
        found = read(decoder_for("avro", schema=schema), messages)
        assert found[:2] == [{"x": 1}, both] and "EOF" in found[2] and "another schema" in found[3]
    found = read(decoder_for("avro"), messages)
    assert found[1] == both and all("Give a schema" in found[at] for at in (0, 2, 3))


TYPES = {
    "price": (logical("bytes", "decimal", precision=9, scale=2), Decimal("-1234.56")),
    "fixed": (logical("fixed", "decimal", name="F", size=8, precision=9, scale=1), Decimal("7.5")),
    "at": (["null", logical("long", "timestamp-millis")], NOON),
    "micros": (logical("long", "timestamp-micros"), NOON),
    "local": (logical("long", "local-timestamp-millis"), NOON.replace(tzinfo=None)),
    "day": (logical("int", "date"), NOON.date()),
    "clock": (logical("int", "time-millis"), dt.time(1, 2, 3)),
    "id": (logical("string", "uuid"), uuid.UUID(int=5)),
    "days": ({"type": "array", "items": logical("int", "date")}, [NOON.date()]),
    "when": ({"type": "map", "values": logical("int", "date")}, {"a": NOON.date()}),
    "either": (["string", logical("long", "timestamp-millis")], NOON),
    "colour": ({"type": "enum", "name": "C", "symbols": ["RED", "BLUE"]}, "BLUE"),
    "number": (["null", "long", "double"], 2.5),
    "inner": (["null", record("In", big="long", yes="boolean")], {"big": 2**62 + 1, "yes": True}),
    "chain": (record("Link", n="int", rest=["null", "Link"]), {"n": 1, "rest": {"n": 2}}),
}


def test_every_type_arrives_as_it_was_sent(registry, serialize, read):
    schema = record("All", **{name: kind for name, (kind, _) in TYPES.items()})
    row = {name: value for name, (_, value) in TYPES.items()}
    message = serialize(AvroSerializer, json.dumps(schema), row)
    decode = decoder_for("avro", schema_registry=registry.client)
    assert read(decode, [message] * 2) == [row] * 2
    assert read(decode, [message], {"inner.big"}) == [{"inner": {"big": 2**62 + 1}}]


def test_debezium_names_its_types_in_connect_name(read):
    scaled = record("V", scale="int", value="bytes")
    schema = record(
        "Row",
        at={"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"},
        zoned={"type": "string", "connect.name": "io.debezium.time.ZonedTimestamp"},
        n=["null", scaled | {"connect.name": "io.debezium.data.VariableScaleDecimal"}],
    )
    row = {"at": 1714996800 * 10**6, "zoned": "2024-05-06T14:00:00+02:00"}
    messages = [bare(schema, row | {"n": n}) for n in ({"scale": 3, "value": b"\xff\x38"}, None)]
    times = {"at": NOON.replace(tzinfo=None), "zoned": NOON}
    assert read(AvroDecoder(schema, None), messages) == [times | {"n": -0.2}, times]


def test_times_that_a_released_checkpoint_holds_as_numbers_stay_so_unless_they_are_the_time(read):
    micros = {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}
    inner = record("In", at=["null", micros], nanos=logical("long", "timestamp-nanos"))
    schema = record("Row", own=inner, at=micros)
    row = {"own": {"at": 1714996800 * 10**6, "nanos": 7}, "at": 5}
    assert read(decoder_for("avro", schema=schema), [bare(schema, row)]) == [row]
    timed = read(decoder_for("avro", schema=schema, time="own.at"), [bare(schema, row)])
    assert timed == [{"own": {"at": NOON.replace(tzinfo=None), "nanos": 7}, "at": 5}]


def test_a_field_with_two_units_in_a_union_is_left_out_with_a_warning(read):
    old = record("Old", x="double", at=logical("long", "timestamp-millis"))
    new = record("New", x="double", at=logical("long", "timestamp-micros"))
    with pytest.warns(ss.SketchWarning, match="'at' is left out"):
        decode = decoder_for("avro", schema=[old, new])
    assert read(decode, [bare([old, new], ("New", {"x": 1, "at": 5}))]) == [{"x": 1}]


def test_messages_that_only_make_records_together_are_all_bad(read):
    schema = record("Row", x="double", y="double")
    one = bare(schema, {"x": 1, "y": 2})
    found = read(decoder_for("avro", schema=schema), [one[:8], one[8:] + one, one])
    assert "EOF" in found[0] and "another schema" in found[1] and found[2] == {"x": 1, "y": 2}


@pytest.mark.parametrize("wanted", [None, {"x"}])
def test_unused_fields_may_hold_anything(wanted):
    mixed = {"type": "array", "items": ["string", "long"]}
    schema = record("R", x="double", end=logical("long", "timestamp-millis"), s="string", m=mixed)
    rows = [{"x": x, "end": 2**63 - 1, "s": "spoilt", "m": ["a", 1]} for x in (1, 2)]
    messages = [bare(schema, row).replace(b"spoilt", b"\xff" * 6) for row in rows]
    decoded = decoder_for("avro", schema=schema)([*messages, container(schema, rows)], wanted)
    assert [x for batch, _ in decoded.batches for x in batch["x"].to_pylist()] == [1, 2, 1, 2]


def test_references_in_records_unions_and_arrays(registry, serialize, read):
    point, size = record("geo.Point", x="double"), record("geo.Size", at="geo.Point", w="int")
    to_point = SchemaReference("geo.Point", "point", 1)
    registry.client.register_schema("point", Schema(json.dumps(point), "AVRO"))
    registry.client.register_schema("size", Schema(json.dumps(size), "AVRO", [to_point]))
    references = [to_point, SchemaReference("geo.Size", "size", 1)]
    union, sized = ["geo.Point", "geo.Size"], {"at": {"x": 3}, "w": 4}
    cases = [
        (record("Outer", p="geo.Point"), {"p": {"x": 1}}),
        (union, {"x": 2}),
        (union, sized),
        ({"type": "array", "items": "geo.Point"}, [{"x": 5}, {"x": 6}]),
        ({"type": "array", "items": union}, [sized, {"x": 7}]),
    ]
    messages = [
        serialize(AvroSerializer, Schema(json.dumps(schema), "AVRO", references), value)
        for schema, value in cases
    ]
    decode = decoder_for("avro", schema_registry=registry.url)
    assert read(decode, messages) == [value for _, value in cases]


@pytest.mark.parametrize("kind", ["int", "double"])
def test_versions_that_alternate_keep_their_order(registry, serialize, read, kind):
    # A value that starts with a zero byte must not pass for a frame.
    old = serialize(AvroSerializer, json.dumps(record("R", n="int", x="double")), {"n": 0, "x": 1})
    new = serialize(AvroSerializer, json.dumps(record("R", y="long", n=kind)), {"y": 2, "n": 3})
    decode = decoder_for("avro", schema_registry=registry.url)
    found = read(decode, [old, new, b"\0\0\0\1\0\0", old, new, b""])
    assert found[:2] == found[3:5] == [{"n": 0, "x": 1}, {"y": 2, "n": 3}]
    assert "no schema with id 256" in found[2] and "no schema id" in found[5]


@pytest.mark.parametrize("outage", [[503] * 4, [401], [404]])
def test_a_registry_outage_is_not_blamed_on_the_messages(registry, serialize, read, outage):
    message = serialize(AvroSerializer, json.dumps(ROW), {"x": 1})
    decode = decoder_for("avro", schema_registry={"url": registry.url, "max.retries": 0})
    registry.outage = list(outage)
    with pytest.raises(ConnectionError, match=f"HTTP {outage[0]}"):
        read(decode, [message])
    assert read(decode, [message]) == [{"x": 1}]


@pytest.mark.parametrize(
    ("format", "options", "message"),
    [
        ("jsno", {}, "Did you mean 'json'"),
        ("json", {"schema": ROW}, "avro"),
        ("connect", {"schema_registry": "http://127.0.0.1"}, "avro"),
        ("avro", {"schema": "{oops"}, "not a valid Avro schema"),
        ("avro", {"schema_registry": "me:hunter2@127.0.0.1"}, "starts with http"),
        ("protobuf", {}, "needs either a schema"),
        ("protobuf", {"schema": ROW}, "message class"),
        ("protobuf", {"schema": __file__}, "protoc --include_imports"),
    ],
)
def test_bad_settings_are_refused_at_once(format, options, message):
    with pytest.raises(ss.SketchError, match=message) as caught:
        decoder_for(format, **options)
    assert "hunter2" not in str(caught.value)


FLAT = record(
    "Flat",
    **{kind: kind for kind in ("int", "long", "float", "double", "boolean", "string", "bytes")},
    gap=["null", "double"],
    last=["string", "null"],
    colour=["null", {"type": "enum", "name": "Colour", "symbols": ["RED", "BLUE"]}],
    pair={"type": "fixed", "name": "Pair", "size": 2},
    inner=["null", record("Inner", n=["null", "long"], again="Pair")],
    twice="Inner",
)


def read_as_columns(messages):
    parsed, _, shape = prepared(fastavro, FLAT, [])
    return ColumnReader.of(parsed).read(messages, shape).to_pylist()


def read_by_fastavro(message):
    row = fastavro.schemaless_reader(stream := io.BytesIO(message), FLAT)
    assert stream.tell() == len(message)
    return row


def flat_messages(count):
    random.seed(0)
    rows = list(fastavro.utils.generate_many(FLAT, count))
    rows[0] |= {"long": -(2**63), "int": 2**31 - 1, "string": "", "last": "ü"}
    return [bare(FLAT, row) for row in rows]


def test_records_that_are_read_as_columns_equal_fastavros():
    messages = flat_messages(200)
    assert read_as_columns(messages) == list(map(read_by_fastavro, messages))


def test_damage_is_never_read_differently_from_fastavro(rng):
    n_refused = 0
    for message in flat_messages(600):
        damaged = bytearray(message[: len(message) - (rng.random() < 0.2)])
        damaged[rng.integers(len(damaged))] = rng.integers(256)
        try:
            found = read_as_columns([bytes(damaged)])
        except (ss.DataError, pa.ArrowException):
            n_refused += 1
        else:
            assert repr(found) == repr([read_by_fastavro(bytes(damaged))])
    assert 100 < n_refused < 500
