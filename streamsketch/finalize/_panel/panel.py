"""The model's columns in every cell, split into what varies within cells and between them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from streamsketch._base.types import Array
from streamsketch._sketch.cells import Cells

# Rows are factored this many numbers at a time, which stay in cache.
_TILE_NUMBERS = 2**16


def stacked(factor: Array, rows: Array) -> Array:
    """The triangular factor of `factor` above `rows`."""
    width = rows.shape[1]
    step = max(4 * width, _TILE_NUMBERS // width)
    for start in range(0, len(rows), step):
        both = np.vstack([factor, rows[start : start + step]])
        factor = linalg.qr(both, mode="r", overwrite_a=True, check_finite=False)[0][:width]
    return factor


def sizes(cells: Cells) -> tuple[Array, Array]:
    """The number of rows in each cell, and their weight."""
    count, weight = np.zeros(len(cells), np.int64), np.zeros(len(cells))
    for chunk in cells.chunks():
        span = slice(chunk.start, chunk.start + len(chunk))
        count[span], weight[span] = chunk.count, chunk.weight
    return count, weight


@dataclass(frozen=True)
class Panel:
    """The `columns` of the `kept` cells. Means are taken from `origin`, which has all columns."""

    cells: Cells
    columns: list[int]
    kept: Array
    origin: Array

    def pieces(self) -> Iterator[tuple[slice, Array, Array]]:
        """Some kept cells at a time: their places among those, means, and centred factors."""
        done = 0
        for chunk in self.cells.chunks():
            kept = self.kept[chunk.start : chunk.start + len(chunk)]
            mean = chunk.mean_from(self.origin)[:, self.columns]
            factor = chunk.factor[:, :, self.columns]
            if not kept.all():
                mean, factor = mean[kept], factor[kept]
            yield slice(done, done + len(mean)), mean, factor
            done += len(mean)

    def split(self) -> tuple[Array, Array]:
        """A factor of all the rows less their cells' means, and those means, a row a cell."""
        width = len(self.columns)
        within = np.zeros((width, width))
        means = np.empty((np.count_nonzero(self.kept), width), order="F")
        for span, mean, factor in self.pieces():
            means[span] = mean
            # A cell of few rows has a factor of mostly zero rows.
            within = stacked(within, factor[factor.any(axis=2)])
        return within, means


def with_means(within: Array, means: Array, weight: Array) -> Array:
    """The factor of the whole rows, each moved so that its cell has the mean in `means`."""
    for start in range(0, len(means), _TILE_NUMBERS):
        span = slice(start, start + _TILE_NUMBERS)
        within = stacked(within, means[span] * np.sqrt(weight[span, None]))
    return within
