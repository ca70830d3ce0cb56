"""Brokers for the tests: librdkafka's mock cluster, noida-db, and STREAMSKETCH_TEST_KAFKA.

A test that takes `broker` runs on each. One that takes `mock_broker` runs on the first alone.
"""

import contextlib
import json
import os
import socket
import subprocess
import time
import uuid
from pathlib import Path

import pytest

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


class Noida:
    """A server that can be stopped, and started again on the same port and data."""

    def __init__(self, folder):
        self.binary = Path(pytest.importorskip("noida_db").__file__).with_name("noida-db")
        if not os.access(self.binary, os.X_OK):
            self.binary.chmod(0o755)
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.folder, self.port = folder, probe.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"

    def __enter__(self):
        command = [self.binary, "start", "--only", "kafka", "--host", "127.0.0.1"]
        command += ["--kafka-port", str(self.port), "--data-dir", self.folder]
        quiet = subprocess.DEVNULL
        self.process = subprocess.Popen(command, stdout=quiet, stderr=quiet)
        try:
            wait_until(self._listens, 30)
        except BaseException:
            self.__exit__()
            raise
        return self

    def _listens(self):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 1):
            return True
        return False

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()

    @contextlib.contextmanager
    def away(self):
        self.process.terminate()  # It saves its data on the way out.
        self.process.wait()
        yield
        self.__enter__()


@pytest.fixture(scope="session")
def mock_broker():
    owner = kafka.Producer({"test.mock.num.brokers": 1, "log_level": 2})
    (node,) = owner.list_topics(timeout=30).brokers.values()
    yield Broker("mock", f"{node.host}:{node.port}")
    del owner


@pytest.fixture(scope="session")
def noida_broker(tmp_path_factory):
    with Noida(tmp_path_factory.mktemp("noida")) as server:
        yield Broker("noida", server.address)


@pytest.fixture
def own_server(tmp_path_factory):
    with Noida(tmp_path_factory.mktemp("noida")) as server:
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
