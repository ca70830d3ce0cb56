"""The fields of a message type that are to be read, and how each is encoded."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from streamsketch._linalg.kernels.messages.protobuf import (
    DELIMITED,
    FIXED32,
    FIXED64,
    GROUP,
    VARINT,
)
from streamsketch.kafka._formats.logical import Finish
from streamsketch.kafka._formats.protobuf.well_known import WELL_KNOWN
from streamsketch.kafka._formats.shapes import within

# In the order of FieldDescriptorProto.Type, which counts from 1.
_KINDS = (
    *("double", "float", "int64", "uint64", "int32", "fixed64", "fixed32", "bool", "string"),
    *("group", "message", "bytes", "uint32", "enum", "sfixed32", "sfixed64", "sint32", "sint64"),
)
_WIRES = {
    **dict.fromkeys(("double", "fixed64", "sfixed64"), FIXED64),
    **dict.fromkeys(("float", "fixed32", "sfixed32"), FIXED32),
    **dict.fromkeys(("string", "bytes", "message"), DELIMITED),
    "group": GROUP,
}
_REPEATED = 3
# These hold values of any type, so their fields mean nothing as columns.
_UNTYPED = {f"google.protobuf.{name}" for name in ("Any", "ListValue", "Struct", "Value")}


@dataclass(frozen=True)
class Field:
    name: str
    number: int
    kind: str
    is_repeated: bool
    # What an absent field counts as, where None is null.
    default: Any
    oneof: str | None
    # False for one that is only found because it displaces the other members of its oneof.
    is_read: bool = True
    is_map: bool = False
    labels: dict[int, str] | None = None
    fields: tuple["Field", ...] = ()
    finish: Finish | None = None

    @property
    def wire(self) -> int:
        return _WIRES.get(self.kind, VARINT)

    @property
    def width(self) -> int:
        """The bytes of a number, or 0 for a varint."""
        return {FIXED64: 8, FIXED32: 4}.get(self.wire, 0)

    @property
    def allowed_wires(self) -> int:
        """A bit for each. Repeated numbers may be packed or not, whatever the schema says."""
        if not self.is_read:
            return 0xFF
        return 1 << self.wire | (self.is_repeated and self.wire != GROUP) << DELIMITED


def fields_of(
    message: Any, wanted: Collection[str] | None, inside: tuple[str, ...] = ()
) -> tuple[Field, ...]:
    inside = (*inside, message.full_name)
    fields = [_field(each, within(each.name, wanted), inside) for each in message.fields]
    oneofs = {field.oneof for field in fields if field.is_read} - {None}
    return tuple(field for field in fields if field.is_read or field.oneof in oneofs)


def _field(field: Any, wanted: list[str] | None, inside: tuple[str, ...]) -> Field:
    is_repeated = field.is_repeated if hasattr(field, "is_repeated") else field.label == _REPEATED
    oneof, message = field.containing_oneof, field.message_type
    # An entry of a map always has a key and a value.
    is_optional = field.has_presence and not field.containing_type.GetOptions().map_entry
    is_null = is_repeated or message or (is_optional and (oneof or not field.has_default_value))
    common = (
        *(field.name, field.number, _KINDS[field.type - 1], is_repeated),
        None if is_null else field.default_value,
        oneof.name if oneof and len(oneof.fields) > 1 else None,
    )
    if wanted == []:
        return Field(*common, is_read=False)
    if field.enum_type:
        # Of two names for one number, the first counts.
        return Field(*common, labels={v.number: v.name for v in list(field.enum_type.values)[::-1]})
    if not message:
        return Field(*common)
    # A type that contains itself is followed only as far as a wanted name leads.
    if message.full_name in _UNTYPED or (wanted is None and message.full_name in inside):
        return Field(*common, is_read=False)
    is_map, finish = message.GetOptions().map_entry, WELL_KNOWN.get(message.full_name)
    fields = fields_of(message, None if is_map or is_repeated or finish else wanted, inside)
    is_whole = not is_map or len(fields) == len(("key", "value"))
    return Field(*common, is_read=is_whole, is_map=is_map, fields=fields, finish=finish)
