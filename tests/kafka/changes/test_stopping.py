"""What cannot be honoured stops the consumer, with its cause and the setting to change."""

import base64

import pytest

import streamsketch as ss
from streamsketch.kafka import Consumer, consume
from tests.kafka.changes.database import Table, assert_holds
from tests.kafka.conftest import admin, kafka

ONE = {"partitions": 1}


@pytest.mark.parametrize(
    ("connector", "op", "before", "setting"),
    [
        ("postgresql", "u", None, "REPLICA IDENTITY FULL"),
        ("postgresql", "d", {"id": 1}, "REPLICA IDENTITY FULL"),
        ("postgresql", "d", {"id": 1, "x": None, "y": None, "shop": None}, "REPLICA IDENTITY FULL"),
        ("postgresql", "d", {"id": 1, "x": 0.0, "y": 0.0, "shop": ""}, "REPLICA IDENTITY FULL"),
        ("mysql", "u", {"id": 1, "x": None, "y": None, "shop": None}, "binlog_row_image=FULL"),
        ("mysql", "d", {"id": 1, "x": 1e9, "y": 1e9, "shop": "east"}, "binlog_row_image=FULL"),
    ],
)
def test_it_stops_just_before_an_old_row_that_is_wrong(
    follow, tmp_path, connector, op, before, setting
):
    table = Table(connector)
    table.churn(40)
    table.insert(y=0)
    rows, offset = list(table.rows.values()), len(table.log)
    table.emit(op, before, {"id": 1} | table.values() if op == "u" else None)
    table.churn(9)
    # A restart does not get past it, and nor does on_error.
    for _ in range(2):
        with pytest.raises(ss.DataError, match=f"offset {offset} of partition 0.*{setting}"):
            follow(table, ONE, missing="zero", on_error=print)
        assert_holds(ss.load(tmp_path), rows)


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (b'{"op": "c", "after": {"x": 1', "cannot be read"),
        ({"id": 1, "x": 1.0, "y": 2.0, "__deleted": "false"}, "ExtractNewRecordState"),
        ({"op": "x", "after": {"x": 1.0, "y": 2.0}}, "not a change event"),
        ({"op": "c", "after": {"x": "many", "y": 2.0}}, "'many'"),
        ({"op": "c", "after": None}, "no new row"),
        ({"op": "c", "after": '{"_id": 1}'}, "MongoDB|cannot be read"),
    ],
)
def test_no_message_is_skipped(table, follow, message, cause):
    table.churn(12)
    table.log.append((0, message))
    with pytest.raises(ss.DataError, match=f"offset {len(table.log) - 1} .*({cause})"):
        follow(table, ONE)


def test_a_value_that_postgres_left_out_stops_it_only_if_in_use(table, follow):
    table.churn(12)
    table.update(min(table.rows), x=99.0, shop="__debezium_unavailable_value")
    assert_holds(follow(table, checkpoint=None), table.rows.values())
    with pytest.raises(ss.DataError, match=r"'shop' has __debezium_unavail.*REPLICA IDENTITY FULL"):
        follow(by="shop")


def test_decimals_without_a_schema_are_neither_misread_nor_silently_left_out(table, follow):
    for cents in (1999, 250, 120_000, 5):
        digits = cents.to_bytes(cents.bit_length() // 8 + 1, "big")
        table.insert(price=base64.b64encode(digits).decode(), shop="east")
    with pytest.warns(ss.SketchWarning, match=r"Left out 'price', which.*decimal.handling.mode"):
        follow(table, columns=None, checkpoint=None)
    with pytest.raises(ss.DataError, match=r"decimal\.handling\.mode=double"):
        follow(columns=["x", "price"])


@pytest.mark.parametrize(
    ("earlier", "stage", "cause"),
    [
        (["first", "true", "last"], "true", "second snapshot"),
        (["first", "true"], "first", "second snapshot"),
        (["true", "false"], "true", "second snapshot"),
        ([], "incremental", "incremental snapshot"),
    ],
)
def test_rows_are_not_read_twice(table, follow, earlier, stage, cause):
    for each in [*earlier, stage]:
        table.insert("c" if each == "false" else "r", each)
    with pytest.raises(ss.DataError, match=f"offset {len(earlier)} .*{cause}"):
        follow(table, ONE)


def test_a_truncation_among_several_partitions(table, follow):
    table.churn(20)
    table.truncate()
    with pytest.raises(ss.DataError, match=r"truncated.*4 partitions.*partitions=1"):
        follow(table)


@pytest.mark.filterwarnings("ignore:.*retention has removed")
def test_a_topic_whose_start_is_lost(noida_broker, table):
    topic, client = noida_broker.topic(), admin.AdminClient(noida_broker.base)
    table.snapshot(20)
    table.send(noida_broker, topic, partitions=1)
    for future in client.delete_records([kafka.TopicPartition(topic, 0, 5)]).values():
        future.result(30)
    with pytest.raises(ss.DataError, match=r"5 offsets of partition 0.*retention\.ms"):
        consume(noida_broker.config(), topic, format="debezium", stop_at_end=True)


def test_an_update_whose_insert_is_gone(table, follow):
    table.insert()
    table.update(1)
    with pytest.raises(ss.DataError, match="lacks the row's insert"):
        follow(table, {"log": table.log[1:]})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": "1h", "step": "5m"}, "do not age"),
        ({"half_life": "1h"}, "do not age"),
        ({"exact": False}, "exact"),
        ({"adaptive": True}, "exact"),
        ({"sample_size": 5}, "sample_size"),
    ],
)
def test_options_that_cannot_follow_a_table_are_refused_at_once(mock_broker, options, cause):
    with pytest.raises(ss.SketchError, match=cause):
        Consumer(mock_broker.config(), "sales", format="debezium", **options)


@pytest.mark.filterwarnings("ignore:.*debezium")
@pytest.mark.parametrize("formats", [("json", "debezium"), ("debezium", "json")])
def test_a_checkpoint_keeps_to_its_format(table, follow, formats):
    table.snapshot(8)
    follow(table, format=formats[0], columns=None, exact=True)
    with pytest.raises(ss.SketchError, match=r'was made with(out)? format="debezium"'):
        follow(format=formats[1], columns=None, exact=True)
