"""The fields of structs as columns of their own, named `a.b`."""

from collections.abc import Collection, Iterable, Iterator

import pyarrow as pa

from streamsketch._columns.arrow.entries import is_indexed
from streamsketch._columns.arrow.numbers import plain_array, plain_type


def parents(name: str) -> list[str]:
    """Every struct that `name` could be a field of. A dot may also be part of a name."""
    return [name[:at] for at, letter in enumerate(name) if letter == "."] if "." in name else []


def with_parents(names: Iterable[str]) -> tuple[str, ...]:
    names = tuple(names)
    above = dict.fromkeys(parent for name in names if "." in name for parent in parents(name))
    return tuple(dict.fromkeys((*names, *above))) if above else names


def leaves(name: str, column: pa.Array, whole: Collection[str]) -> Iterator[tuple[str, pa.Array]]:
    """A column, or its fields if it is a struct that is not to stay `whole`."""
    kind = plain_type(column.type)
    if name in whole or not pa.types.is_struct(kind) or not kind.num_fields or is_indexed(kind):
        yield name, column
        return
    for field, values in zip(kind, plain_array(column).flatten(), strict=True):
        yield from leaves(f"{name}.{field.name}", values, whole)


def unnested(
    batch: pa.RecordBatch, whole: Collection[str] = (), wanted: Collection[str] = ()
) -> pa.RecordBatch:
    """`batch` with fields for structs. A struct of nothing but nulls gets the `wanted` fields."""
    kinds = batch.schema.types
    if not any(pa.types.is_struct(plain_type(k)) or pa.types.is_null(k) for k in set(kinds)):
        return batch
    columns = zip(batch.schema.names, batch.columns, strict=True)
    found = [leaf for name, column in columns for leaf in leaves(name, column, whole)]
    names = {name for name, _ in found}
    untyped = {name for name, column in found if pa.types.is_null(column.type)}
    for name in wanted if untyped else ():
        if name not in names and untyped.intersection(parents(name)):
            found.append((name, pa.nulls(len(batch))))
    return pa.RecordBatch.from_arrays([c for _, c in found], [name for name, _ in found])
