"""Avro messages: bare records, container files, and records framed for a schema registry."""

import io
import json
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from streamsketch._base.errors import DataError, SketchError
from streamsketch._base.extras import require
from streamsketch.kafka._formats.decoded import Decoded, Headers, Unavailable, Wanted, one_by_one

_CONTAINER = b"Obj\x01"
_HEADER_BYTES = 5
_NO_SUCH_SCHEMA = 40403
_RETRY_SECONDS = (0.5, 1, 2, 4, 8)


class AvroDecoder:
    def __init__(self, schema: Any, registry: Any) -> None:
        if schema is not None and registry is not None:
            raise SketchError("Give a schema or a schema registry, not both.")
        self._avro = require("fastavro", "kafka")
        self._schema = None if schema is None else self._given(schema)
        self._registry: Any = None if registry is None else _client(registry)
        self._by_id: dict[int, Any] = {}
        self._unknown: set[int] = set()

    def __call__(
        self, messages: list[bytes], wanted: Wanted = None, headers: Headers = None
    ) -> Decoded:
        # An id that was unknown may have been registered since.
        self._unknown.clear()
        return one_by_one(self._rows, messages)

    def _given(self, schema: Any) -> Any:
        is_text = isinstance(schema, str) and schema.lstrip().startswith(("{", "["))
        if isinstance(schema, str | os.PathLike) and not is_text:
            schema = Path(schema).read_bytes()
        try:
            is_json = isinstance(schema, str | bytes)
            return self._avro.parse_schema(json.loads(schema) if is_json else schema)
        except Exception as error:
            raise SketchError(f"The schema is not a valid Avro schema: {error}") from error

    def _rows(self, message: bytes) -> list[Any]:
        stream = io.BytesIO(message)
        if message.startswith(_CONTAINER):
            rows = list(self._avro.reader(stream))
        else:
            value = self._avro.schemaless_reader(stream, self._schema_of(stream))
            # Avro has no field names to check, so this is the only sign of a wrong schema.
            if stream.tell() != len(message):
                raise DataError("Bytes are left after the record: it has another schema.")
            rows = value if isinstance(value, list) else [value]
        if not all(isinstance(row, dict) for row in rows):
            raise DataError("The Avro value is not a record, or an array of records.")
        return rows

    def _schema_of(self, stream: io.BytesIO) -> Any:
        if self._schema is not None:
            return self._schema
        if self._registry is None:
            raise DataError("The message is no Avro container. Give a schema or a schema registry.")
        header = stream.read(_HEADER_BYTES)
        if len(header) < _HEADER_BYTES or header[0]:
            raise DataError("The message does not start with a zero byte and a schema's id.")
        number = int.from_bytes(header[1:], "big")
        if number not in self._by_id and number not in self._unknown:
            self._fetch(number)
        if number in self._unknown:
            raise DataError(f"The schema registry has no Avro schema with id {number}.")
        return self._by_id[number]

    def _fetch(self, number: int) -> None:
        found = _ask(self._registry.get_schema, number) if number < 2**31 else None
        if found is None or found.schema_type not in (None, "AVRO"):
            self._unknown.add(number)
        else:
            self._by_id[number] = self._parsed(found, {}, set())

    def _parsed(self, schema: Any, named: dict[str, Any], seen: set[Any]) -> Any:
        for reference in schema.references or ():
            if (key := (reference.subject, reference.version)) not in seen:
                seen.add(key)
                self._parsed(_ask(self._registry.get_version, *key).schema, named, seen)
        return self._avro.parse_schema(json.loads(schema.schema_str), named)


def _client(registry: Any) -> Any:
    if not isinstance(registry, str | Mapping):
        if not hasattr(registry, "get_schema"):
            raise SketchError("schema_registry must be a URL, a config dict or a registry client.")
        return registry
    module = require("confluent_kafka.schema_registry", "kafka")
    try:
        return module.SchemaRegistryClient(
            {"url": registry} if isinstance(registry, str) else dict(registry)
        )
    except (ValueError, TypeError):
        # The client's own words may quote a URL with a password in it.
        raise SketchError(
            "The schema registry's settings were refused. Give a URL that starts with http:// or "
            "https://, and only settings that SchemaRegistryClient knows."
        ) from None


def _ask(request: Callable[..., Any], *arguments: Any) -> Any:
    """The registry's answer, or None if it says that there is no such schema."""
    for pause in (*_RETRY_SECONDS, None):
        try:
            return request(*arguments)
        except Exception as error:
            if getattr(error, "error_code", None) == _NO_SUCH_SCHEMA:
                return None
            status = getattr(error, "http_status_code", None)
            cause = f"HTTP {status}" if status else type(error).__name__
        if pause is None or status in (401, 403, 404):
            break
        time.sleep(pause)
    raise Unavailable(
        f"The schema registry gave no schema ({cause}). Check its address and credentials, and "
        "start again: no message was skipped."
    )
