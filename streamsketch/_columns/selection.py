"""Choosing a sketch's columns from its first batch."""

import json
import re
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa

from streamsketch._columns.batches import Batch, Matrix
from streamsketch._columns.encodings import Encoding, Place
from streamsketch._columns.layout import Layout, array_names, check_width
from streamsketch._columns.numbers import is_number, is_readable
from streamsketch._columns.vectors import Vector, is_number_list
from streamsketch._config import Options
from streamsketch._errors import DataError, listing, suggestion

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


def infer_layout(batch: Batch, options: Options, where: str = "") -> Layout:
    """The layout that `options` ask for, given the first rows."""
    array_width, index = None, set()
    if not isinstance(batch, Matrix):
        names, index = batch.schema.names, _stored_index(batch.schema)
    elif batch.names is None:
        array_width = check_width(batch.values.shape[1])
        names = array_names(array_width)
    else:
        names = batch.names
    offered = [name for name in names if name not in index] if index else names

    chosen = offered
    if options.columns is not None:
        chosen = _resolve("columns", options.columns, names, offered, where)
        if twice := _repeated(chosen):
            raise DataError(f"columns has {listing(twice)} more than once. Name each column once.")
    weights = _resolve(
        "weight", () if options.weight is None else [options.weight], names, offered, where
    )
    if excluded := {*_resolve("exclude", options.exclude, names, offered, where), *weights}:
        chosen = [name for name in chosen if name not in excluded]

    encodings: dict[str, Encoding] = {}
    ignored: dict[str, None] = {}
    if not isinstance(batch, Matrix):
        encodings, ignored = _classify(batch, chosen, options.columns is not None, where)
        chosen = [name for name in chosen if name not in ignored]
    if not chosen:
        found = f" Left out for their type: {listing(list(ignored))}." if ignored else ""
        raise DataError(
            f"{where or 'The data'} has no usable column.{found} "
            "A sketch needs numbers, booleans, decimals, or lists of them that share a length."
        )
    layout = Layout(tuple(chosen), encodings, tuple(ignored), array_width, *weights)
    if array_width is None and (twice := _repeated(layout.columns)):
        raise DataError(f"More than one column is named {listing(twice)}. Rename them.")
    return layout


def _classify(
    batch: pa.RecordBatch, chosen: Sequence[str], named: bool, where: str
) -> tuple[dict[str, Encoding], dict[str, None]]:
    """How to encode each column that is no plain number, and which cannot be used."""
    encodings: dict[str, Encoding] = {}
    ignored: dict[str, None] = {}
    wanted, numeric = set(chosen), set()
    for position, (name, kind) in enumerate(
        zip(batch.schema.names, batch.schema.types, strict=True)
    ):
        if name not in wanted or kind.id in numeric:
            continue
        if pa.types.is_primitive(kind) and is_number(kind):
            numeric.add(kind.id)
        elif is_number(kind) or (named and is_readable(kind)):
            continue
        elif is_number_list(kind) and (vector := Vector.of(batch.column(position))):
            encodings[name] = vector
        elif not named:
            ignored[name] = None
        else:
            holds = "lists that are empty or differ in length" if is_number_list(kind) else kind
            raise DataError(
                f"{Place(name, where)} holds {holds}, which cannot be read as numbers. "
                "Convert it, or leave it out of columns."
            )
    return encodings, ignored


def _resolve(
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
