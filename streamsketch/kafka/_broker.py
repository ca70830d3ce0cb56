"""The client, and the questions that we ask of the cluster."""

import re
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from streamsketch._base.config.checks import as_list
from streamsketch._base.errors import SketchError, listing, suggestion
from streamsketch._base.extras import require
from streamsketch.kafka._settings import Settings

Key = tuple[str, int]

_LOGIN_FAILURES = ("_AUTHENTICATION", "SASL_AUTHENTICATION_FAILED")
_LOGIN_REFUSED = "The login was refused"
_TOPIC_NAME = re.compile(r"[a-zA-Z0-9._-]{1,249}")
_LEAST_CLOSING_SECONDS = 10.0
_NO_TOPIC_ID = "A" * 22
# Before librdkafka 2.13.2, the end of a partition counts as a message read. A partition that is
# kept through a rebalance then resumes one message late, which looks like any harmless jump.
_FIRST_SAFE_CLIENT = [2, 13, 2]


class Broker:
    def __init__(
        self, config: Mapping[str, Any], topics: str | Iterable[str], *, has_folder: bool
    ) -> None:
        self.kafka = require("confluent_kafka", "kafka")
        self.settings = Settings(config)
        self.error = self.settings.error
        names = as_list(topics)
        if not names or not all(isinstance(n, str) and _TOPIC_NAME.fullmatch(n) for n in names):
            raise SketchError(f"topics must be a topic's name or a list of names, not {topics!r}.")
        self.topics: list[str] = list(dict.fromkeys(names))
        self.in_group = has_folder and self.settings.has_group
        # An eager group replaces the whole assignment at each rebalance.
        self.is_eager = self.in_group and not self.settings.is_incremental
        # Most releases give a pair of text and a number, and one gives the text alone.
        version = re.findall(r"\d+", str(self.kafka.libversion()))[:3]
        if self.in_group and not self.is_eager and list(map(int, version)) < _FIRST_SAFE_CLIENT:
            raise SketchError(
                f"librdkafka {'.'.join(version)} skips messages at an incremental rebalance. "
                "Upgrade it with: pip install --upgrade 'confluent-kafka>=2.13.2'"
            )
        self.starts_at_end = self.settings.starts_at_end
        # What the client last complained of, as a sentence, until the cluster answers again.
        self.cause = ""
        self._id_requests: dict[str, Any] = {}
        self.client: Any = None
        self._admin: Any = None

    def note(self, error: Any) -> None:
        """Keep the most telling cause. After a refused login come only lost connections."""
        text = error.str().rstrip(".")
        if error.name() in _LOGIN_FAILURES:
            self.cause = f"{_LOGIN_REFUSED}, so check the credentials: {text}."
        elif not self.cause or not (
            error.name() == "_ALL_BROKERS_DOWN" or self.cause.startswith(_LOGIN_REFUSED)
        ):
            self.cause = f"The client reports: {text}."

    def remedy(self, error: Any, topic: str | None = None) -> str:
        if error.name() == "TOPIC_AUTHORIZATION_FAILED":
            names = listing([topic] if topic else self.topics)
            return f" This user needs permission to describe and read {names}."
        if error.name() == "GROUP_AUTHORIZATION_FAILED":
            group = self.settings.given["group.id"]
            return f" This user needs permission to read group {group!r}. Or leave group.id out."
        return ""

    def _on_error(self, error: Any) -> None:
        self.note(error)
        if callback := self.settings.given.get("error_cb"):
            callback(error)

    def open(self) -> None:
        config = self.settings.for_consumer() | {"error_cb": self._on_error}
        if not self.settings.has_group:  # The client wants a name, though it joins nothing.
            config["group.id"] = f"streamsketch-{secrets.token_hex(8)}"
        try:
            self.client = self.kafka.Consumer(config)
            return
        except (self.kafka.KafkaException, TypeError, ValueError) as error:
            reason = str(error)
        # Raised out here, so that the client's own words are not kept as the context.
        raise self.error(f"The Kafka client refused its config: {reason}")

    def survey(self, cancelled: Callable[[], bool]) -> dict[Key, tuple[int, int]]:
        """The watermarks of every partition, waiting a while for the cluster to answer."""
        patience = self.settings.patience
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
                    f"the security settings. {self.cause}".strip()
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
                elif remedy := self.remedy(topic.error, name):
                    raise self.error(f"Cannot read topic {name!r}: {topic.error.str()}.{remedy}")
                else:
                    known = set(self.client.list_topics(timeout=2).topics) - {name}
                    hint = suggestion(name, sorted(known)) if known else "Create it first."
                    raise self.error(f"Cannot read topic {name!r}: {topic.error.str()}. {hint}")
        except self.kafka.KafkaException:
            return []
        return keys

    def one_per_leader(self, keys: list[Key]) -> list[Key]:
        """The first of `keys` on each broker, or all of them if the cluster cannot say."""
        firsts: dict[int, Key] = {}
        try:
            topics = {n: self.client.list_topics(n, timeout=2).topics[n] for n in self.topics}
            for name, number in keys:
                firsts.setdefault(topics[name].partitions[number].leader, (name, number))
        except (self.kafka.KafkaException, KeyError):
            return keys
        return list(firsts.values())

    def watermarks(
        self, key: Key, *, cached: bool = False, timeout: float = 5
    ) -> tuple[int, int] | None:
        """The first offset and the end. Cached ones are of the last fetch, and negative before."""
        try:
            partition = self.kafka.TopicPartition(*key)
            return self.client.get_watermark_offsets(partition, timeout=timeout, cached=cached)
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
            admin = require("confluent_kafka.admin", "kafka")
            self._admin = admin.AdminClient(self.settings.for_admin())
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
            # It waits for its last commit, which a broker that hangs never answers.
            closing = threading.Thread(target=client.close, name="streamsketch-close", daemon=True)
            closing.start()
            closing.join(max(self.settings.patience, _LEAST_CLOSING_SECONDS))
