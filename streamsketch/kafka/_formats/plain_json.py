"""`format="json"`: messages with or without a registry's frame, which may be meant as more."""

import json
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from streamsketch._base.errors import DataError, warn
from streamsketch.kafka._formats.connect import is_envelope, typed_json
from streamsketch.kafka._formats.decoded import Decoded, Headers, Wanted
from streamsketch.kafka._formats.json_rows import decode_json
from streamsketch.kafka._formats.logical import finish_for
from streamsketch.kafka._formats.mixed import by_schema
from streamsketch.kafka._formats.registry import Registry, json_frame_length, unframed
from streamsketch.kafka._formats.shapes import Shape

_MOST_SCHEMAS = 1000
_OPERATIONS = ("c", "r", "u", "d", "t")
_ADVICE = {
    "connect": "Kafka Connect's envelope of a schema and a payload. As plain JSON, decimals are "
    'text and times are mere numbers. Pass format="connect" to read the payloads with their types.',
    "debezium": "Debezium's change events. As plain JSON, an update counts as a new row, a delete "
    'takes nothing out, and log positions become columns. Pass format="debezium" to follow the '
    "table.",
}


class JsonDecoder:
    """A registry is needed only for the logical types that Connect's converter declares there."""

    def __init__(self, registry: Any = None) -> None:
        self._registry = None if registry is None else Registry(registry, "JSON")
        self._shape = lru_cache(_MOST_SCHEMAS)(self._find_shape)
        self._unsaid = set(_ADVICE)

    def __call__(
        self, messages: list[bytes], wanted: Wanted = None, headers: Headers = None
    ) -> Decoded:
        if self._registry is None:
            frames, values = unframed(messages, None, json_frame_length)
            decoded = decode_json(values, wanted)
            if values is not messages:
                decoded = replace(decoded, again=partial(self, wanted=wanted))
        else:
            frames, values = unframed(messages, headers, json_frame_length)
            decoded = by_schema(frames, values, partial(self._typed, wanted))
        # A sample is enough, since a topic holds such messages by the thousand or not at all.
        for value in [*values[:2], *values[-1:], *(values[i] for i, _ in decoded.failures[:1])]:
            if (format := _better_format(value)) in self._unsaid:
                self._unsaid.remove(format)
                warn(f"The messages look like {_ADVICE[format]}")
        return decoded

    def _typed(self, wanted: Wanted, frame: bytes, values: list[bytes]) -> Decoded:
        shape = self._shape(frame) if frame else None
        if shape is None:
            return decode_json(values, wanted)
        return typed_json(values, shape.pruned(wanted))

    def _find_shape(self, frame: bytes) -> Shape | None:
        assert self._registry is not None
        text = self._registry.schema(frame).schema_str
        # Other schemas may allow fields that they do not list, and state no units.
        if '"connect.index"' not in text:
            return None
        try:
            shape = _converter_shape(json.loads(text))
        except (AttributeError, TypeError, ValueError) as error:
            raise DataError(f"The message's schema is not a valid JSON Schema: {error}") from None
        return shape if shape.fields else None


def _converter_shape(schema: dict[str, Any]) -> Shape:
    """Connect's JsonSchemaConverter gives a logical type's name as the title."""
    choices = [each for each in schema.get("oneOf", ()) if each.get("type") != "null"]
    if len(choices) == 1:
        return _converter_shape(choices[0])
    scale = int(schema.get("connect.parameters", {}).get("scale", 0))
    finish = finish_for(title, scale) if "." in (title := schema.get("title", "")) else None
    if "properties" in schema:
        fields = {name: _converter_shape(each) for name, each in schema["properties"].items()}
        return Shape(finish=finish, fields=fields)
    if "items" in schema:
        return Shape(items=_converter_shape(schema["items"]))
    return Shape(finish=finish)


def _better_format(message: bytes) -> str:
    if b'"payload"' not in message and b'"op"' not in message:
        return ""
    try:
        value = json.loads(message)
    except (ValueError, RecursionError):
        return ""
    event = value["payload"] if is_envelope(value) else value
    is_change = isinstance(event, dict) and event.get("op") in _OPERATIONS
    if is_change and {"before", "after"} & event.keys():
        return "debezium"
    return "connect" if is_envelope(value) else ""
