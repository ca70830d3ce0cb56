"""Debezium's change events: JSON with or without Connect's envelope, or Avro."""

import json
from typing import Any

from streamsketch._base.errors import DataError
from streamsketch.kafka._formats.avro import AvroDecoder
from streamsketch.kafka._formats.connect import ConnectDecoder, is_envelope
from streamsketch.kafka._formats.decoded import Decoded, Decoder, Headers, Wanted
from streamsketch.kafka._formats.json_rows import decode_json

# The fields of `source` that say which table changed, and where in the database's log.
ORIGIN = ("connector", "name", "db", "schema", "table")
_POSITION = ("snapshot", "ts_ms", "sequence", "lsn", "txId", "file", "pos", "row", "commit_lsn",
             "change_lsn", "event_serial_no")  # fmt: skip
_ALWAYS = frozenset(["op", *(f"source.{name}" for name in ORIGIN + _POSITION)])


class ChangeDecoder:
    """Gives a row for each event, with `op`, `before`, `after` and `source`.

    `wanted` names the table's columns. Given a schema or a registry, the messages are Avro. If
    the first message is JSON with no envelope, any that has one gives a row with no `op`.
    """

    def __init__(self, schema: Any, registry: Any) -> None:
        self._is_avro = schema is not None or registry is not None
        self._decode: Decoder = (
            AvroDecoder(schema, registry) if self._is_avro else ConnectDecoder(bare=True)
        )

    def __call__(
        self, messages: list[bytes], wanted: Wanted = None, headers: Headers = None
    ) -> Decoded:
        if not messages:
            return Decoded()
        rows = {"before", "after"}
        if wanted is not None:
            rows = {f"{side}.{name}" for side in rows for name in wanted}
        # Looking for an envelope in every message would take a third of the time.
        is_bare = not self._is_avro and b'"payload"' not in messages[0]
        return (decode_json if is_bare else self._decode)(messages, _ALWAYS | rows, headers)

    def whole(self, message: bytes, wanted: Wanted, headers: Headers) -> Any:
        """All that one message holds, as Python values that no other message has a say in."""
        if not self._is_avro:
            value = _parsed(message)
            return value["payload"] if is_envelope(value) else value
        decoded = self._decode([message], None, headers)
        if decoded.failures:  # A column that is not in use may hold anything.
            decoded = self([message], wanted, headers)
        if decoded.failures:
            raise DataError(decoded.failures[0][1])
        batch: Any = decoded.batches[0][0]
        return {name: _plain(batch.column(name)[0]) for name in batch.schema.names}


def _plain(scalar: Any) -> Any:
    try:
        return scalar.as_py()
    except (OverflowError, ValueError):  # Postgres writes "infinity" as a time beyond Python's.
        return repr({k: _plain(v) for k, v in scalar.items()} if hasattr(scalar, "items") else None)


def _parsed(message: bytes) -> Any:
    try:
        return json.loads(message)
    except (ValueError, RecursionError) as error:
        raise DataError(f"The message is not JSON: {error}") from None
