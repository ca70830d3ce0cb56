"""What a part is given: a block of rows, and the context of the sketch."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch._base.types import Array
from streamsketch._columns.rows import Rows
from streamsketch._linalg.kernels import priorities
from streamsketch._linalg.operators.streams import Streams, column_streams
from streamsketch._linalg.products import project
from streamsketch._linalg.sparse import Sparse
from streamsketch.parts._spec import SketchSpec

# A tile of this many float64 numbers stays in cache while it is used.
_TILE_NUMBERS = 2**16


def _uniforms(streams: Streams) -> Array:
    draws = np.empty(len(streams.keys))
    priorities.uniforms(*streams, draws)
    return draws


class Block:
    """Some rows of the sketch's d columns, after the `missing` rule. There is at least one row.

    Every array that it gives is a copy, which a part may change or keep.
    """

    def __init__(self, rows: Rows, seed: int) -> None:
        self._rows, self._seed = rows, seed

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def shape(self) -> tuple[int, int]:
        """(n, d)."""
        return self._rows.values.shape

    @property
    def is_sparse(self) -> bool:
        """Whether the rows came as sparse rows, so that `to_sparse` is the cheap view."""
        return isinstance(self._rows.values, Sparse)

    @property
    def weights(self) -> Array:
        """The n row weights. They are 1 unless the sketch has a `weight` or a `half_life`."""
        return self._rows.all_weights().copy()

    @property
    def mean(self) -> Array:
        """The weighted mean of each column over this block."""
        return np.add(*self._center)

    def to_numpy(self) -> Array:
        """The rows as an n × d float64 array, not centred."""
        return self._rows.values.to_array()

    def to_sparse(self) -> Any:
        """The rows as a float64 `scipy.sparse.csr_array`."""
        return Sparse.of(self._rows.values).csr.copy()

    def centered_tiles(self) -> Iterator[tuple[Array, Array]]:
        """The rows less `mean`, with their weights, in tiles that fit in the cache."""
        (shift, offset), weights = self._center, self.weights
        step = max(16, _TILE_NUMBERS // self.shape[1])
        for start in range(0, len(self), step):
            tile = self._rows.values.slice(start, start + step).to_array() - shift
            yield np.subtract(tile, offset, out=tile), weights[start : start + step]

    def random(self, stream: str) -> Array:
        """A uniform number in (0, 1) for each row, from the seed, `stream` and the row's id alone.

        So a row gets the same number in any batch, on any worker. Streams of different names are
        independent: start each name with your part's.
        """
        return _uniforms(self._rows.row_ids.streams(self._seed, f"parts/{stream}"))

    @cached_property
    def _center(self) -> tuple[Array, Array]:
        """The mean as a sum of two terms, which keeps its digits where it dwarfs the spread."""
        rows, shift = self._rows, self._rows.typical()
        sums = project(rows.values, shift, 1, weights=rows.weights)[0].sums
        return shift, sums / (self.weights.sum() or 1.0)

    def _centered(self) -> Array:
        """X, for which XᵀX is the weighted scatter matrix."""
        return np.vstack([np.sqrt(w)[:, None] * tile for tile, w in self.centered_tiles()])


@dataclass(frozen=True)
class Context:
    """What a part may know of its sketch. `workers` is the number of threads that it may use."""

    _spec: SketchSpec
    workers: int
    # The sketch's other parts. Those that come before this one are already up to date.
    _parts: dict[str, Any]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the d columns."""
        return self._spec.layout.columns

    @property
    def seed(self) -> int:
        """The sketch's seed."""
        return self._spec.options.seed

    def random(self, stream: str) -> Array:
        """As `Block.random`, but a number for each column, which follows the column's name."""
        return _uniforms(column_streams(self.seed, f"parts/{stream}", self.columns))


@dataclass(frozen=True)
class MergeContext(Context):
    """The context of `Part.merge`.

    Attributes
    ----------
    mean_correction
        For parts that describe centred rows: √(w₁w₂ / (w₁ + w₂)) times the difference of the two
        means, where w₁ and w₂ are the total weights. The centred union has the Gram matrix of the
        two centred sets of rows, plus that of this one row (Chan, Golub and LeVeque, 1979).
    """

    mean_correction: Array
