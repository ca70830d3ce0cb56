"""Users' parts in a consumer and its checkpoints."""

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.kafka import consume
from tests.kafka.test_command import run  # noqa: F401
from tests.parts.cases import PARTS, Cubes, assert_holds


def messages(A):
    return [
        {"a": a, "b": None if np.isnan(b) else b, "t": t} for t, (a, b) in enumerate(A.tolist())
    ]


@pytest.mark.parametrize(("window", "first"), [({}, 0), ({"window": 150, "step": 50}, 150)])
def test_parts_go_on_after_a_restart(mock_broker, window, first, rng, tmp_path):
    A, topic = rng.normal(2, 3, (300, 2)), mock_broker.topic()
    A[5::7, 1] = np.nan
    options = {"parts": PARTS, "missing": "mean", "checkpoint": tmp_path, "stop_at_end": True}
    options |= window | {"time": "t"} if window else {"exclude": ["t"]}
    for start, stop in [(0, 220), (220, 300)]:
        mock_broker.send(topic, messages(A)[start:stop])
        sketch = consume(mock_broker.config(), topic, **options)
    filled = np.where(np.isnan(A), np.nanmean(A[first:], axis=0), A)[first:]
    assert_holds(sketch, filled)
    assert_holds(ss.load(tmp_path), filled)
    with pytest.raises(ss.SketchError, match="parts"):
        consume(mock_broker.config(), topic, **options | {"parts": [Cubes]})


def test_a_faulty_part_stops_the_consumer_and_skips_no_message(mock_broker, tmp_path, monkeypatch):
    A, topic = np.arange(80.0).reshape(40, 2), mock_broker.topic()
    options = {"parts": PARTS, "exclude": ["t"], "checkpoint": tmp_path, "stop_at_end": True}
    mock_broker.send(topic, messages(A))
    with monkeypatch.context() as patch:
        patch.setattr(Cubes, "from_block", lambda *_: Cubes(np.zeros(9)))
        with pytest.raises(ss.SketchError, match="Cubes.total has shape"):
            consume(mock_broker.config(), topic, **options)
    assert_holds(consume(mock_broker.config(), topic, **options), A)


def test_the_command_takes_parts(run, mock_broker):  # noqa: F811
    A, topic = np.arange(80.0).reshape(40, 2), mock_broker.topic()
    mock_broker.send(topic, messages(A))
    flags = "--checkpoint state --stop-at-end --exclude t --parts tests.parts.cases:Cubes"
    status, _, error = run(f"kafka {topic} --bootstrap {mock_broker.address} {flags}")
    assert status == 0, error
    np.testing.assert_allclose(ss.load("state").part(Cubes).total, (A**3).sum(axis=0))
