"""The messages that vote on the columns. Most are alike, and one can then speak for all."""

import itertools
from collections.abc import Callable, Collection, Hashable, Iterator

import pyarrow as pa

from streamsketch._base.types import Array
from streamsketch._columns.arrow.numbers import is_list, list_lengths
from streamsketch._columns.arrow.structs import unnested
from streamsketch._columns.text import first_words, is_text
from streamsketch._sources.batches import Batch, Matrix


def representatives(
    batch: Batch, edges: Array, stride: int, whole: Collection[str]
) -> Iterator[tuple[Batch, Batch]]:
    """The rows of every `stride`th message, with those of the first that would vote as it does.

    `edges` are where the messages begin and end, and `whole` the structs that are not opened.
    """
    columns = [] if isinstance(batch, Matrix) else unnested(batch, whole).columns
    varying = [c for c in columns if c.null_count or not pa.types.is_primitive(c.type)]
    lookers = [_look_for(column.type) for column in varying]
    first: dict[Hashable, Batch] = {}
    for start, stop in itertools.islice(itertools.pairwise(edges.tolist()), 0, None, stride):
        parts = zip((column.slice(start, stop - start) for column in varying), lookers, strict=True)
        looks = tuple(look(part) if part.null_count < len(part) else None for part, look in parts)
        rows = batch.slice(start, stop - start)
        yield rows, first.setdefault(looks, rows)


def _look_for(kind: pa.DataType) -> Callable[[pa.Array], Hashable]:
    """Gives all that the choice of columns takes from values of this type, if any is not null."""
    if pa.types.is_primitive(kind) or pa.types.is_decimal(kind):
        return lambda values: True
    if is_text(kind):
        return lambda values: bool(first_words(values))
    if is_list(kind):
        return lambda values: frozenset(list_lengths(values).tolist())
    return lambda values: object()
