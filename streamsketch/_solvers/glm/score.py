"""The part that a pass computes: a model's loss and its derivatives, at given coefficients."""

import functools
import operator
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np

from streamsketch._base.threads import run_all, serial_blas, spans, useful_workers
from streamsketch._base.types import Array
from streamsketch._columns.keys import Keys, as_text, distinct
from streamsketch._columns.rows import Rows
from streamsketch._linalg.buffers import aligned_zeros
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.kernels import likelihood, tiles
from streamsketch._linalg.kernels.whitened import LANES, PITCH, ROWS
from streamsketch._solvers.glm.clusters import ClusterSums, indicators
from streamsketch._solvers.glm.families import Family
from streamsketch._solvers.glm.tiles import Tile, tiles_of

# Beyond this width the kernel's sums leave the cache, and BLAS is quicker.
_KERNEL_WIDTH = 64
Errors = Literal["classical", "robust", "clustered"]


@dataclass(frozen=True)
class Score:
    """Weighted sums over some rows. Those that were not asked for are None."""

    count: int
    weight: float
    loss: float
    # Of the residuals' squares, the targets and the linear predictors.
    squares: float
    targets: float
    predictors: float
    # Of the log-likelihood, so it points towards a better fit.
    gradient: Array
    hessian: Array | None = None
    # The sum of each row's gradient times its transpose: the middle of the sandwich.
    meat: Array | None = None
    clusters: ClusterSums | None = None
    # As `Family.constants` gives them, and then the sum of the targets' squares.
    constants: Array | None = None
    # Along the probe: the largest move of a predictor, and the largest setback.
    moves: Array | None = None

    def __add__(self, other: "Score") -> "Score":
        merged: dict[str, Any] = {}
        for name in (field.name for field in fields(self)):
            ours, theirs = getattr(self, name), getattr(other, name)
            merge: Any = np.maximum if name == "moves" else operator.add
            merged[name] = None if ours is None else merge(ours, theirs)
        return Score(**merged)


@dataclass(frozen=True)
class Scorer:
    """What to sum, for the rows U = [A − shift, 1], or U·basis if there is one."""

    family: Family
    target: int
    shift: Array
    basis: Array | None
    is_frequency: bool
    coef: Array
    hessian: bool = True
    errors: Errors = "classical"
    constants: bool = False
    # A direction of the coefficients, to test for separation.
    probe: Array | None = None

    def of(self, rows: Rows, keys: Keys | None, workers: int) -> Score:
        """The score of clean rows. `keys` are needed for clustered errors."""
        is_clustered = self.errors == "clustered"

        def of_span(start: int, stop: int) -> Score:
            own = keys.where(np.arange(start, stop)) if keys and is_clustered else None
            # The error state belongs to a thread. A step too far is refused for its loss.
            with np.errstate(all="ignore"):
                return self._of_rows(rows.slice(start, stop), own)

        threads = useful_workers(workers, rows.values.size) if isinstance(rows.values, Dense) else 1
        with serial_blas():
            return functools.reduce(operator.add, run_all(of_span, spans(len(rows), threads, ROWS)))

    def _of_rows(self, rows: Rows, keys: Keys | None) -> Score:
        is_plain = self.basis is None and self.probe is None and self.errors == "classical"
        is_narrow = isinstance(rows.values, Dense) and rows.values.shape[1] <= _KERNEL_WIDTH
        if is_plain and is_narrow and self.hessian and self.family.name != "gaussian":
            return self._by_kernel(rows)
        weights, total = rows.all_weights(), None
        sums = np.zeros((len(keys.columns[0]) if keys else 0, len(self.coef)))
        for at, tile in tiles_of(rows.values, self.shift, self.target, self.basis):
            score, pull = self._of_tile(tile, weights[at])
            total = score if total is None else total + score
            if keys:
                used, codes = distinct(keys.codes[at])
                sums[used] += tile.sums(indicators(codes, len(used), pull))
        assert total is not None
        if not keys:
            return total
        # A row that occurred no times makes no cluster.
        seen = np.flatnonzero(np.bincount(keys.codes, weights if self.is_frequency else None))
        # Files may hold one key in different types, which match as text.
        names = as_text(keys.columns[0], keys.columns[0]).take(seen)
        return replace(total, clusters=ClusterSums((names,), (sums[seen],)))

    def _of_tile(self, tile: Tile, weights: Array) -> tuple[Score, Array]:
        """Also each row's weighted residual."""
        predictor = tile.times(self.coef)
        loss, residual, variance = self.family.terms(tile.y, predictor)
        pull, more = weights * residual, dict[str, Any]()
        if self.hessian:
            more["hessian"] = tile.gram(np.sqrt(weights * variance))
        if self.errors == "robust":
            more["meat"] = tile.gram(np.sqrt(weights) * residual if self.is_frequency else pull)
        if self.constants:
            more["constants"] = self._constants(tile.y, weights)
        if self.probe is not None:
            moves = tile.times(self.probe) * (weights > 0)
            more["moves"] = np.array([abs(moves).max(), self.family.setbacks(tile.y, moves).max()])
        totals: Any = weights.sum(), weights @ loss, pull @ residual, weights @ tile.y
        more |= {"predictors": weights @ predictor, "gradient": tile.sums(pull)}
        return Score(len(weights), *totals, **more), pull

    def _constants(self, y: Array, weights: Array) -> Array:
        return np.array([*self.family.constants(y, weights), weights @ y**2])

    def _by_kernel(self, rows: Rows) -> Score:
        block, size = rows.values, len(self.coef)
        assert isinstance(block, Dense)
        blocks = -(-size // 3)
        lower, weights = np.tril_indices(blocks), rows.weights
        tile, work, gradient, sums = (
            aligned_zeros(count, np.float64)
            for count in (3 * blocks * PITCH, 2 * ROWS, size * LANES, len(lower[0]) * 9 * LANES)
        )
        source = tiles.packer(block.dtype, tile.dtype), block.lines, block.by_row, len(rows)
        totals, is_poisson = np.zeros(4), self.family.name == "poisson"
        likelihood.add_likelihood(
            source, self.shift, self.coef, self.target,
            np.empty(0) if weights is None else np.array(weights, np.float64),
            is_poisson, (tile, work), totals, gradient, sums,
        )  # fmt: skip
        grid = np.zeros((blocks, 3, blocks, 3))
        grid[lower[0], :, lower[1]] = sums.reshape(-1, 3, 3, LANES).sum(axis=3)
        half = np.tril(grid.reshape(3 * blocks, -1)[:size, :size])
        weight = len(rows) if weights is None else weights.sum()
        loss, squares, targets, predictors = totals
        slopes, hessian = gradient.reshape(size, LANES).sum(axis=1), half + np.tril(half, -1).T
        score = Score(len(rows), weight, loss, squares, targets, predictors, slopes, hessian)
        if not self.constants:
            return score
        y = block.columns(np.array([self.target])).to_array()[:, 0]
        return replace(score, constants=self._constants(y, rows.all_weights()))
