"""From the name of a format to the function that decodes a list of messages."""

from collections.abc import Callable
from typing import Any

import pyarrow as pa

from streamsketch._base.errors import SketchError, suggestion
from streamsketch.kafka._formats.avro import AvroDecoder
from streamsketch.kafka._formats.connect import ConnectDecoder
from streamsketch.kafka._formats.debezium import ChangeDecoder
from streamsketch.kafka._formats.decoded import Decoder, one_by_one
from streamsketch.kafka._formats.plain_json import JsonDecoder
from streamsketch.kafka._formats.protobuf import ProtobufDecoder

_FORMATS = ("json", "arrow", "avro", "protobuf", "connect", "debezium")


def decoder_for(
    format: str | Callable[[bytes], Any],
    *,
    schema: Any = None,
    schema_registry: Any = None,
    time: str | None = None,
) -> Decoder:
    """A decoder that lists bad messages, and raises only where a message is not to blame.

    `time` is a field whose unit, if the schema gives any sign of it, is to be used.
    """
    if not callable(format) and format not in _FORMATS:
        raise SketchError(f"There is no format {format!r}. {suggestion(str(format), _FORMATS)}")
    if format == "debezium":
        return ChangeDecoder(schema, schema_registry)
    if format == "avro":
        return AvroDecoder(schema, schema_registry, frozenset([time] if time else ()))
    if format == "protobuf":
        return ProtobufDecoder(schema, schema_registry)
    if schema is not None:
        raise SketchError('A schema goes with format="avro", "protobuf" or "debezium" only.')
    if format == "json":
        return JsonDecoder(schema_registry)
    if schema_registry is not None:
        raise SketchError(
            'A schema registry goes with format="avro", "protobuf", "json" or "debezium" only.'
        )
    if format == "connect":
        return ConnectDecoder()
    read = format if callable(format) else _read_arrow
    return lambda messages, wanted=None, headers=None: one_by_one(read, messages)


def _read_arrow(message: bytes) -> pa.Table:
    source = pa.BufferReader(message)
    if message.startswith(b"ARROW1"):
        table = pa.ipc.open_file(source).read_all()
    else:
        table = pa.ipc.open_stream(source).read_all()
        while source.tell() < len(message):
            table = pa.concat_tables([table, pa.ipc.open_stream(source).read_all()])
    # The kernels read buffers in place, and trust their lengths and offsets.
    table.validate(full=True)
    return table
