"""Messages timed by a field in epoch milliseconds."""

import json

import pytest

import streamsketch as ss
from streamsketch._cli import main
from streamsketch.kafka import consume

START = 1_700_000_100
HOUR = {"window": "1h", "step": "5m", "stop_at_end": True}


def messages(scale):
    return [{"x": i, "t": scale * (START + i)} for i in range(100)]


def test_a_topic_in_milliseconds_is_refused_until_the_unit_is_given(mock_broker, tmp_path):
    mock_broker.send(topic := mock_broker.topic(), messages(1000))
    options = HOUR | {"time": "t", "checkpoint": tmp_path}
    with pytest.warns(ss.SketchWarning, match="time_unit"):  # noqa: SIM117
        with pytest.raises(ss.DataError, match='time_unit="ms"'):
            consume(mock_broker.config(), topic, **options)
    assert consume(mock_broker.config(), topic, time_unit="ms", **options).n_rows == 100
    with pytest.raises(ss.SketchError, match="made with time_unit='ms'"):
        consume(mock_broker.config(), topic, **options)


@pytest.mark.parametrize("lengths", [{}, {"window": 3600, "step": 300}])
@pytest.mark.parametrize("place", [0, 50])
def test_a_stray_time_is_one_bad_message(mock_broker, place, lengths):
    values, bad = messages(1), []
    values[place]["t"] *= 1000
    mock_broker.send(topic := mock_broker.topic(), values, partition=0)
    options = HOUR | lengths | {"time": "t", "on_error": lambda *why: bad.append(why[2])}
    sketch = consume(mock_broker.config(), topic, **options)
    assert (sketch.n_rows, bad) == (99, [place])


def test_the_messages_own_timestamps_are_not_rescaled(mock_broker):
    topic = mock_broker.topic()
    for age in (60, 0):
        mock_broker.send(topic, [{"x": age}], timestamp=1000 * (START - age))
    sketch = consume(mock_broker.config(), topic, half_life="1m", time_unit="ms", stop_at_end=True)
    assert sketch.time == START


def test_the_command_takes_a_unit(mock_broker, tmp_path, capfd):
    mock_broker.send(topic := mock_broker.topic(), messages(1000))
    line = f"kafka {topic} --bootstrap {mock_broker.address} --checkpoint {tmp_path} --stop-at-end"
    line += " --window 1h --step 5m --time t --time-unit ms --json"
    with pytest.raises(SystemExit):
        main(line.split())
    assert json.loads(capfd.readouterr().out)["n_rows"] == 100
