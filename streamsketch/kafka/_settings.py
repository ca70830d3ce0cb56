"""A client's settings, read as librdkafka reads them, so that we and it never disagree."""

import re
from collections.abc import Mapping
from typing import Any

from streamsketch._base.errors import SketchError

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
# Of the settings that we look at. A topic's setting may carry the prefix "topic.".
_ALIASES = {
    "metadata.broker.list": "bootstrap.servers",
    "topic.auto.offset.reset": "auto.offset.reset",
}
_AT_START, _AT_END = ("earliest", "smallest", "beginning", "error"), ("latest", "largest", "end")
# What C's strtol takes from the start of a text: hexadecimal, octal or decimal digits.
_INTEGER = re.compile(r"\+?(?:0x([0-9a-f]+)|(0[0-7]*)|([0-9]+))")
_SECRET_NAME = re.compile(
    r"password|secret|passphrase|token|key\.pem|ssl_key|jaas|bearer\.config", re.IGNORECASE
)


class Settings:
    """Names are exact, and of two aliases the later wins. Words match in either case."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        given = dict(config) if isinstance(config, Mapping) else {}
        if isinstance(given.get("default.topic.config"), Mapping):
            given |= given.pop("default.topic.config")
        self.given = {_ALIASES.get(name, name): value for name, value in given.items()}
        if not self._word("bootstrap.servers"):
            raise SketchError('config must be a dict such as {"bootstrap.servers": "host:9092"}.')
        # We replace this setting, so the client cannot refuse a misspelling.
        if (reset := self._word("auto.offset.reset")) and reset not in _AT_START + _AT_END:
            raise self.error(f'auto.offset.reset must be "earliest" or "latest", not {reset!r}.')
        self.starts_at_end = reset in _AT_END
        self.has_group = bool(self._word("group.id"))
        self.is_incremental = (
            "cooperative" in self._word("partition.assignment.strategy")
            or self._word("group.protocol") == "consumer"
        )
        # Seconds for which the cluster may fail to answer.
        self.patience = self._integer("socket.timeout.ms", 30_000) / 1000
        self.fetch_wait = self._integer("fetch.wait.max.ms", 500) / 1000

    def _word(self, name: str) -> str:
        value = self.given.get(name)
        return "" if value is None else str(value).strip().lower()

    def _integer(self, name: str, default: int) -> int:
        if not (match := _INTEGER.match(self._word(name))):
            return default
        return int(match[match.lastindex or 0], {1: 16, 2: 8}.get(match.lastindex or 0, 10))

    def for_consumer(self) -> dict[str, Any]:
        return _DEFAULTS | self.given | _FIXED

    def for_admin(self) -> dict[str, Any]:
        own = {k: v for k, v in self.given.items() if k not in ("on_commit", "stats_cb")}
        # Quiet, or it would warn of each setting that is meant for a consumer.
        return own | {"log_level": 2}

    def error(self, message: str) -> SketchError:
        """An error that may quote the client, which in turn may quote its configuration."""
        secrets = [
            str(v).strip() for k, v in self.given.items() if v and _SECRET_NAME.search(str(k))
        ]
        # The longest first, since one may contain another.
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            message = message.replace(secret, "[hidden]")
        return SketchError(re.sub(r"[^\s/@,]+:[^\s/@]+@", "[hidden]@", message))
