"""Protobuf messages, bare or framed for a schema registry."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import pyarrow as pa

from streamsketch._base.errors import SketchError
from streamsketch._base.extras import require
from streamsketch.kafka._formats.decoded import Decoded, Headers, Wanted
from streamsketch.kafka._formats.mixed import by_schema
from streamsketch.kafka._formats.protobuf.columns import read_rows
from streamsketch.kafka._formats.protobuf.descriptors import given_type, registered_type
from streamsketch.kafka._formats.protobuf.fields import Field, fields_of
from streamsketch.kafka._formats.protobuf.indexes import indexed_frame_length
from streamsketch.kafka._formats.registry import Registry, unframed

_MOST_SCHEMAS = 1000


class ProtobufDecoder:
    def __init__(self, schema: Any, registry: Any) -> None:
        if (schema is None) == (registry is None):
            raise SketchError(
                'format="protobuf" needs either a schema, which is a message class or the path of '
                "a descriptor set, or a schema registry."
            )
        require("google.protobuf", "protobuf")
        if registry is None:
            find = given_type(schema)
        else:
            find = partial(registered_type, Registry(registry, "PROTOBUF"))
        self._type = lru_cache(_MOST_SCHEMAS)(find)
        self._fields = lru_cache(_MOST_SCHEMAS)(self._find_fields)

    def __call__(
        self, messages: list[bytes], wanted: Wanted = None, headers: Headers = None
    ) -> Decoded:
        # A frame is never mistaken for a value, since no field has the number 0.
        frames, values = unframed(messages, headers, indexed_frame_length)
        names = None if wanted is None else frozenset(wanted)
        return by_schema(frames, values, partial(self._decode, names))

    def _find_fields(self, frame: bytes, wanted: Wanted) -> tuple[Field, ...]:
        return fields_of(self._type(frame), wanted)

    def _decode(self, wanted: frozenset[str] | None, frame: bytes, values: list[bytes]) -> Decoded:
        fields = self._fields(frame, wanted)

        def convert(values: Sequence[bytes]) -> tuple[pa.RecordBatch, int]:
            return read_rows(values, fields), 1

        decoded = Decoded()
        decoded.add(values, range(len(values)), convert)
        return decoded.tidied()
