"""Kafka Connect's JSON envelope, in which each message has a schema beside its payload."""

import json
import re
from dataclasses import replace
from functools import lru_cache, partial
from itertools import repeat
from operator import itemgetter
from typing import Any

import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch.kafka._formats.decoded import Decoded, Headers, Wanted
from streamsketch.kafka._formats.json_rows import decode_json
from streamsketch.kafka._formats.logical import finish_for
from streamsketch.kafka._formats.mixed import by_schema
from streamsketch.kafka._formats.registry import json_frame_length, unframed
from streamsketch.kafka._formats.shapes import Shape

_WRITTEN = {
    **dict.fromkeys(("int8", "int16", "int32", "int64"), pa.int64()),
    **dict.fromkeys(("float", "double", "float32", "float64"), pa.float64()),
    "boolean": pa.bool_(),
    "string": pa.string(),
}
_OPENING = re.compile(r'\s*\{\s*"schema"\s*:\s*')
_BETWEEN = re.compile(r'\s*,\s*"payload"\s*:\s*')
_MOST_SCHEMAS = 16
# These stand where the text of a message's schema would.
_NO_ENVELOPE, _NO_PAYLOAD = "no envelope", "no payload"


class ConnectDecoder:
    """Gives the fields of the payloads. With `bare`, JSON without an envelope is read as it is."""

    def __init__(self, *, bare: bool = False) -> None:
        self._bare = bare
        # The schema is most of a message, and rarely changes. So it is recognised, not parsed:
        # these are the texts up to the payload that were last seen, with the schema in each.
        self._heads: dict[bytes, str] = {}

    def __call__(
        self, messages: list[bytes], wanted: Wanted = None, headers: Headers = None
    ) -> Decoded:
        decoded = by_schema(*self._opened(messages), partial(self._payloads, wanted))
        return replace(decoded, again=partial(self, wanted=wanted))

    def _opened(self, messages: list[bytes]) -> tuple[list[str], list[bytes]]:
        for head, schema in self._heads.items():
            if all(map(bytes.startswith, messages, repeat(head))) and all(
                map(bytes.endswith, messages, repeat(b"}}"))
            ):
                payloads = map(itemgetter(slice(len(head), -1)), messages)
                return [schema] * len(messages), list(payloads)
        pairs = list(map(self._open, messages))
        return [schema for schema, _ in pairs], [payload for _, payload in pairs]

    def _open(self, message: bytes) -> tuple[str, bytes]:
        if message.endswith(b"}}"):
            for head, schema in self._heads.items():
                if message.startswith(head):
                    return schema, message[len(head) : -1]
        if b'"payload"' not in message:
            return _NO_ENVELOPE, message
        try:
            envelope = json.loads(message)
            if not is_envelope(envelope):
                return _NO_ENVELOPE, message
            if envelope["payload"] is None:
                return _NO_PAYLOAD, b""
            schema = json.dumps(envelope["schema"])
            self._remember(message.decode(), schema)
            return schema, json.dumps(envelope["payload"]).encode()
        except (ValueError, RecursionError):
            return _NO_ENVELOPE, message

    def _remember(self, text: str, schema: str) -> None:
        if opening := _OPENING.match(text):
            _, end = json.JSONDecoder().raw_decode(text, opening.end())
            if between := _BETWEEN.match(text, end):
                recent = list(self._heads.items())[:_MOST_SCHEMAS]
                self._heads = dict([(text[: between.end()].encode(), schema), *recent])

    def _payloads(self, wanted: Wanted, schema: str, payloads: list[bytes]) -> Decoded:
        if schema == _NO_PAYLOAD:
            return Decoded()
        if schema == _NO_ENVELOPE and not self._bare:
            raise DataError(
                'The message is not a JSON object of a "schema" and a "payload". If the connector '
                'has schemas.enable=false, use format="json".'
            )
        if schema in (_NO_ENVELOPE, "null"):
            return decode_json(unframed(payloads, None, json_frame_length)[1], wanted)
        return typed_json(payloads, _payload_shape(schema).pruned(wanted))


def is_envelope(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and value.keys() == {"schema", "payload"}
        and isinstance(value["schema"], dict | None)
    )


def typed_json(messages: list[bytes], shape: Shape) -> Decoded:
    """JSON objects, with the fields of `shape` in its types."""
    parsed = decode_json(messages, frozenset(shape.names()))
    decoded = Decoded(failures=parsed.failures)
    for batch, indices in parsed.batches:
        assert isinstance(batch, pa.RecordBatch)
        decoded.add(batch.to_struct_array(), indices, lambda rows: (shape.rows(rows), 1))
    return decoded.tidied()


@lru_cache(_MOST_SCHEMAS)
def _payload_shape(text: str) -> Shape:
    try:
        shape = _shape(json.loads(text))
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
        raise DataError("The envelope's schema is not one of Kafka Connect.") from None
    if shape is None or shape.fields is None or shape.finish is not None:
        raise DataError("The envelope's schema is not a struct, so its payload is not a row.")
    return shape


def _shape(schema: dict[str, Any]) -> Shape | None:
    """None for a map with keys other than text, which is written as pairs of mixed types."""
    kind, scale = schema["type"], int((schema.get("parameters") or {}).get("scale", 0))
    finish = finish_for(schema.get("name"), scale)
    if kind == "struct":
        shapes = {field["field"]: _shape(field) for field in schema["fields"]}
        return Shape(finish=finish, fields={n: s for n, s in shapes.items() if s is not None})
    if kind == "array":
        items = _shape(schema["items"])
        return items and Shape(items=items)
    if kind == "map":
        values = _shape(schema["values"]) if schema["keys"]["type"] == "string" else None
        return values and Shape(values=values)
    return Shape(pa.string() if kind == "bytes" else _WRITTEN[kind], finish)
