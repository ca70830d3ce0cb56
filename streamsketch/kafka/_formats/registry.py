"""Confluent's schema registry, and the frames by which messages name their schemas in it.

A frame is a zero byte and a 4-byte id, or a one byte and a 16-byte GUID. Protobuf adds the indexes
that lead to a message type within the schema. It stands before the value, or in a header.
"""

import time
import uuid
from collections.abc import Callable, Mapping
from itertools import repeat
from operator import itemgetter
from typing import Any

from streamsketch._base.errors import DataError, SketchError
from streamsketch._base.extras import require
from streamsketch.kafka._formats.decoded import Headers, Unavailable

_HEADER = "__value_schema_id"
_FRAME_BYTES = {b"\0": 5, b"\1": 17}
_NO_SUCH_SCHEMA = 40403
_RETRY_SECONDS = (0.5, 1, 2, 4, 8)
_TITLES = {"AVRO": "Avro", "JSON": "JSON", "PROTOBUF": "Protobuf"}


def frame_length(message: bytes) -> int:
    """0 if there is no frame."""
    length = _FRAME_BYTES.get(message[:1], 0)
    return length if len(message) >= length else 0


def json_frame_length(message: bytes) -> int:
    """UTF-16 may start with a zero byte too."""
    length = frame_length(message)
    return length if length and message[length:].lstrip()[:1] in (b"{", b"[") else 0


def unframed(
    messages: list[bytes], headers: Headers, length_of: Callable[[bytes], int] = frame_length
) -> tuple[list[bytes], list[bytes]]:
    """Each message's frame, which is empty if it has none, and its value."""
    pairs = list(headers or ())
    if any(pairs):
        # As in Confluent's clients, a header comes first: an Avro value may start with a zero.
        frames = [dict(each).get(_HEADER) if each else None for each in pairs]
        if all(frames):
            return list(filter(None, frames)), messages
    else:
        length = length_of(messages[0]) if messages else 0
        if length and all(map(bytes.startswith, messages, repeat(frame := messages[0][:length]))):
            return [frame] * len(messages), list(map(itemgetter(slice(length, None)), messages))
        if min(messages, default=b"") >= b"\2":
            return [b""] * len(messages), messages
        frames = [None] * len(messages)
    cuts = [0 if frame else length_of(m) for frame, m in zip(frames, messages, strict=True)]
    return (
        [frame or m[:cut] for frame, m, cut in zip(frames, messages, cuts, strict=True)],
        [m[cut:] for m, cut in zip(messages, cuts, strict=True)],
    )


class Registry:
    """The schemas of one type: "AVRO", "JSON" or "PROTOBUF"."""

    def __init__(self, registry: Any, schema_type: str) -> None:
        self._client, self._type = _client(registry), schema_type
        # Otherwise Protobuf comes as .proto text, which only a compiler reads.
        self._form = {"fmt": "serialized"} if schema_type == "PROTOBUF" else {}

    def schema(self, frame: bytes) -> Any:
        if not (length := frame_length(frame)):
            raise DataError(
                "The message has no schema id, neither in a header nor after a leading zero byte."
            )
        name: int | str
        if frame[0]:
            name = str(uuid.UUID(bytes=frame[1:length]))
            found = _ask(self._client.get_schema_by_guid, name, **self._form)
        else:
            name = int.from_bytes(frame[1:length], "big")
            found = _ask(self._client.get_schema, name, **self._form) if name < 2**31 else None
        if found is None:
            raise DataError(f"The schema registry has no schema with id {name}.")
        if (kind := found.schema_type or "AVRO") != self._type:
            raise DataError(
                f"The schema with id {name} is {_TITLES.get(kind, kind)}, not "
                f'{_TITLES[self._type]}. Such messages need format="{kind.lower()}".'
            )
        return found

    def references(self, schema: Any) -> list[tuple[str, str]]:
        """The name and text of all that `schema` refers to, each after what it needs itself."""
        found: list[tuple[str, str]] = []
        seen = set()

        def follow(schema: Any) -> None:
            for reference in schema.references or ():
                if (key := (reference.name, reference.subject, reference.version)) not in seen:
                    seen.add(key)
                    # Messages outlive their schemas, so versions that were deleted count.
                    version = _ask(self._client.get_version, *key[1:], deleted=True, **self._form)
                    if version is None:
                        raise Unavailable(f"The schema registry lacks the subject {key[1]!r}.")
                    follow(version.schema)
                    found.append((reference.name, version.schema.schema_str))

        follow(schema)
        return found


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


def _ask(request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """The registry's answer, or None if it says that there is no such schema."""
    for pause in (*_RETRY_SECONDS, None):
        try:
            return request(*arguments, **options)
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
