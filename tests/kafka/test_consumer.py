import json
import threading
import time
import traceback

import numpy as np
import pyarrow as pa
import pytest
from confluent_kafka import Consumer as Client
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient

import streamsketch as ss
from streamsketch.kafka import Consumer, consume
from streamsketch.kafka._assignment import Assignment


def rows(start, stop):
    return [{"a": i, "b": i * i % 17 + 0.5} for i in range(start, stop)]


def assert_holds(sketch, expected):
    values = np.array([[row["a"], row["b"]] for row in expected])
    assert (sketch.n_rows, sketch.columns) == (len(values), ("a", "b"))
    np.testing.assert_allclose(
        ss.finalize.stats(sketch)["mean"].to_numpy(), values.mean(axis=0), rtol=1e-10
    )


def finished(config, topics, **options):
    with Consumer(config, topics, stop_at_end=True, **options) as consumer:
        assert consumer.wait(90)
    return consumer


def test_a_second_run_adds_only_the_new_messages(broker, topic, tmp_path):
    broker.send(topic, rows(0, 500))
    first = consume(broker.config(), topic, checkpoint=tmp_path, stop_at_end=True)
    broker.send(topic, rows(500, 700))
    second = consume(broker.config(), topic, checkpoint=tmp_path, stop_at_end=True)
    assert_holds(first, rows(0, 500))
    assert_holds(second, rows(0, 700))
    assert_holds(ss.load(tmp_path), rows(0, 700))


def test_tombstones_empty_partitions_and_several_topics_are_ordinary(broker, topic):
    other, empty = broker.topic(), broker.topic()
    broker.send(topic, [None, *rows(0, 10), None], partition=2, key="k")
    broker.send(other, rows(10, 30))
    consumer = finished(broker.config(), [topic, other, empty])
    assert_holds(consumer.snapshot(), rows(0, 30))
    assert (consumer.counts()["n_messages"], consumer.counts()["n_tombstones"]) == (32, 2)
    assert len(consumer.lag()) == 12 and not any(consumer.lag().values())


def test_the_checkpoint_says_where_to_resume_and_offsets_are_committed(broker, topic, tmp_path):
    broker.send(topic, rows(0, 40))
    client = Client(broker.config(topic))
    client.commit(offsets=[TopicPartition(topic, 0, 7)], asynchronous=False)
    consumer = finished(broker.config(topic), topic, checkpoint=tmp_path)
    committed = client.committed([TopicPartition(topic, n) for n in range(4)], 30)
    client.close()
    assert_holds(consumer.snapshot(), rows(0, 40))
    assert [each.offset for each in committed] == [10] * 4


def test_transactions_leave_gaps_and_aborted_rows_do_not_count(broker, topic):
    broker.skip_on("mock", "it writes no markers, and shows aborted records")
    producer = Producer(broker.base | {"transactional.id": topic})
    producer.init_transactions(30)
    for index, row in enumerate(rows(0, 4)):
        producer.begin_transaction()
        producer.produce(topic, json.dumps(row), partition=0)
        producer.flush(30)
        (producer.abort_transaction if index == 3 else producer.commit_transaction)(30)
    sketch = consume(broker.config(), topic, stop_at_end=True)
    assert_holds(sketch, rows(0, 3))
    assert sketch._state.ledger.spans == {f"kafka:{topic}/0": ((0, 8),)}


def test_bad_messages_go_to_the_callback_and_take_no_others_with_them(broker, topic):
    bad = {0: {"hello": 1}, 7: b"{not json", 20: {"a": "text", "b": 1}, 33: {"a": 1, "b": None}}
    values = [bad.get(index, row) for index, row in enumerate(rows(0, 50))]
    broker.send(topic, values, partition=1)
    seen = []
    with pytest.warns(ss.SketchWarning, match="Left out 'hello'"):
        consumer = finished(
            broker.config(), topic, missing="error", on_error=lambda *bad: seen.append(bad)
        )
    assert [each[:3] for each in seen] == [(topic, 1, offset) for offset in bad]
    assert seen[1][4] == b"{not json" and "'b'" in seen[3][3]
    assert consumer.counts()["n_bad"] == 4
    assert_holds(consumer.snapshot(), [row for row in rows(0, 50) if row["a"] not in bad])


def test_an_odd_first_vector_does_not_decide_the_columns(mock_broker):
    topic = mock_broker.topic()
    mock_broker.send(topic, [{"v": [1.0]}, *({"v": [i, 2.0, 3.0]} for i in range(9))], partition=0)
    with pytest.warns(ss.SketchWarning, match="offset 0 of partition 0") as caught:
        sketch = consume(mock_broker.config(), topic, stop_at_end=True)
    assert (sketch.n_rows, len(sketch.columns), len(caught)) == (9, 3, 1)


@pytest.mark.parametrize("wrong", [{"format": "arrow"}, {"columns": ["typo"]}])
def test_a_stream_that_is_all_refused_raises_and_can_be_read_again(mock_broker, tmp_path, wrong):
    topic, config = mock_broker.topic(), mock_broker.config()
    mock_broker.send(topic, rows(0, 20))
    with pytest.raises(ss.DataError, match="No message gave a row"):
        finished(config, topic, checkpoint=tmp_path, on_error=lambda *_: None, **wrong)
    assert_holds(finished(config, topic, checkpoint=tmp_path).snapshot(), rows(0, 20))


def test_a_background_failure_is_raised_and_loses_no_row(mock_broker, tmp_path, until):
    topic, config = mock_broker.topic(), mock_broker.config()
    mock_broker.send(topic, [*rows(0, 400), b"?", *rows(400, 900)], partition=0)
    consumer = Consumer(config, topic, checkpoint=tmp_path, on_error=lambda *_: 1 / 0).start()
    until(lambda: not consumer.running)
    for method in (consumer.snapshot, consumer.wait, consumer.stop):
        with pytest.raises(ZeroDivisionError):
            method()
    again = finished(config, topic, checkpoint=tmp_path, on_error=lambda *_: None)
    assert_holds(again.snapshot(), rows(0, 900))


def test_rows_of_one_message_get_addresses_of_their_own(mock_broker, rng):
    topic, values = mock_broker.topic(), rng.normal(size=(6, 5, 2))
    mock_broker.send(topic, [block.tobytes() for block in values])

    def decode(value):
        return pa.table(list(np.frombuffer(value).reshape(5, 2).T), names=["a", "b"])

    sketch = finished(mock_broker.config(), topic, format=decode, sample_size=50).snapshot()
    addresses = [each.ids.table[:, 1:] for each in sketch._state.buffer]
    expected = [(index // 4, place) for index in range(6) for place in range(5)]
    assert sorted(map(tuple, np.concatenate(addresses).tolist())) == sorted(expected)


def test_snapshots_follow_a_running_consumer(broker, topic, tmp_path, until):
    with Consumer(broker.config(), topic, checkpoint=tmp_path, checkpoint_interval=0.1) as consumer:
        broker.send(topic, rows(0, 40))
        until(lambda: consumer.snapshot().n_rows == 40)
        early = consumer.snapshot()
        broker.send(topic, rows(40, 100))
        until(lambda: ss.load(tmp_path).n_rows == 100)
        assert consumer.running
    assert_holds(early, rows(0, 40))
    assert_holds(consumer.snapshot(), rows(0, 100))


@pytest.mark.parametrize("strategy", ["range", "cooperative-sticky"])
def test_consumers_share_a_topic_through_rebalances(
    broker, topic, tmp_path, until, strategy, monkeypatch
):
    if broker.kind == "noida":
        # It leaves one member's request to join unanswered if another rejoins within milliseconds.
        remove = Assignment._remove
        monkeypatch.setattr(Assignment, "_remove", lambda *a: remove(*a) or time.sleep(0.5))
    config = broker.config(topic, partition_assignment_strategy=strategy)
    sent = 0

    def feed_until(condition):
        def step():
            nonlocal sent
            broker.send(topic, rows(sent, sent + 8))
            sent += 8
            return condition()

        until(step)

    with Consumer(config, topic, checkpoint=tmp_path) as first:
        feed_until(lambda: first.counts()["n_rows"])
        with Consumer(config, topic, checkpoint=tmp_path) as second:
            feed_until(lambda: len(first.lag()) == len(second.lag()) == 2)
        feed_until(lambda: len(first.lag()) == 4)
        until(lambda: first.counts()["n_rows"] >= sent)
    assert_holds(ss.load(tmp_path), rows(0, sent))


@pytest.mark.parametrize(
    "setting",
    [{"partition.assignment.strategy": "cooperative-sticky"}, {"group.protocol": "consumer"}],
)
def test_a_client_that_skips_messages_at_a_rebalance_is_refused(
    mock_broker, setting, tmp_path, monkeypatch
):
    monkeypatch.setattr("confluent_kafka.libversion", lambda: ("2.13.0", 0x020D00FF))
    with pytest.raises(ss.SketchError, match=r"2\.13\.0 skips messages.*pip install"):
        Consumer(mock_broker.config("group") | setting, "events", checkpoint=tmp_path)
    assert not Consumer(mock_broker.config("group"), "events", checkpoint=tmp_path).running


def test_each_of_a_group_that_stops_at_the_end_has_every_row(broker, topic, tmp_path):
    broker.send(topic, rows(0, 300))
    config, options = broker.config(topic), {"checkpoint": tmp_path, "stop_at_end": True}
    with Consumer(config, topic, **options) as one, Consumer(config, topic, **options) as two:
        assert one.wait(90) and two.wait(90)
    assert_holds(one.snapshot(), rows(0, 300))
    assert_holds(two.snapshot(), rows(0, 300))


def test_a_window_goes_by_the_timestamps_of_messages(broker, topic, tmp_path):
    for hour in range(3):
        stamp = 4_000_000_000_000 + hour * 3_600_000
        broker.send(topic, rows(10 * hour, 10 * hour + 10), timestamp=stamp)
    consumer = finished(broker.config(), topic, checkpoint=tmp_path, window="2h", step="1h")
    assert_holds(consumer.snapshot(), rows(10, 30))
    assert_holds(ss.load(tmp_path), rows(10, 30))


def test_a_half_life_goes_by_a_field(mock_broker):
    topic = mock_broker.topic()
    mock_broker.send(topic, [*({"t": i, "x": i} for i in range(20)), {"x": 1}])
    consumer = finished(mock_broker.config(), topic, half_life=5, time="t", on_error=print)
    expected = np.average(np.arange(20), weights=2 ** (np.arange(20) / 5))
    np.testing.assert_allclose(
        ss.finalize.stats(consumer.snapshot())["mean"].to_numpy(), [expected]
    )
    assert consumer.counts()["n_bad"] == 1


def test_offsets_that_retention_took_are_reported_and_remembered(broker, topic, tmp_path):
    broker.skip_on("mock", "it cannot delete records")
    broker.send(topic, rows(0, 10), partition=0)
    finished(broker.config(), topic, checkpoint=tmp_path)
    broker.send(topic, rows(10, 30), partition=0)
    admin = AdminClient(broker.base)
    for request in admin.delete_records([TopicPartition(topic, 0, 25)]).values():
        request.result(30)
    with pytest.warns(ss.SketchWarning, match="Retention removed 15 offsets of partition 0"):
        finished(broker.config(), topic, checkpoint=tmp_path)
    again = finished(broker.config(), topic, checkpoint=tmp_path)
    assert again.counts()["n_lost"] == 15
    assert_holds(again.snapshot(), rows(0, 10) + rows(25, 30))


def test_retention_may_overtake_a_running_consumer(mock_broker, until):
    topic, stalled, go_on = mock_broker.topic(), threading.Event(), threading.Event()
    config = mock_broker.config(queued_max_messages_kbytes=100, queued_min_messages=1)
    mock_broker.send(topic, [*rows(0, 5), b"?"], partition=0)

    def stall(*_):
        stalled.set()
        go_on.wait(90)

    with (
        pytest.warns(ss.SketchWarning, match="Retention removed"),
        Consumer(config, topic, on_error=stall) as consumer,
    ):
        assert stalled.wait(90)
        for row in rows(5, 8):  # Each fills a place in the queue for folding.
            mock_broker.send(topic, [row], partition=0)
            time.sleep(0.2)
        # More than the mock cluster keeps.
        mock_broker.send(topic, [row | {"pad": "x" * 10**5} for row in rows(8, 308)], partition=0)
        go_on.set()
        until(lambda: consumer.counts()["n_rows"] + consumer.counts()["n_lost"] >= 308)
    assert consumer.snapshot().n_rows == 308 - consumer.counts()["n_lost"] < 308


@pytest.mark.parametrize("count", [0, 5, 10, 20])
def test_a_recreated_topic_is_refused_however_long_it_is_now(broker, topic, tmp_path, count):
    broker.skip_on("mock", "it cannot delete a topic")
    broker.send(topic, rows(0, 10), partition=0)
    finished(broker.config(), topic, checkpoint=tmp_path)
    admin = AdminClient(broker.base)
    admin.delete_topics([topic])[topic].result(30)
    fresh = type(broker)(broker.kind, broker.address)
    fresh.send(fresh.topic(topic), rows(100, 100 + count), partition=0)
    with pytest.raises(ss.DataError, match="was recreated"):
        finished(broker.config(), topic, checkpoint=tmp_path)
    assert_holds(ss.load(tmp_path), rows(0, 10))


@pytest.mark.filterwarnings("ignore:Kafka did not answer")  # If the restart is slow.
def test_a_broker_may_go_away_for_a_while(own_server, until):
    broker, topic = own_server.broker, own_server.broker.topic()
    broker.send(topic, rows(0, 20))
    errors = []
    config = broker.config(reconnect_backoff_max_ms=200) | {"error_cb": errors.append}
    with Consumer(config, topic) as consumer:
        until(lambda: consumer.counts()["n_rows"] == 20)
        with own_server.away():
            until(lambda: errors)
            assert_holds(consumer.snapshot(), rows(0, 20))
        broker.send(topic, rows(20, 50))
        until(lambda: consumer.counts()["n_rows"] == 50)
    assert_holds(consumer.snapshot(), rows(0, 50))


@pytest.mark.parametrize("other", [{"seed": 1}, {"half_life": 5}, {"window": 2, "step": 1}])
def test_a_restart_with_other_options_is_refused(mock_broker, tmp_path, other):
    topic = mock_broker.topic()
    mock_broker.send(topic, rows(0, 4))
    finished(mock_broker.config(), topic, checkpoint=tmp_path)
    with pytest.raises(ss.SketchError, match=f"was made with {next(iter(other))}="):
        finished(mock_broker.config(), topic, checkpoint=tmp_path, **other)


def test_a_misspelt_topic_is_refused(broker, topic):
    with pytest.raises(ss.SketchError, match=f"Did you mean '{topic}'"):
        Consumer(broker.config(), topic + "x").start()


def test_no_secret_reaches_a_log_an_error_or_a_file(mock_broker, tmp_path, capfd):
    topic, secret = mock_broker.topic(), "open" + "-sesame"
    mock_broker.send(topic, rows(0, 4))
    config = mock_broker.config(sasl_username="me", sasl_password=secret)
    shown = repr(finished(config | {"debug": "conf"}, topic, checkpoint=tmp_path))
    sasl = {"security.protocol": "sasl_plaintext", "sasl.mechanism": "PLAIN"}
    for wrong in ({"security.protocol": secret}, sasl | {"socket.timeout.ms": 1000}):
        with pytest.raises(ss.SketchError, match="refused its config|did not answer") as caught:
            Consumer(config | wrong, topic).start()
        shown += "".join(traceback.format_exception(caught.value))
    assert secret not in shown + "".join(capfd.readouterr())
    assert not any(secret.encode() in path.read_bytes() for path in tmp_path.iterdir())
