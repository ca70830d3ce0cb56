"""What a schema says about a value, and giving parsed columns the types that it declares."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch.kafka._formats.logical import Finish


@dataclass(frozen=True)
class Shape:
    """A plain value, a struct, a list or a map. With nothing set, any value stays as it is."""

    # The type of a value as it is written, and what then makes a time or a decimal of it.
    written: pa.DataType | None = None
    finish: Finish | None = None
    fields: "dict[str, Shape] | None" = None
    items: "Shape | None" = None
    # Of a map, which is read as a struct with a field for each key.
    values: "Shape | None" = None
    # Whether `finish` makes a time of what Avro's own readers give as a number or as text.
    is_hinted: bool = False

    def unhinted(self, time: Collection[str]) -> "Shape":
        """With hinted times as they are written, but for those that these dotted names lead to."""
        if self.is_hinted:
            return Shape(self.written)
        fields = self.fields and {
            name: shape if (inner := within(name, time)) is None else shape.unhinted(inner)
            for name, shape in self.fields.items()
        }
        items, values = (each and each.unhinted(()) for each in (self.items, self.values))
        return replace(self, fields=fields, items=items, values=values)

    def pruned(self, wanted: Collection[str] | None) -> "Shape":
        """With only the fields that these dotted names lead to."""
        if wanted is None or self.fields is None or self.finish is not None:
            return self
        below = ((name, shape, within(name, wanted)) for name, shape in self.fields.items())
        return replace(self, fields={n: s.pruned(w) for n, s, w in below if w is None or w})

    def names(self) -> Iterator[str]:
        """The dotted names of the fields that are no structs."""
        for name, shape in (self.fields or {}).items():
            yield from (f"{name}.{n}" for n in shape.names()) if shape.fields else [name]

    def typed(self, column: pa.Array, name: str = "") -> pa.Array:
        try:
            if self.finish is not None:
                return self.finish(column)
            if self.written is not None:
                return _cast(column, self.written)
        except (pa.ArrowException, DataError, TypeError) as error:
            raise DataError(f"The field {name!r} does not fit its schema: {error}") from None
        kind = column.type
        if self.fields is not None and (pa.types.is_struct(kind) or pa.types.is_null(kind)):
            return _struct(self.fields, column, name)
        if self.values is not None and pa.types.is_struct(kind):
            return _struct({field.name: self.values for field in kind}, column, name)
        if self.items is not None and pa.types.is_list(kind):
            items = self.items.typed(column.values, name)
            own = column.buffers()[:2]
            return pa.Array.from_buffers(
                pa.list_(items.type), len(column), own, offset=column.offset, children=[items]
            )
        return column

    def rows(self, column: pa.Array) -> pa.RecordBatch:
        return as_batch(self.typed(column))


def within(field: str, wanted: Collection[str] | None) -> list[str] | None:
    """The wanted names inside a field. None stands for all, and none means that it is not used."""
    if wanted is None or field in wanted:
        return None
    return [name[len(field) + 1 :] for name in wanted if name.startswith(f"{field}.")]


def as_batch(rows: pa.StructArray) -> pa.RecordBatch:
    if not rows.type.num_fields:
        raise DataError("The message has none of the fields that are in use.")
    return pa.RecordBatch.from_struct_array(rows)


def _cast(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if column.type == kind:
        return column
    # Text is cast too, since JSON has no way but "NaN" and "Infinity" to write those.
    return column.cast(kind, safe=not pa.types.is_floating(kind))


def _struct(shapes: dict[str, Shape], column: pa.Array, name: str) -> pa.Array:
    if not shapes:
        return pa.nulls(len(column), pa.struct([]))
    found = {}
    if not pa.types.is_null(column.type):
        found = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
    absent, prefix = pa.nulls(len(column)), f"{name}." if name else ""
    children = [shape.typed(found.get(key, absent), prefix + key) for key, shape in shapes.items()]
    mask = column.is_null() if column.null_count else None
    return pa.StructArray.from_arrays(children, list(shapes), mask=mask)
