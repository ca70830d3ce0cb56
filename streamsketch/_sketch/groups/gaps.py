"""Each key's missing values and dropped rows. A key whose rows were all dropped has no group."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamsketch._base.types import Array
from streamsketch._columns.keys import taken
from streamsketch._sketch.groups.index import Columns, KeyIndex
from streamsketch.parts._spec import SketchSpec


class Counts(NamedTuple):
    """The entries of a sparse matrix with a row for each of `keys`.

    Column j counts the values missing in column j of the d, and column d the rows dropped.
    """

    keys: Columns
    rows: Array
    columns: Array
    counts: Array

    def totals(self, width: int) -> Array | None:
        """The values missing in each of the d columns, if any are."""
        totals = np.bincount(self.columns, self.counts, width + 1)[:width].astype(np.int64)
        return totals if totals.any() else None


def _summed(places: Array, counts: Array) -> Array:
    found, which = np.unique(places, return_inverse=True)
    return np.stack([found, np.bincount(which, counts, len(found)).astype(np.int64)])


@dataclass(frozen=True, eq=False)
class Gaps:
    """A sum of `Counts`, to which a few more are cheap to add."""

    keys: KeyIndex = field(default_factory=KeyIndex)
    # Each has rising positions in the flattened matrix, over their counts. They fall in length.
    runs: tuple[Array, ...] = ()

    def adding(self, more: Counts, spec: SketchSpec) -> "Gaps":
        keys, codes = self.keys.including(more.keys, spec.layout.keys)
        places = codes[more.rows] * (spec.width + 1) + more.columns
        runs = [*self.runs, _summed(places, more.counts)]
        while len(runs) > 1 and runs[-2].size <= 2 * runs[-1].size:
            runs[-2:] = [_summed(*np.hstack(runs[-2:]))]
        return Gaps(keys, tuple(runs))

    def without(self, fewer: Counts, spec: SketchSpec) -> "Gaps | None":
        """None if a count would fall below zero."""
        keys, rows, columns, counts = self.adding(
            fewer._replace(counts=-fewer.counts), spec
        ).counts(spec)
        if counts.min() < 0:
            return None
        if not (left := counts > 0).any():
            return Gaps()
        used, rows = np.unique(rows[left], return_inverse=True)
        return Gaps().adding(Counts(taken(keys, used), rows, columns[left], counts[left]), spec)

    def counts(self, spec: SketchSpec) -> Counts:
        """There must be some."""
        places, counts = _summed(*np.hstack(self.runs))
        rows, columns = np.divmod(places, spec.width + 1)
        return Counts(self.keys.columns(), rows, columns, counts)

    def merged(self, other: "Gaps", spec: SketchSpec, order: Array | None) -> "Gaps":
        if not other.runs:
            return self
        more = other.counts(spec)
        if order is not None:
            more = more._replace(columns=np.append(np.argsort(order), spec.width)[more.columns])
        return self.adding(more, spec)

    def of(self, key: Sequence[object], spec: SketchSpec) -> Array:
        """One key's d + 1 counts."""
        counts = np.zeros(spec.width + 1, np.int64)
        if (code := self.keys.code_of(key)) is not None:
            first = code * len(counts)
            for places, values in self.runs:
                start, stop = np.searchsorted(places, [first, first + len(counts)])
                counts[places[start:stop] - first] += values[start:stop]
        return counts
