import pytest

from streamsketch.kafka import consume
from tests.kafka.changes.database import Table


@pytest.fixture
def topic(mock_broker):
    return mock_broker.topic()


@pytest.fixture
def table():
    return Table()


@pytest.fixture
def follow(mock_broker, topic, tmp_path):
    """Send what is new in a table's log, and read the topic to its end."""

    def run(table=None, sending=None, **options):
        if table is not None:
            table.send(mock_broker, topic, **sending or {})
        defaults = {"format": "debezium", "columns": ["x", "y"], "checkpoint": tmp_path}
        return consume(mock_broker.config(), topic, stop_at_end=True, **defaults | options)

    return run
