"""A checkpoint from a release with other default sizes."""

import pytest

import streamsketch as ss
from streamsketch.kafka import _folding, consume
from tests.sketch.state.earlier import EARLIER, WIDTH, low_rank
from tests.sketch.state.test_compatibility import assert_sketches, table_of


@pytest.mark.parametrize("window", [{}, {"window": 900, "step": 300}], ids=["sketch", "window"])
def test_it_takes_new_partitions_and_merges_with_todays(mock_broker, window, tmp_path, monkeypatch):
    A, topic = low_rank(500, WIDTH), mock_broker.topic()
    messages = table_of(A, t=range(len(A))).to_pylist()
    options = {"stop_at_end": True} | (window | {"time": "t"} if window else {"exclude": ["t"]})
    mock_broker.send(topic, messages[:40], partition=0)
    with monkeypatch.context() as patch:
        patch.setattr(_folding, "choose_sizes", lambda *_: EARLIER["randomized"].sizes)
        consume(mock_broker.config(), topic, checkpoint=tmp_path, **options)

    mock_broker.send(topic, messages[40:100])
    sketch = consume(mock_broker.config(), topic, checkpoint=tmp_path, **options)
    assert sketch.info()["options"]["embedding_size"] == 4096
    assert_sketches(sketch, A[:100])

    mock_broker.send(other := mock_broker.topic(), messages[100:])
    assert_sketches(consume(mock_broker.config(), other, **options).merge(ss.load(tmp_path)), A)
