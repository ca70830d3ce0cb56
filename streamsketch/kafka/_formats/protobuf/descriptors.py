"""Finding a message's type: in a class, a descriptor set or a schema registry."""

import base64
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from streamsketch._base.errors import DataError, SketchError, listing, suggestion
from streamsketch._base.extras import require
from streamsketch.kafka._formats.protobuf.indexes import indexed_name
from streamsketch.kafka._formats.registry import Registry

_GOOGLE_FILE = re.compile(r"google/(protobuf|type)/(\w+)\.proto")
_HOW = "Make one with: protoc --include_imports --descriptor_set_out=FILE your.proto"


def registered_type(registry: Registry, frame: bytes) -> Any:
    found = registry.schema(frame)
    files = []
    # The registry does not know the name of a file that nothing refers to.
    texts = [*registry.references(found), ("message of a topic.proto", found.schema_str)]
    try:
        for name, text in texts:
            file = _protos().FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
            file.name = name
            files.append(file)
        pool = _pool(files)
    except ImportError:
        raise
    except Exception as error:
        # Every message of this schema would be lost, and none is at fault.
        raise SketchError(
            f"The registry's Protobuf schema cannot be loaded ({error}). Give a message class or "
            "a descriptor set as the schema instead: no message was skipped."
        ) from error
    return pool.FindMessageTypeByName(indexed_name(files[-1], frame))


def given_type(schema: Any) -> Callable[[bytes], Any]:
    """A function from a message's frame, which may be empty, to its descriptor."""
    if isinstance(schema, str | os.PathLike):
        return _from_set(os.fspath(schema))
    descriptor = getattr(schema, "DESCRIPTOR", schema)
    if not hasattr(descriptor, "fields_by_number"):
        raise SketchError(
            "A Protobuf schema is a message class, such as events_pb2.Event, or the path of a "
            f"descriptor set, not {type(schema).__name__}."
        )
    return _only(descriptor)


def _only(descriptor: Any) -> Callable[[bytes], Any]:
    file = _protos().FileDescriptorProto.FromString(descriptor.file.serialized_pb)

    def checked(frame: bytes) -> Any:
        # Another type's fields would often pass for this one's.
        if frame and (name := indexed_name(file, frame)) != descriptor.full_name:
            raise DataError(f"The message's frame says it is {name}, not {descriptor.full_name}.")
        return descriptor

    return checked


def _from_set(given: str) -> Callable[[bytes], Any]:
    path, name = given, ""
    if "#" in given and not os.path.exists(given):
        path, _, name = given.rpartition("#")
    content = Path(path).read_bytes()
    try:
        files = list(_protos().FileDescriptorSet.FromString(content).file)
        pool = _pool(files)
    except ImportError:
        raise
    except Exception as error:
        raise SketchError(f"{path} is not a whole descriptor set ({error}). {_HOW}") from error
    imported = {dependency for file in files for dependency in file.dependency}
    roots = [file for file in files if file.name not in imported]
    types = [t for f in roots for t in pool.FindFileByName(f.name).message_types_by_name.values()]
    if not types:
        raise SketchError(f"{path} describes no message type. {_HOW}")
    if name:
        return _only(_named(pool, types, name, path))
    # A row is the type that is no field of another.
    parts = {f.message_type for t in types for f in t.fields if f.message_type != t}
    outer = [each for each in types if each not in parts] or types

    def chosen(frame: bytes) -> Any:
        if frame and len(roots) == 1:
            return pool.FindMessageTypeByName(indexed_name(roots[0], frame))
        if len(outer) > 1:
            raise SketchError(
                f"{path} has the message types {listing([each.full_name for each in outer])}. "
                f'Name the one in the topic, as in schema="{path}#{outer[0].full_name}".'
            )
        return _only(outer[0])(frame)

    return chosen


def _named(pool: Any, types: list[Any], name: str, path: str) -> Any:
    short = [each.full_name for each in types if each.name == name]
    try:
        return pool.FindMessageTypeByName(short[0] if len(short) == 1 else name)
    except KeyError:
        hint = suggestion(name, [each.full_name for each in types])
        raise SketchError(f"{path} has no message type {name!r}. {hint}") from None


def _protos() -> Any:
    return require("google.protobuf.descriptor_pb2", "protobuf")


def _pool(files: list[Any]) -> Any:
    """A pool of its own, since versions of a schema use the same names."""
    pool = require("google.protobuf.descriptor_pool", "protobuf").DescriptorPool()
    by_name, added = {file.name: file for file in files}, set()

    def add(name: str) -> None:
        if name not in added:
            added.add(name)
            file = by_name[name] if name in by_name else _built_in(name)
            for dependency in file.dependency:
                add(dependency)
            pool.Add(file)

    for name in by_name:
        add(name)
    return pool


def _built_in(name: str) -> Any:
    """A file that a registry takes for granted. Importing its module makes it known."""
    if match := _GOOGLE_FILE.fullmatch(name):
        require(f"google.{match[1]}.{match[2]}_pb2", "protobuf")
    elif name.startswith("confluent/"):
        require("confluent_kafka.schema_registry.protobuf", "kafka,protobuf")
    else:
        raise ValueError(f"it imports {name}, which is missing")
    file = require("google.protobuf.descriptor_pool", "protobuf").Default().FindFileByName(name)
    return _protos().FileDescriptorProto.FromString(file.serialized_pb)
