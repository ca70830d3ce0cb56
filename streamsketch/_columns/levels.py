"""Finding the levels of categorical columns, in a read of their own."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

from streamsketch._base.config import MOST_COLUMNS, Options
from streamsketch._base.config.encodings import Key
from streamsketch._base.errors import DataError, SketchError, listing
from streamsketch._columns.arrow.entries import entries_of
from streamsketch._columns.arrow.labels import Labels, in_order
from streamsketch._columns.arrow.structs import unnested, with_parents
from streamsketch._columns.encodings import Place
from streamsketch._columns.selection import input_names, resolve
from streamsketch._sources.batches import Batch, Matrix, is_one_shot
from streamsketch._sources.scan import located_batches, scan

# For each column that was there: the labels seen.
Found: TypeAlias = dict[Key, set[Any]]


def with_levels(options: Options, find: Callable[[list[Key]], Iterable[Found]]) -> Options:
    """`options` with levels for the categories that lack them, from all that `find` gives."""
    if not (keys := options.open_categories):
        return options
    parts = list(find(keys))
    levels = {key: in_order(x for part in parts for x in part.get(key, ())) for key in keys}
    if empty := [key for key in keys if not levels[key]]:
        raise DataError(
            f"Found no levels for {listing(empty)}, named in categories: the data has no values "
            "there. Declare the levels, or leave the column out."
        )
    pairs = tuple((key, given or tuple(levels[key])) for key, given in options.categories or ())
    return replace(options, categories=pairs)


def levels_of(data: Any, keys: list[Key]) -> Iterator[Found]:
    if is_one_shot(data):
        raise SketchError(
            f"Finding the levels of {listing(keys)} takes a read of its own, and "
            "this data can be read only once. Declare them, as in "
            f"categories={{{keys[0]!r}: [...]}}, or use hashed."
        )
    first = next((head for file in scan(data) if len(head := file.outline())), None)
    if first is not None:
        names = named_in(first, keys)
        located = located_batches(data, with_parents(names), len(names))
        found = levels_in((each.batch for each in located), list(names), checked=True)
        yield {key: found[name] for key, name in zip(keys, names, strict=True)}


def named_in(batch: Batch, keys: list[Key]) -> list[str]:
    names, offered = input_names(batch)
    if not isinstance(batch, Matrix):
        whole = [key for key in keys if isinstance(key, str)]
        names = unnested(batch, whole, whole).schema.names
    return resolve("categories", keys, names, offered, "")


def levels_in(rows: Iterable[Batch], keys: list[Key], *, checked: bool = False) -> Found:
    """The first batch must have the columns, unless their names are `checked` already."""
    found: Found = {key: set() for key in keys}
    names = list(map(str, keys)) if checked else None
    for batch in filter(len, rows):
        names = names or named_in(batch, keys)
        batch = batch if isinstance(batch, Matrix) else unnested(batch, names)
        present = input_names(batch)[0]
        for key, name in zip(keys, names, strict=True):
            if name in present:
                column, place = batch.column(present.index(name)), Place(name)
                found[key].update(Labels.of(entries_of(column, place).keys, place).used())
            if len(found[key]) > MOST_COLUMNS:
                raise DataError(
                    f"Column {name!r} has more than {MOST_COLUMNS:,} levels. Use hashed for it."
                )
    return found
