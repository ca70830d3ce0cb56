"""Messages of several schemas: each schema's are decoded together, and then put back in order."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch.kafka._formats.decoded import Decoded, Traced

Key = TypeVar("Key", bound=Hashable)


def by_schema(
    keys: Sequence[Key], bodies: list[Any], decode: Callable[[Key, list[Any]], Decoded]
) -> Decoded:
    """Decode the bodies of each key. If that raises a `DataError`, all of them are bad."""
    if not keys:
        return Decoded()
    if keys.count(keys[0]) == len(keys):
        return _or_all_bad(decode, keys[0], bodies)
    groups: dict[Key, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(key, []).append(index)
    traced: list[Traced] = []
    failures = []
    for key, indices in groups.items():
        part, places = _or_all_bad(decode, key, [bodies[i] for i in indices]), np.array(indices)
        traced += [(batch, places[at]) for batch, at in part.batches]
        failures += [(indices[at], reason) for at, reason in part.failures]
    return Decoded(_in_order(traced), sorted(failures))


def _or_all_bad(decode: Callable[[Key, list[Any]], Decoded], key: Key, bodies: Any) -> Decoded:
    try:
        return decode(key, bodies)
    except DataError as error:
        decoded = Decoded()
        for index in range(len(bodies)):
            decoded.fail(index, error)
        return decoded


def _in_order(traced: list[Traced]) -> list[Traced]:
    if len(traced) < 2:
        return traced
    indices = np.concatenate([at for _, at in traced])
    order = np.argsort(indices, kind="stable")
    sizes = [len(at) for _, at in traced]
    sources, indices = np.repeat(np.arange(len(traced)), sizes)[order], indices[order]
    cuts = [0, *(np.flatnonzero(np.diff(sources)) + 1).tolist(), len(order)]
    if len(cuts) - 1 > len(traced):
        # The schemas alternate. A sketch pays for each batch, so one with nulls is much faster.
        try:
            tables = [pa.Table.from_batches([batch]) for batch, _ in traced]
            table = pa.concat_tables(tables, promote_options="default").take(order)
            (batch,) = table.combine_chunks().to_batches()
            return [(batch, indices)]
        except (pa.ArrowException, ValueError):  # A field has a different type in each.
            pass
    firsts = np.cumsum([0, *sizes])
    return [
        (traced[sources[a]][0].slice(order[a] - firsts[sources[a]], b - a), indices[a:b])
        for a, b in itertools.pairwise(cuts)
    ]
