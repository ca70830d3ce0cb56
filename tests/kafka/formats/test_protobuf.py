import datetime as dt
import random
from decimal import Decimal

import numpy as np
import pytest
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

import streamsketch as ss
from streamsketch.kafka import consume
from streamsketch.kafka._formats import decoder_for

Proto = descriptor_pb2.FieldDescriptorProto
SCALARS = {"double": -1.5e300, "float": 0.25, "bool": True, "string": "é", "bytes": b"\xff"}
SCALARS |= {
    f"{kind}{bits}": 2**bits - 1 if kind in ("uint", "fixed") else -(2 ** (bits - 1))
    for kind in ("int", "uint", "sint", "fixed", "sfixed")
    for bits in (32, 64)
}
NOON = dt.datetime(2024, 5, 6, 12, tzinfo=dt.UTC)


def message(name, /, *lines, **more):
    """Each line is "[repeated|optional|oneof|unpacked] type name [number]"."""
    proto = descriptor_pb2.DescriptorProto(name=name, **more)
    if any(line.startswith("oneof") for line in lines):
        proto.oneof_decl.add(name="choice")
    for number, line in enumerate(lines, 1):
        words = line.split()
        number = int(words.pop()) if words[-1].isdigit() else number
        *label, kind, name = words
        field = proto.field.add(name=name, number=number, label=Proto.LABEL_OPTIONAL)
        if kind in SCALARS:
            field.type = Proto.Type.Value(f"TYPE_{kind.upper()}")
        else:
            field.type = Proto.TYPE_ENUM if kind.endswith("Colour") else Proto.TYPE_MESSAGE
            field.type_name = f".{kind}"
        if label in (["repeated"], ["unpacked"]):
            field.label = Proto.LABEL_REPEATED
        if label == ["unpacked"]:
            field.options.packed = False
        if label == ["oneof"]:
            field.oneof_index = 0
        if label == ["optional"]:
            field.proto3_optional, field.oneof_index = True, len(proto.oneof_decl)
            proto.oneof_decl.add(name=f"_{name}")
    return proto


def file(name, *messages, **more):
    more = {"syntax": "proto3", "package": name} | more
    proto = descriptor_pb2.FileDescriptorProto(name=f"{name}.proto", message_type=messages, **more)
    descriptor_pool.Default().AddSerializedFile(proto.SerializeToString())
    return proto


def kind_of(name):
    return message_factory.GetMessageClass(descriptor_pool.Default().FindMessageTypeByName(name))


COLOUR = {"name": "Colour", "value": [{"name": "RED", "number": 0}, {"name": "BLUE", "number": 2}]}
GEO = file("geo", message("Point", "double x", "sint32 y"), enum_type=[COLOUR])
SHOP = file(
    "shop",
    message("Sale", "double x", "int32 n", nested_type=[message("Line", "int32 n")]),
    message(
        "All",
        *(f"{kind} one_{kind}" for kind in SCALARS),
        *(f"repeated {kind} many_{kind}" for kind in SCALARS),
        *("unpacked double loose", "unpacked sint64 steps", "optional int32 maybe"),
        *("optional string note", "geo.Colour colour", "repeated geo.Colour colours"),
        *("geo.Point point", "repeated geo.Point path", "repeated shop.All.TagsEntry tags"),
        *("oneof int32 count", "oneof string word", "oneof geo.Point spot", "float far 100000"),
        nested_type=[
            message("TagsEntry", "string key", "double value", options={"map_entry": True})
        ],
    ),
    dependency=["geo.proto"],
)
file(
    "later",
    message("Sale", "double x", "repeated string tags 3", "geo.Point at 4"),
    dependency=["geo.proto"],
)
All, Sale, Line, Later = map(kind_of, ("shop.All", "shop.Sale", "shop.Sale.Line", "later.Sale"))


def random_message(pick):
    def value(kind):
        if isinstance(SCALARS[kind], int) and kind != "bool":
            return SCALARS[kind] // pick.choice([1, 3, 2**30]) * pick.choice([0, 1, 1])
        return SCALARS[kind]

    point = pick.choice([{}, {"x": pick.random()}, {"y": pick.randint(-9, 9)}])
    fields = {f"one_{kind}": value(kind) for kind in SCALARS}
    fields |= {f"many_{k}": [value(k) for _ in range(pick.randrange(3))] for k in SCALARS}
    fields |= {"loose": [1, 2], "steps": [-1, 5], "maybe": 0, "note": "", "far": 2, "point": point}
    fields |= {"colour": pick.choice([2, 7]), "colours": [0, 2], "path": [point, {"x": 1}]}
    fields |= {"tags": {pick.choice("ab"): pick.randrange(3)}}
    fields |= pick.choice([{"count": 0}, {"word": "w"}, {"spot": point}])
    return All(**{name: v for name, v in fields.items() if pick.random() < 0.6}).SerializeToString()


def as_row(parsed):
    """What Google's parser read, without the fields that it says are absent."""

    def plain(field, value):
        if field.enum_type:
            return {0: "RED", 2: "BLUE"}.get(value, str(value))
        return as_row(value) if field.message_type else value

    row = {}
    for field in parsed.DESCRIPTOR.fields:
        value = getattr(parsed, field.name)
        if field.name == "tags":
            row["tags"] = sorted(value.items())
        elif hasattr(value, "append"):
            row[field.name] = [plain(field, item) for item in value]
        elif not field.has_presence or parsed.HasField(field.name):
            row[field.name] = plain(field, value)
    return row


def test_rows_equal_those_of_googles_parser(read):
    pick = random.Random(0)
    # Joined messages are one message, whose fields occur several times.
    messages = [b"".join(random_message(pick) for _ in range(n % 4)) for n in range(200)]
    expected = [as_row(All.FromString(each)) for each in messages]
    decode = decoder_for("protobuf", schema=All)
    assert [row | {"tags": sorted(row["tags"])} for row in read(decode, messages)] == expected
    counts = [row.get("count") for row in read(decode, messages, {"count"})]
    assert counts == [row.get("count") for row in expected]


def test_damage_is_never_read_differently_from_google(read):
    pick, messages = random.Random(1), []
    for _ in range(300):
        damaged = bytearray(Later(x=1.5, at={"x": 2, "y": -300}).SerializeToString())
        damaged[pick.randrange(1, len(damaged))] = pick.randrange(256)
        messages.append(bytes(damaged[: pick.choice([None, pick.randrange(len(damaged))])]))
    found = read(decoder_for("protobuf", schema=Later), messages, {"x", "at"})
    assert 50 < sum(isinstance(row, str) for row in found) < 250
    for each, row in zip(messages, found, strict=True):
        try:
            expected = as_row_without_tags(Later.FromString(each))
        except DecodeError:
            assert isinstance(row, str) or b"\x1a" in each
        else:
            assert repr(row) == repr(expected) or "another schema" in row


def as_row_without_tags(later):
    return {"x": later.x} | ({"at": as_row(later.at)} if later.HasField("at") else {})


def test_unused_fields_may_hold_anything(read):
    spoilt = Later(x=1, tags=["spoilt"]).SerializeToString().replace(b"spoilt", b"\xff" * 6)
    group, wrong_type = b"\x4b\x08\x01\x4b\x4c\x4c", b"\x20\x01"
    decode = decoder_for("protobuf", schema=Later)
    assert read(decode, [spoilt + group + wrong_type], {"x"}) == [{"x": 1}]
    assert [row["x"] for row in read(decode, [spoilt, b""])] == [1, 0]
    assert "'at' is not written as message" in read(decode, [wrong_type])[0]


def test_proto2_has_nulls_and_declared_defaults_and_a_type_may_contain_itself(read):
    node = message("Node", "int32 plain", "int32 given", "string word", "old.Node next")
    node.field[1].default_value, node.field[2].default_value = "7", "hi"
    file("old", node, syntax="proto2")
    decode = decoder_for("protobuf", schema=kind_of("old.Node"))
    value = kind_of("old.Node")(next={"plain": 3}).SerializeToString()
    assert read(decode, [value]) == [{"given": 7, "word": "hi"}]
    assert read(decode, [value], {"next.plain"}) == [{"next": {"plain": 3}}]


def test_times_decimals_and_wrappers(registry, serialize, read):
    from confluent_kafka.schema_registry.common.protobuf import decimal_to_protobuf

    types = {
        "at": ("google.protobuf.Timestamp", {"seconds": 1714996800, "nanos": 5000}),
        "took": ("google.protobuf.Duration", {"seconds": -1, "nanos": -500_000_000}),
        "zero": ("google.protobuf.DoubleValue", {}),
        "day": ("google.type.Date", {"year": 2024, "month": 2, "day": 29}),
        "clock": ("google.type.TimeOfDay", {"hours": 1, "seconds": 2}),
        "text": ("google.type.Decimal", {"value": "-2.5e1"}),
        "price": ("confluent.type.Decimal", decimal_to_protobuf(Decimal("-12.34"), 2)),
    }
    pytest.importorskip("google.type.decimal_pb2")
    imports = [kind_of(kind).DESCRIPTOR.file.name for kind, _ in types.values()]
    lines = [f"{kind} {name}" for name, (kind, _) in types.items()]
    file("known", message("Row", *lines), dependency=imports)
    row = kind_of("known.Row")
    odd = row(at={"seconds": 2**63 - 1}, day={"year": 2024, "month": 2}, text={"value": "x"})
    values = [row(**{name: value for name, (_, value) in types.items()}), row(), odd]
    messages = [serialize(ProtobufSerializer, row, value) for value in values]
    expected = {
        "at": NOON + dt.timedelta(microseconds=5),
        "took": dt.timedelta(seconds=-1.5),
        "day": dt.date(2024, 2, 29),
        "clock": dt.timedelta(seconds=3602),
    } | {"zero": 0, "text": -25, "price": -12.34}
    for source in ({"schema": row}, {"schema_registry": registry.url}):
        assert read(decoder_for("protobuf", **source), messages) == [expected, {}, {}]


def test_frames_name_types_versions_and_references(registry, serialize, read):
    values = [Sale(x=1), Line(n=2), Later(x=3, at={"y": 4}), All(one_int32=5), Sale()]
    messages = [serialize(ProtobufSerializer, type(value), value) for value in values]
    decode = decoder_for("protobuf", schema_registry=registry.url)
    found = read(
        decode, [*messages, Sale(x=1).SerializeToString()], {"x", "n", "at.y", "one_int32"}
    )
    rows = [{"x": 1, "n": 0}, {"n": 2}, {"x": 3, "at": {"y": 4}}, {"one_int32": 5}]
    assert found[:5] == [*rows, {"x": 0, "n": 0}] and "no schema id" in found[5]
    found = read(decoder_for("protobuf", schema=Sale), messages[:2])
    assert found[0] == rows[0] and "is shop.Sale.Line, not shop.Sale" in found[1]
    found = read(decoder_for("avro", schema_registry=registry.url), messages[:1])
    assert 'format="protobuf"' in found[0]


def test_a_descriptor_set(tmp_path, serialize, read):
    for name, files in {"geo": [GEO], "shop": [GEO, SHOP], "part": [SHOP]}.items():
        content = descriptor_pb2.FileDescriptorSet(file=files).SerializeToString()
        (tmp_path / name).write_bytes(content)
    value = Sale(x=1).SerializeToString()
    assert read(decoder_for("protobuf", schema=tmp_path / "geo"), [value]) == [{"x": 1, "y": 0}]
    for name in ("Sale", "shop.Sale"):
        decode = decoder_for("protobuf", schema=f"{tmp_path}/shop#{name}")
        assert read(decode, [value]) == [{"x": 1, "n": 0}]
    decode = decoder_for("protobuf", schema=tmp_path / "shop")
    assert read(decode, [serialize(ProtobufSerializer, Line, Line(n=2))]) == [{"n": 2}]
    with pytest.raises(ss.SketchError, match="Name the one in the topic"):
        decode([value])
    with pytest.raises(ss.SketchError, match=r"geo\.proto, which is missing"):
        decoder_for("protobuf", schema=tmp_path / "part")


def test_a_topic_is_sketched(mock_broker, registry, serialize):
    topic, rows = mock_broker.topic(), np.random.default_rng(0).integers(0, 3, (8, 4))
    for n, y, *vector in rows.tolist():
        fields = {"one_int32": n, "point": {"y": y}, "many_float": vector, "tags": {"a": n + 1}}
        value, headers = serialize(ProtobufSerializer, All, All(**fields))
        mock_broker.send(topic, [value], headers=headers)
    sketch = consume(
        mock_broker.config(),
        topic,
        format="protobuf",
        schema_registry=registry.url,
        columns=["one_int32", "point.y", "many_float", "tags"],
        categories={"tags": ["a"]},
        stop_at_end=True,
    )
    expected = np.column_stack([rows, rows[:, 0] + 1])
    np.testing.assert_allclose(ss.finalize.stats(sketch)["mean"], expected.mean(axis=0))
