"""Brokers for the tests: librdkafka's mock cluster, noida-db, and STREAMSKETCH_TEST_KAFKA.

A test that takes `broker` runs on each. One that takes `mock_broker` runs on the first alone.
"""

import json
import os
import time
import uuid

import pytest

from bench.broker import Noida

kafka = pytest.importorskip("confluent_kafka")
admin = pytest.importorskip("confluent_kafka.admin")


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.02)


class Broker:
    def __init__(self, kind, address):
        self.kind, self.address = kind, address
        self.base = {"bootstrap.servers": address, "log_level": 2}
        self.producer = kafka.Producer(self.base)

    def config(self, group=None, **extra):
        """A consumer's config. In `extra`, underscores stand for dots."""
        config = self.base | {"fetch.wait.max.ms": 20}
        if self.kind == "noida":  # It ignores fetch limits.
            config["receive.message.max.bytes"] = 10**9
        if group:
            timeout = 3000 if self.kind == "mock" else 6000
            config |= {"group.id": group, "session.timeout.ms": timeout}
            config |= {"heartbeat.interval.ms": 200}
        return config | {name.replace("_", "."): value for name, value in extra.items()}

    def topic(self, name=None):
        """A new topic of four partitions."""
        name = name or f"test-{uuid.uuid4().hex[:12]}"
        if self.kind != "mock":
            client = admin.AdminClient(self.base)
            client.create_topics([admin.NewTopic(name, 4, 1)])[name].result(30)
        wait_until(lambda: len(self.producer.list_topics(name, 30).topics[name].partitions) == 4)
        return name

    def send(self, topic, values, partition=None, **options):
        """Dicts and lists go as JSON. Without `partition`, messages go to each in turn."""
        for index, value in enumerate(values):
            data = json.dumps(value) if isinstance(value, dict | list) else value
            number = index % 4 if partition is None else partition
            self.producer.produce(topic, data, partition=number, **options)
        assert self.producer.flush(60) == 0

    def skip_on(self, kind, reason):
        if self.kind == kind:
            pytest.skip(f"{kind}: {reason}")


def noida_server(tmp_path_factory):
    pytest.importorskip("noida_db")
    return Noida(tmp_path_factory.mktemp("noida"))


@pytest.fixture(scope="session")
def mock_broker():
    owner = kafka.Producer({"test.mock.num.brokers": 1, "log_level": 2})
    (node,) = owner.list_topics(timeout=30).brokers.values()
    yield Broker("mock", f"{node.host}:{node.port}")
    del owner


@pytest.fixture(scope="session")
def noida_broker(tmp_path_factory):
    with noida_server(tmp_path_factory) as server:
        yield Broker("noida", server.address)


@pytest.fixture
def own_server(tmp_path_factory):
    with noida_server(tmp_path_factory) as server:
        server.broker = Broker("noida", server.address)
        yield server


@pytest.fixture(scope="session")
def external_broker():
    return Broker("external", os.environ["STREAMSKETCH_TEST_KAFKA"])


KINDS = ["mock", "noida", *(["external"] if os.environ.get("STREAMSKETCH_TEST_KAFKA") else [])]


@pytest.fixture(params=KINDS)
def broker(request):
    return request.getfixturevalue(f"{request.param}_broker")


@pytest.fixture
def topic(broker):
    return broker.topic()


@pytest.fixture
def until():
    return wait_until
