"""The messages that vote on the columns. Most are alike, and one can then speak for all."""

import itertools
from collections.abc import Collection, Hashable, Iterator

import numpy as np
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
    first: dict[Hashable, Batch] = {}
    for start, stop in itertools.islice(itertools.pairwise(edges.tolist()), 0, None, stride):
        looks = tuple(_look(column.slice(start, stop - start)) for column in varying)
        rows = batch.slice(start, stop - start)
        yield rows, first.setdefault(looks, rows)


def _look(column: pa.Array) -> Hashable:
    """All that the choice of columns takes from a field's values, beyond their type."""
    if column.null_count == len(column):
        return None
    if pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type):
        return True
    if is_text(column.type):
        return bool(first_words(column))
    if is_list(column.type):
        return np.unique(list_lengths(column)).tobytes()
    return object()
