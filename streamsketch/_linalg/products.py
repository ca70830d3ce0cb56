"""Products of a block with operators on either side, over every core."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsketch._base.threads import Span, share_out, useful_workers
from streamsketch._base.types import Array
from streamsketch._linalg.buffers import aligned_zeros
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.kernels import tiles
from streamsketch._linalg.kernels.simd import STRIP_BYTES
from streamsketch._linalg.kernels.sweep import PAIR, TILE_STEPS, sweep
from streamsketch._linalg.operators.sparse import Scatter
from streamsketch._linalg.sparse import Block, Sparse
from streamsketch._linalg.sparse_products import sparse_project, sparse_times


class Sum(NamedTuple):
    """Where a sparse product goes: out = base + product + left·rightᵀ. `base` may be `out`."""

    out: Array
    base: Array | None = None
    left: Array | None = None
    right: Array | None = None


@dataclass(frozen=True)
class Measures:
    """Per column: Σw(a − shift), Σw(a − shift)², and the extremes of a."""

    sums: Array
    squares: Array
    minimum: Array
    maximum: Array


def _as_banded(operator: Array, dtype: np.dtype) -> Array:
    """A dense operator, padded to the kernel's band of columns."""
    n_rows, n_columns = operator.shape
    if n_columns % PAIR == 0:
        return np.ascontiguousarray(operator, dtype)
    padded = np.zeros((n_rows, -(-n_columns // PAIR) * PAIR), dtype)
    padded[:, :n_columns] = operator
    return padded


def _sweep(
    block: Dense,
    rows_are_steps: bool,
    shift: Array,
    measures: tuple[Array, Array, Array],
    factors: Array | None,
    dense_out: Array,
    scatter: Scatter | None,
    total: Sum | None,
    workers: int,
) -> None:
    dtype = shift.dtype
    n_steps, n_lanes = block.shape if rows_are_steps else block.shape[::-1]
    strip = STRIP_BYTES // dtype.itemsize
    nothing = np.empty((0, 0))
    factors = np.empty((0, 0), dtype) if factors is None else _as_banded(factors, dtype)
    scatter = scatter or Scatter(np.empty((0, 0), np.int32), nothing, 0)
    total = total or Sum(nothing)
    sparse = (
        scatter.targets,
        scatter.values.astype(dtype, copy=False),
        nothing if total.base is None else total.base,
        np.empty(0) if total.left is None else total.left,
        np.zeros(n_lanes) if total.right is None else total.right,
        total.out,
    )
    straight = block.by_row == rows_are_steps
    source = tiles.packer(block.dtype, dtype), block.lines, straight, block.dtype.itemsize, n_steps
    # Lines that run along the lanes are read in longer pieces, while the sums still fit in cache.
    panel_bytes = STRIP_BYTES * max(1, factors.shape[1] + scatter.size)
    # Two strips at a time also halve the reads of a long dense operator.
    group = max(2, min(64, 2**19 // panel_bytes)) if straight else 1 + rows_are_steps
    workers = useful_workers(workers, n_steps * n_lanes)
    group = min(group, max(1, n_lanes // (strip * workers)))

    def run(spans: Iterator[Span]) -> None:
        scratch = (
            aligned_zeros(TILE_STEPS * strip, dtype),
            aligned_zeros(group * factors.shape[1] * strip, dtype),
            aligned_zeros(group * scatter.size * strip, dtype),
        )
        for first, last in spans:
            span = first, last, group, TILE_STEPS
            sweep(source, span, shift, measures, (factors, dense_out), sparse, scratch)

    share_out(run, n_lanes, workers, group * strip)


def times(block: Block, shift: Array, operator: Array | Scatter, out: Array, workers: int) -> None:
    """Write ((block − shift)·operator)ᵀ to the float64 `out`, working in the type of `shift`."""
    if isinstance(block, Sparse):
        out[:] = sparse_times(block, shift, operator, workers).T
        return
    dtype = shift.dtype
    no_measures = np.empty(0, dtype), np.empty((2, 0)), np.empty((2, 0), dtype)
    if isinstance(operator, Scatter):
        _sweep(
            block, False, shift, no_measures, None, np.empty((0, 0)), operator, Sum(out), workers
        )
    else:
        _sweep(block, False, shift, no_measures, operator, out, None, None, workers)


def project(
    block: Block,
    shift: Array,
    workers: int,
    *,
    weights: Array | None = None,
    basis: Array | None = None,
    scatter: Scatter | None = None,
    total: Sum | None = None,
) -> tuple[Measures, Array]:
    """In one read of X = block − shift: its measures, basisᵀ·X, and scatter·X into `total`."""
    if isinstance(block, Sparse):
        measures, product = sparse_project(block, shift, workers, weights, basis, scatter, total)
        return Measures(*measures), product
    dtype, (n_rows, width) = shift.dtype, block.shape
    padded = width + STRIP_BYTES
    origin = np.zeros(padded, dtype)
    origin[:width] = shift
    sums, extremes = np.zeros((2, padded)), np.empty((2, padded), dtype)
    extremes[0], extremes[1] = np.inf, -np.inf
    weights = np.ones(n_rows, dtype) if weights is None else weights.astype(dtype)
    product = np.empty((0 if basis is None else basis.shape[1], width))
    _sweep(block, True, origin, (weights, sums, extremes), basis, product, scatter, total, workers)
    return Measures(*sums[:, :width], *extremes[:, :width].astype(np.float64)), product
