"""The client: its configuration, and the questions that we ask of the cluster."""

import re
import secrets
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from streamsketch._base.config.checks import as_list
from streamsketch._base.errors import SketchError, suggestion
from streamsketch._base.extras import require

Key = tuple[str, int]

_DEFAULTS = {
    "isolation.level": "read_committed",
    # The client's own pause of a second, whenever its queue is full, would leave us idle.
    "fetch.queue.backoff.ms": 10,
}
_FIXED = {
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    # An offset that has gone then shows as a jump, which is checked against the watermarks.
    "auto.offset.reset": "earliest",
}
_SECRET_NAME = re.compile(r"password|secret|passphrase|token|key\.pem|ssl_key|jaas|bearer\.config")
_TOPIC_NAME = re.compile(r"[a-zA-Z0-9._-]{1,249}")
_NO_TOPIC_ID = "A" * 22
# Before librdkafka 2.13.2, the end of a partition counts as a message read. A partition that is
# kept through a rebalance then resumes one message late, which looks like any harmless jump.
_FIRST_SAFE_CLIENT = [2, 13, 2]


class Broker:
    def __init__(
        self, config: Mapping[str, Any], topics: str | Iterable[str], *, has_folder: bool
    ) -> None:
        self.kafka = require("confluent_kafka", "kafka")
        if not isinstance(config, Mapping) or not (
            config.get("bootstrap.servers") or config.get("metadata.broker.list")
        ):
            raise SketchError('config must be a dict such as {"bootstrap.servers": "host:9092"}.')
        names = as_list(topics)
        if not names or not all(isinstance(n, str) and _TOPIC_NAME.fullmatch(n) for n in names):
            raise SketchError(f"topics must be a topic's name or a list of names, not {topics!r}.")
        self.topics: list[str] = list(dict.fromkeys(names))
        self.in_group = has_folder and bool(config.get("group.id"))
        # An eager group replaces the whole assignment at each rebalance.
        self.is_eager = self.in_group and not (
            "cooperative" in str(config.get("partition.assignment.strategy"))
            or config.get("group.protocol") == "consumer"
        )
        # Most releases give a pair of text and a number, and one gives the text alone.
        version = re.findall(r"\d+", str(self.kafka.libversion()))[:3]
        if self.in_group and not self.is_eager and list(map(int, version)) < _FIRST_SAFE_CLIENT:
            raise SketchError(
                f"librdkafka {'.'.join(version)} skips messages at an incremental rebalance. "
                "Upgrade it with: pip install --upgrade 'confluent-kafka>=2.13.2'"
            )
        self.starts_at_end = config.get("auto.offset.reset") in ("latest", "largest", "end")
        self._config = dict(config)
        self._last_error = ""
        self._id_requests: dict[str, Any] = {}
        self.client: Any = None
        self._admin: Any = None

    def error(self, message: str) -> SketchError:
        """An error that may quote the client, which in turn may quote its configuration."""
        for name, value in self._config.items():
            if value and _SECRET_NAME.search(str(name)):
                message = message.replace(str(value), "[hidden]")
        return SketchError(re.sub(r"[^\s/@,]+:[^\s/@]+@", "[hidden]@", message))

    def _on_error(self, error: Any) -> None:
        if error.code() != self.kafka.KafkaError._ALL_BROKERS_DOWN:
            self._last_error = error.str()
        if callback := self._config.get("error_cb"):
            callback(error)

    def open(self) -> None:
        config = _DEFAULTS | self._config | _FIXED | {"error_cb": self._on_error}
        if not self.in_group:  # The client wants a name, though it joins nothing.
            config["group.id"] = config.get("group.id") or f"streamsketch-{secrets.token_hex(8)}"
        try:
            self.client = self.kafka.Consumer(config)
            return
        except (self.kafka.KafkaException, TypeError, ValueError) as error:
            reason = str(error)
        # Raised out here, so that the client's own words are not kept as the context.
        raise self.error(f"The Kafka client refused its config: {reason}")

    def survey(self, cancelled: Callable[[], bool]) -> dict[Key, tuple[int, int]]:
        """The watermarks of every partition, waiting a while for the cluster to answer."""
        patience = float(self._config.get("socket.timeout.ms", 30_000)) / 1000
        deadline = time.monotonic() + patience
        while not cancelled():
            if keys := self.partitions(must_exist=True):
                marks = {key: found for key in keys if (found := self.watermarks(key))}
                if len(marks) == len(keys):
                    return marks
            self.client.poll(0.1)  # Delivers the errors.
            if time.monotonic() > deadline:
                raise self.error(
                    f"Kafka did not answer in {patience:g} seconds. Check bootstrap.servers and "
                    f"the security settings. {self._last_error}".strip()
                )
        return {}

    def partitions(self, *, must_exist: bool = False) -> list[Key]:
        """Those of all our topics, or none if the cluster cannot say just now."""
        codes, keys = self.kafka.KafkaError, []
        try:
            for name in self.topics:
                topic = self.client.list_topics(name, timeout=2).topics[name]
                if topic.error is None:
                    keys += [(name, number) for number in sorted(topic.partitions)]
                elif not must_exist or topic.error.code() == codes.LEADER_NOT_AVAILABLE:
                    return []
                else:
                    known = set(self.client.list_topics(timeout=2).topics) - {name}
                    hint = suggestion(name, sorted(known)) if known else "Create it first."
                    raise self.error(f"Cannot read topic {name!r}: {topic.error.str()}. {hint}")
        except self.kafka.KafkaException:
            return []
        return keys

    def watermarks(self, key: Key, *, cached: bool = False) -> tuple[int, int] | None:
        """The first offset and the end. Cached ones are of the last fetch, and negative before."""
        try:
            partition = self.kafka.TopicPartition(*key)
            return self.client.get_watermark_offsets(partition, timeout=5, cached=cached)
        except self.kafka.KafkaException:
            return None

    def ask_for_ids(self) -> None:
        if self._admin is None:
            try:
                cluster = self.client.list_topics(self.topics[0], timeout=2)
            except self.kafka.KafkaException:
                return
            if cluster.controller_id not in cluster.brokers:  # The request would only time out.
                return
            config = {k: v for k, v in self._config.items() if k not in ("on_commit", "stats_cb")}
            # Quiet, or it would warn of each setting that is meant for a consumer.
            admin = require("confluent_kafka.admin", "kafka")
            self._admin = admin.AdminClient(config | {"log_level": 2})
        topics = self.kafka.TopicCollection(self.topics)
        self._id_requests = self._admin.describe_topics(topics, request_timeout=5)

    def ids(self, *, wait: bool = False) -> dict[str, str]:
        """The topics' ids, as last asked for, where the cluster has given them."""
        requests = self._id_requests
        while requests:
            self._admin.poll(0.01 if wait else 0)
            if not wait or all(request.done() for request in requests.values()):
                break
        answered = {n: r for n, r in requests.items() if r.done() and r.exception() is None}
        ids = {name: str(request.result().topic_id) for name, request in answered.items()}
        return {name: value for name, value in ids.items() if value != _NO_TOPIC_ID}

    def commit(self, offsets: dict[Key, int], *, wait: bool) -> None:
        if self.in_group and offsets:
            try:
                self.client.commit(offsets=self.at(offsets), asynchronous=not wait)
            except self.kafka.KafkaException:
                return  # Only lag monitors read these, and the next checkpoint commits again.

    def at(self, offsets: dict[Key, int]) -> list[Any]:
        return [self.kafka.TopicPartition(*key, offset) for key, offset in offsets.items()]

    def close(self) -> None:
        client, self.client, self._admin, self._id_requests = self.client, None, None, {}
        if client is not None:
            client.close()
