"""A block of rows on its way into a sketch: the numbers, and what travels with them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from streamsketch._columns.others import stacked, taken
from streamsketch._columns.sparse import Block, Sparse, stack
from streamsketch._operators.addresses import Addresses
from streamsketch._types import Array

_SHIFT_SAMPLE = 15


@dataclass(frozen=True)
class Rows:
    values: Block
    # None where no part needs them, which spares narrow data their cost.
    addresses: Addresses | None
    # None means all ones.
    weights: Array | None = None
    # The input columns that are not among the d, where a sample may keep them.
    others: pa.Table | None = None

    def __len__(self) -> int:
        return self.values.shape[0]

    @property
    def roots(self) -> Array | None:
        return None if self.weights is None else np.sqrt(self.weights)

    @property
    def named(self) -> Addresses:
        assert self.addresses is not None
        return self.addresses

    def all_weights(self) -> Array:
        return np.ones(len(self)) if self.weights is None else self.weights

    def slice(self, start: int, stop: int) -> "Rows":
        return self.where(slice(start, stop), self.values.slice(start, stop))

    def where(self, rows: "slice | Array", values: Block) -> "Rows":  # type: ignore[valid-type]
        """The chosen rows, given their `values`."""
        others = self.others
        if others is not None:
            others = taken(others, rows) if isinstance(rows, np.ndarray) else others[rows]
        return Rows(
            values,
            None if self.addresses is None else self.addresses[rows],
            None if self.weights is None else self.weights[rows],
            others,
        )

    def holding(self, values: Block) -> "Rows":
        """These rows with a copy of their `values`, and nothing else of the caller's either."""
        others = None if self.others is None else taken(self.others, np.arange(len(self)))
        return replace(self, values=values, others=others)

    def reordered(self, order: Array) -> "Rows":
        return replace(self, values=self.values.columns(order).owned())

    @classmethod
    def stack(cls, pieces: Sequence["Rows"]) -> "Rows":
        if len(pieces) == 1:
            return pieces[0]
        named = pieces[0].addresses is not None
        weighted = any(piece.weights is not None for piece in pieces)
        return cls(
            stack([piece.values for piece in pieces]),
            Addresses.stack([piece.named for piece in pieces]) if named else None,
            np.concatenate([piece.all_weights() for piece in pieces]) if weighted else None,
            stacked([piece.others for piece in pieces], list(map(len, pieces))),
        )

    def typical(self) -> Array:
        """A value from the bulk of each column, to subtract before anything is multiplied.

        A median of a few rows ignores outliers, is exact in the data's own type, and turns a
        constant column into exact zeros. A sparse column with any zero stays as it is: that zero
        gives it a spread that its mean cannot dwarf.
        """
        quantiles = (np.arange(_SHIFT_SAMPLE) + 0.5) / _SHIFT_SAMPLE
        if self.weights is None:
            rows = (quantiles * len(self)).astype(np.int64)
        else:
            totals = np.cumsum(self.weights)
            rows = np.searchsorted(totals, quantiles * totals[-1])
        if not isinstance(self.values, Sparse):
            return np.sort(self.values.take(rows), axis=0)[_SHIFT_SAMPLE // 2].copy()
        shift, full = np.zeros(self.values.shape[1]), np.flatnonzero(self.values.full)
        if len(full):
            shift[full] = np.median(self.values.csr[rows][:, full].toarray(), axis=0)
        return shift
