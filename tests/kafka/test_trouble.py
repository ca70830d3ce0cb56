import warnings

import pytest
from confluent_kafka import Producer

import streamsketch as ss
from streamsketch.kafka import Consumer, consume
from streamsketch.kafka._settings import Settings
from tests.kafka.gate import Gate

SECRET = "open" + "-sesame"
LOGIN = {"security.protocol": "sasl_plaintext", "sasl.mechanism": "PLAIN"}
LOGIN |= {"sasl.username": "me", "sasl.password": SECRET}
BRIEF = {"socket.timeout.ms": 3000}


def rows(count):
    return [{"x": i} for i in range(count)]


@pytest.fixture
def events(mock_broker):
    mock_broker.send(topic := mock_broker.topic(), rows(8))
    return topic


@pytest.fixture
def gate(mock_broker):
    gate = Gate(mock_broker)
    gate.password = SECRET
    yield gate
    gate.close()


@pytest.fixture
def heard():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ss.SketchWarning)
        yield caught


@pytest.fixture
def blocked(noida_broker):
    """A topic with 2 messages, 1 in an open transaction and 10 more, and that one's producer."""
    noida_broker.send(topic := noida_broker.topic(), rows(2), partition=1)
    producer = Producer(noida_broker.base | {"transactional.id": topic})
    producer.init_transactions(30)
    producer.begin_transaction()
    producer.produce(topic, b'{"x": 1}', partition=1)
    producer.flush(30)
    noida_broker.send(topic, rows(10), partition=1)
    return topic, producer


@pytest.mark.slow
def test_an_open_transaction_is_named_at_the_end(noida_broker, blocked, tmp_path):
    (topic, producer), config = blocked, noida_broker.config()
    with pytest.warns(ss.SketchWarning, match="transaction is open at offset 2 of partition 1.*11"):
        assert consume(config, topic, checkpoint=tmp_path, stop_at_end=True).n_rows == 2
    dirty = config | {"isolation.level": "READ_UNCOMMITTED"}
    assert consume(dirty, topic, stop_at_end=True).n_rows == 13
    producer.commit_transaction(30)
    assert consume(config, topic, checkpoint=tmp_path, stop_at_end=True).n_rows == 13


@pytest.mark.slow
def test_a_transaction_that_stays_open_is_named_once(noida_broker, blocked, heard, until):
    topic, producer = blocked
    with Consumer(noida_broker.config() | BRIEF, topic) as consumer:
        until(lambda: heard)
        consumer.wait(1.5)
        producer.commit_transaction(30)
        until(lambda: consumer.counts()["n_rows"] == 13)
    assert ["transaction is open" in str(each.message) for each in heard] == [True]


@pytest.mark.parametrize("group", [{}, {"group.id": " "}, {"group.id": "without a folder"}])
def test_a_consumer_that_joins_no_group_needs_no_permission_for_one(
    gate, mock_broker, events, group, until
):
    gate.refuses_groups = True
    with Consumer(gate.config | group, events) as consumer:
        until(lambda: gate.n_group_refusals or not consumer.running)
        mock_broker.send(events, rows(4))
        until(lambda: consumer.snapshot().n_rows == 12)


def test_a_refused_group_is_named(gate, events, tmp_path):
    gate.refuses_groups = True
    with pytest.raises(ss.SketchError, match="permission to read group 'ours'"):
        consume(gate.config | {"group.id": "ours"}, events, checkpoint=tmp_path, stop_at_end=True)


def test_a_refused_topic_is_not_called_missing(gate, events):
    gate.refused_topic = events
    with pytest.raises(ss.SketchError, match=f"permission to describe and read '{events}'.$"):
        Consumer(gate.config, events).start()


def cut_off(gate, how):
    gate.is_down, gate.password = how == "down", "changed"
    gate.disconnect()


CAUSES = [
    ("down", "client reports: .*(down|127.0.0.1)"),
    ("login", r"login was refused.*\[hidden\]"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("how", "cause"), CAUSES)
def test_an_outage_warns_once_and_ends_quietly(gate, mock_broker, events, how, cause, until):
    with (
        pytest.warns(ss.SketchWarning, match=f"{cause}.*keeps trying") as heard,
        Consumer(gate.config | LOGIN | BRIEF, events) as consumer,
    ):
        until(lambda: consumer.counts()["n_rows"] == 8)
        cut_off(gate, how)
        until(lambda: len(heard))
        assert not consumer.wait(3.5)
        gate.is_down, gate.password = False, SECRET
        mock_broker.send(events, rows(4))
        until(lambda: consumer.snapshot().n_rows == 12)
    assert len(heard) == 1 and SECRET not in str(heard[0].message)


@pytest.mark.slow
@pytest.mark.parametrize(("how", "cause"), CAUSES)
def test_an_outage_before_the_end_is_an_error(gate, events, how, cause, heard, until):
    gate.withholds_messages = True
    consumer = Consumer(gate.config | LOGIN | BRIEF, events, stop_at_end=True).start()
    until(lambda: gate.n_fetches)
    cut_off(gate, how)
    with pytest.raises(ss.SketchError, match=f"did not answer.*{cause}") as caught:
        consumer.wait(90)
    assert SECRET not in str(caught.value)


@pytest.mark.slow
def test_a_broker_that_hangs_while_a_member_joins_is_an_error(gate, events, heard, tmp_path):
    gate.hangs_at_join, config = True, gate.config | BRIEF | {"group.id": events}
    consumer = Consumer(config, events, checkpoint=tmp_path, stop_at_end=True).start()
    with pytest.raises(ss.SketchError, match="did not answer.*for partition"):
        consumer.wait(90)


def test_a_dropped_connection_is_no_outage(gate, mock_broker, events, until):
    with Consumer(gate.config, events) as consumer:
        until(lambda: consumer.counts()["n_rows"] == 8)
        gate.disconnect()
        mock_broker.send(events, rows(4))
        until(lambda: consumer.snapshot().n_rows == 12)
        until(lambda: not consumer._broker.cause)


@pytest.mark.parametrize(
    "setting",
    [
        {"auto.offset.reset": "LATEST"},
        {"auto.offset.reset": "earliest", "topic.auto.offset.reset": " Largest"},
        {"default.topic.config": {"auto.offset.reset": "end"}},
    ],
)
def test_each_spelling_of_latest_starts_at_the_end(mock_broker, events, setting):
    assert consume(mock_broker.config() | setting, events, stop_at_end=True).n_rows == 0


def test_a_misspelt_start_is_refused():
    with pytest.raises(ss.SketchError, match="auto.offset.reset must be.*'lastest'"):
        Consumer({"metadata.broker.list": "127.0.0.1:1", "auto.offset.reset": "lastest"}, "events")


@pytest.mark.parametrize("value", [4096, 4096.5, " 4096", "0x1000", "010000", "4096ms"])
def test_a_number_is_read_as_the_client_reads_it(value):
    assert Settings({"bootstrap.servers": "x", "socket.timeout.ms": value}).patience == 4.096


def test_the_group_protocol_may_be_in_capitals(mock_broker, events, tmp_path):
    config = mock_broker.config() | {"group.id": events, "group.protocol": "CONSUMER"}
    assert consume(config, events, checkpoint=tmp_path, stop_at_end=True).n_rows == 8
