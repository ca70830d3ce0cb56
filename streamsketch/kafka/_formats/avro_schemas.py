"""Avro schemas, prepared so that times and decimals are converted a column at a time.

fastavro would make a Python object of each, which is slow, and fails on a timestamp beyond the
year 9999 even in a field that nobody uses.
"""

from functools import reduce
from typing import Any

import pyarrow as pa

from streamsketch._base.errors import warn
from streamsketch.kafka._formats.logical import finish_for
from streamsketch.kafka._formats.shapes import Shape

_WRITTEN = {
    **dict.fromkeys(("int", "long"), pa.int64()),
    **dict.fromkeys(("float", "double"), pa.float64()),
    **dict.fromkeys(("string", "enum"), pa.string()),
    **dict.fromkeys(("bytes", "fixed"), pa.binary()),
    "boolean": pa.bool_(),
    "null": pa.null(),
}
_COUNTS = ("int", "long")
_HIDDEN = "streamsketch.logicalType"
_PARSED, _NAMED = "__fastavro_parsed", "__named_schemas"


def prepared(avro: Any, schema: Any, references: list[Any]) -> tuple[Any, bool, Shape]:
    """The schema for fastavro, whether it wraps the value in a record, and the shape of a row."""
    known = schema.get(_NAMED, {}) if isinstance(schema, dict) else {}
    named = {name: _hidden(each) for name, each in known.items()}
    for reference in references:
        avro.parse_schema(_hidden(reference), named)
    # Only a record's parsed schema keeps the types that other schemas define.
    is_wrapped = not (isinstance(schema, dict) and schema.get("type") == "record")
    if is_wrapped:
        fields = [{"name": "value", "type": schema}]
        schema = {"type": "record", "name": "StreamsketchMessage", "fields": fields}
    parsed = avro.parse_schema(_hidden(schema), named)
    value = parsed["fields"][0]["type"] if is_wrapped else parsed
    return parsed, is_wrapped, _shape(_rows(value), named, ())


def _hidden(schema: Any, in_choice: bool = False) -> Any:
    """With logical types under another key, except where only fastavro sees a union's branch."""
    if isinstance(schema, list):
        return [_hidden(branch, len(_branches(schema)) > 1) for branch in schema]
    if not isinstance(schema, dict):
        return schema
    copy = {key: value for key, value in schema.items() if key not in (_PARSED, _NAMED)}
    if "logicalType" in copy and not in_choice and copy["logicalType"] != "uuid":
        copy[_HIDDEN] = copy.pop("logicalType")
    for key in {"type", "items", "values", "fields"} & copy.keys():
        copy[key] = _hidden(copy[key])
    return copy


def _branches(union: list[Any]) -> list[Any]:
    return [branch for branch in union if branch not in ("null", {"type": "null"})]


def _rows(schema: Any) -> list[Any]:
    """The union of all that may be a row, in a value that is a row or an array of rows."""
    if isinstance(schema, list):
        return [row for branch in _branches(schema) for row in _rows(branch)]
    if isinstance(schema, dict) and schema["type"] == "array":
        return _rows(schema["items"])
    return [] if isinstance(schema, str) and schema in _WRITTEN else [schema]


def _shape(schema: Any, named: dict[str, Any], inside: tuple[str, ...]) -> Shape:
    if isinstance(schema, list):
        shapes = [_shape(branch, named, inside) for branch in _branches(schema)]
        return reduce(_either, shapes) if shapes else Shape(pa.null())
    if isinstance(schema, str):
        if schema in _WRITTEN:
            return Shape(_WRITTEN[schema])
        # A type that contains itself has no fixed depth, so its values say what it is.
        return Shape() if schema in inside else _shape(named[schema], named, inside)
    if finish_for(schema.get("logicalType")) or schema.get("logicalType") == "uuid":
        return Shape()
    kind, scale = schema["type"], schema.get("scale", 0)
    if _HIDDEN not in schema:
        scale = int(schema.get("connect.parameters", {}).get("scale", scale))
    finish = finish_for(schema.get(_HIDDEN), scale) or finish_for(schema.get("connect.name"), scale)
    if kind in ("record", "error"):
        inside = (*inside, schema["name"])
        fields = {field["name"]: _shape(field["type"], named, inside) for field in schema["fields"]}
        return Shape(finish=finish, fields=fields)
    if kind == "array":
        return Shape(items=_shape(schema["items"], named, inside))
    if kind == "map":
        return Shape(values=_shape(schema["values"], named, inside))
    # The specification says to ignore a logical type on a type that it does not suit.
    suits = kind in ("bytes", "fixed") if schema.get(_HIDDEN) == "decimal" else kind in _COUNTS
    if _HIDDEN in schema and not suits:
        return Shape(_WRITTEN[kind])
    is_hinted = kind not in ("bytes", "fixed") and schema.get(_HIDDEN, "nanos").endswith("nanos")
    return Shape(_WRITTEN[kind], finish, is_hinted=is_hinted and finish is not None)


def _either(first: Shape, second: Shape) -> Shape:
    if first == second:
        return first
    if first.fields is None or second.fields is None or first.finish or second.finish:
        return Shape()
    fields = first.fields | second.fields
    for name in first.fields.keys() & second.fields.keys():
        one, other = first.fields[name], second.fields[name]
        fields[name] = _either(one, other)
        if one.finish is not other.finish:  # Such as two units of time, now past telling apart.
            del fields[name]
            warn(
                f"The Avro field {name!r} is left out, because the records of a union give it "
                "different logical types. Give it one type, or decode with a function."
            )
    return Shape(fields=fields)
