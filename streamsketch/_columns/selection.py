"""Choosing a sketch's columns from its first batch."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any

import pyarrow as pa

from streamsketch._base.config import Options
from streamsketch._base.config.encodings import EXAMPLES
from streamsketch._base.errors import DataError, listing, suggestion
from streamsketch._columns.arrow.entries import holds_many
from streamsketch._columns.arrow.numbers import is_number, is_number_list, is_readable, plain_array
from streamsketch._columns.arrow.structs import parents, unnested
from streamsketch._columns.categories import Categories
from streamsketch._columns.encodings import Encoding, Place
from streamsketch._columns.hashed import Hashed
from streamsketch._columns.layout import Layout, array_names, check_width
from streamsketch._columns.text import (
    advice_on_text,
    holds_text,
    is_text,
    with_items,
    written_as_text,
)
from streamsketch._columns.vectors import Vector
from streamsketch._sources.batches import Batch, Matrix

_MOST_NAMED_UNCHECKED = 2**20
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


def column_names(batch: Batch) -> Sequence[str]:
    """The top-level columns."""
    if isinstance(batch, Matrix):
        return batch.names or array_names(check_width(batch.values.shape[1]))
    return batch.schema.names


def input_names(batch: Batch) -> tuple[Sequence[str], Sequence[str]]:
    """The top-level columns, and those of them that positions count."""
    names = column_names(batch)
    index = () if isinstance(batch, Matrix) else _stored_index(batch.schema)
    return names, [name for name in names if name not in index] if index else names


def infer_layout(
    batch: Batch,
    options: Options,
    where: str = "",
    check_size: Callable[[int], object] | None = None,
) -> Layout:
    """The layout that `options` ask for. `check_size` may refuse its width before it is named."""
    array_width = None
    if isinstance(batch, Matrix) and batch.names is None:
        array_width = check_width(batch.values.shape[1])
        if check_size and options.columns is None and array_width > _MOST_NAMED_UNCHECKED:
            check_size(array_width - len(options.exclude))
    names, offered = input_names(batch)
    declared = _declared(options, offered, where)
    fields: dict[str, list[str]] = {}
    if not isinstance(batch, Matrix):
        batch, fields = _with_fields(batch, declared)
        names = [*batch.schema.names, *fields]

    def named(option: str, keys: Sequence[str | int]) -> list[str]:
        return resolve(option, keys, names, offered, where)

    def expanded(keys: Sequence[str]) -> Sequence[str]:
        return [leaf for key in keys for leaf in fields.get(key, [key])] if fields else keys

    for name, (option, _) in declared.items():
        named(option, [name])
    asked = [] if options.columns is None else named("columns", options.columns)
    chosen = expanded(asked or offered)
    if asked and (twice := _repeated(chosen)):
        raise DataError(f"columns has {listing(twice)} more than once. Name each column once.")
    if not asked and declared:
        chosen = [*chosen, *sorted(declared.keys() - set(chosen))]
    weights = named("weight", () if options.weight is None else [options.weight])
    if excluded := {*expanded(named("exclude", options.exclude)), *weights}:
        chosen = [name for name in chosen if name not in excluded]

    encodings = {n: _encoding(batch, n, *declared[n]) for n in chosen if n in declared}
    ignored: dict[str, None] = {}
    if not isinstance(batch, Matrix):
        vectors, ignored = _classify(batch, set(chosen) - encodings.keys(), set(asked), where)
        chosen, encodings = [name for name in chosen if name not in ignored], encodings | vectors
    if not chosen:
        found = f" Left out for their type: {listing(list(ignored))}." if ignored else ""
        if texts := written_as_text([batch], ignored):
            found += f" {advice_on_text(texts)}."
        raise DataError(
            f"{where or 'The data'} has no usable column.{found} A sketch needs numbers, booleans, "
            "decimals, lists of them that share a length, or columns named in categories, hashed "
            "or sparse."
        )
    layout = Layout(
        tuple(chosen), encodings, tuple(ignored), array_width, next(iter(weights), None)
    )
    if check_size:
        check_size(layout.width)
    if array_width is None and (twice := _repeated(layout.columns)):
        raise DataError(f"More than one column is named {listing(twice)}. Rename them.")
    return layout


def _declared(options: Options, offered: Sequence[str], where: str) -> dict[str, tuple[str, Any]]:
    """For each column that an option encodes: that option, and its levels or size."""
    declared: dict[str, tuple[str, Any]] = {}
    for option in EXAMPLES:
        for key, value in getattr(options, option) or ():
            name = key if isinstance(key, str) else resolve(option, [key], (), offered, where)[0]
            if name in declared:
                raise DataError(
                    f"Column {name!r} is named in {declared[name][0]} and in {option}. Keep one."
                )
            declared[name] = option, value
    return declared


def _encoding(batch: Batch, name: str, option: str, value: Any) -> Encoding:
    if option != "categories":
        return Hashed(value) if option == "hashed" else Vector(value)
    fields = [] if isinstance(batch, Matrix) else batch.schema
    many = any(field.name == name and holds_many(field.type) for field in fields)
    return Categories(tuple(map(str, value)), not many)


def _with_fields(
    batch: pa.RecordBatch, whole: Collection[str]
) -> tuple[pa.RecordBatch, dict[str, list[str]]]:
    """`batch` with its structs opened, and the columns that each struct, at any depth, became."""
    flat, fields = unnested(batch, whole, whole), defaultdict(list)
    if flat is not batch:
        top, names = set(batch.schema.names), set(flat.schema.names)
        for name in flat.schema.names:
            for parent in () if name in top else parents(name):
                if parent not in names:
                    fields[parent].append(name)
    return flat, dict(fields)


def _classify(
    batch: pa.RecordBatch, wanted: set[str], named: set[str], where: str
) -> tuple[dict[str, Encoding], dict[str, None]]:
    """How to encode each column that is no plain number, and which cannot be used."""
    encodings: dict[str, Encoding] = {}
    ignored: dict[str, None] = {}
    numeric = set()
    for position, (name, kind) in enumerate(
        zip(batch.schema.names, batch.schema.types, strict=True)
    ):
        if name not in wanted or kind.id in numeric:
            continue
        if pa.types.is_primitive(kind) and is_number(kind):
            numeric.add(kind.id)
        elif is_number(kind) or (name in named and (is_readable(kind) or is_text(kind))):
            continue
        elif vector := Vector.of(
            _shape_of(batch.column(position), name in named), Place(name, where)
        ):
            encodings[name] = vector
        elif name not in named:
            ignored[name] = None
        else:
            holds = "lists that are empty or differ in length" if is_number_list(kind) else kind
            raise DataError(
                f"{Place(name, where)} holds {holds}, which cannot be read as numbers. "
                "Convert it, name it in categories, hashed or sparse, or leave it out of columns."
            )
    return encodings, ignored


def _shape_of(column: pa.Array, is_named: bool) -> pa.Array:
    """Lists of text that were asked for stand as lists of numbers, to find their length."""
    if not (is_named and holds_text(column.type)):
        return column
    lists = plain_array(column)
    return with_items(lists, pa.nulls(len(lists.flatten()), pa.float64()))


def resolve(
    option: str, keys: Sequence[str | int], names: Sequence[str], offered: Sequence[str], where: str
) -> list[str]:
    known = set(names) if keys else set()
    for key in keys:
        if isinstance(key, str) and key not in known:
            raise DataError(
                f"{where or 'The data'} has no column {key!r}, named in {option}. "
                f"{suggestion(key, names)}"
            )
        if isinstance(key, int) and not -len(offered) <= key < len(offered):
            raise DataError(
                f"{option} has position {key}, but {where or 'the data'} has {len(offered):,} "
                "columns. Positions count from 0."
            )
    return [key if isinstance(key, str) else offered[key] for key in keys]


def _repeated(names: Sequence[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _stored_index(schema: pa.Schema) -> set[str]:
    """The columns in which a dataframe library stored its index."""
    index = set(filter(_UNNAMED_INDEX.fullmatch, schema.names))
    try:
        stored = json.loads((schema.metadata or {})[b"pandas"])["index_columns"]
        return index | {name for name in stored if isinstance(name, str)}
    except (KeyError, TypeError, ValueError):
        return index
