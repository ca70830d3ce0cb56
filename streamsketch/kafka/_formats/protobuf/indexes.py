"""The message indexes that end a Protobuf frame: a count and a path, as zigzag varints."""

from collections.abc import Iterator
from typing import Any

from streamsketch._base.errors import DataError
from streamsketch.kafka._formats.registry import frame_length

# Far more than any nesting of message types needs.
_MOST_BYTES = 200


def indexed_frame_length(message: bytes) -> int:
    """0 if there is no whole frame."""
    return _parsed(message)[1] if frame_length(message) else 0


def indexed_name(file: Any, frame: bytes) -> str:
    """The full name of the message type that a frame picks from a `FileDescriptorProto`."""
    path, end = _parsed(frame)
    if not end or not frame_length(frame):
        raise DataError("The schema id is not followed by message indexes.")
    names, types = [file.package] if file.package else [], file.message_type
    for index in path:
        if not 0 <= index < len(types):
            raise DataError(f"The schema has no message type at the indexes {path}.")
        names.append(types[index].name)
        types = types[index].nested_type
    return ".".join(names)


def _parsed(frame: bytes) -> tuple[list[int], int]:
    numbers = []
    for number, end in _varints(frame, frame_length(frame)):
        numbers.append(number)
        if len(numbers) == numbers[0] + 1:
            # A count of zero is short for the first type.
            return numbers[1:] or [0], end
    return [], 0


def _varints(frame: bytes, start: int) -> Iterator[tuple[int, int]]:
    value = shift = 0
    for end, byte in enumerate(frame[start : start + _MOST_BYTES], start + 1):
        value, shift = value | (byte & 127) << shift, shift + 7
        if byte < 128:
            yield (value >> 1) ^ -(value & 1), end
            value = shift = 0
