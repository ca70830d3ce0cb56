"""The rows of an answer for each group, after the groups' keys."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pyarrow as pa

from streamsketch._base.types import Array
from streamsketch._columns.keys import compute
from streamsketch._columns.passthrough import distinct
from streamsketch._sketch.groups.arrays import GroupChunk

# Repeated text is built in pieces, since one Arrow array holds at most 2 GB of it.
_PIECE_GROUPS = 2**14


def keyed_table(
    keys: pa.Table,
    chunks: Iterable[GroupChunk],
    heading: str,
    labels: Sequence[str],
    of: Callable[[GroupChunk], dict[str, Array]],
) -> pa.Table:
    """A row for each group and label, in the order of the keys.

    `of` gives arrays that broadcast to g × labels, with NaN for null.
    """
    found = {}
    order = compute().sort_indices(keys, [(at, "ascending") for at in range(keys.num_columns)])
    places = np.argsort(order.to_numpy())
    for chunk in chunks:
        for name, values in of(chunk).items():
            if name not in found:
                found[name] = np.empty((len(keys), len(labels)), values.dtype)
            found[name][places[chunk.start : chunk.start + len(chunk)]] = values
    keys, names = keys.take(order), pa.array(labels, pa.string())
    headings = [*keys.column_names, *distinct([heading, *found], keys.column_names)]

    def piece(start: int) -> pa.Table:
        own = keys.slice(start, _PIECE_GROUPS)
        group, label = np.divmod(np.arange(len(own) * len(labels)), len(labels))
        numbers = (values[start : start + len(own)].ravel() for values in found.values())
        columns = (pa.array(values, from_pandas=True) for values in numbers)
        return pa.table([*own.take(group).columns, names.take(label), *columns], headings)

    return pa.concat_tables(map(piece, range(0, len(keys), _PIECE_GROUPS)))
