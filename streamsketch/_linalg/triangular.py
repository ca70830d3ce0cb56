"""The triangular factor of a block, by reflections and whitening, over every core."""

from typing import Any

import numpy as np

from streamsketch._base.threads import run_all, spans, useful_workers
from streamsketch._base.types import Array
from streamsketch._linalg.buffers import aligned_zeros
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.kernels import householder, tiles, whitened
from streamsketch._linalg.kernels.householder import RUN
from streamsketch._linalg.sparse import Block, Sparse

_HEAD_ROWS, _LEAST_HEADS = 1024, 8
# Up to this width a factor stays in cache. Beyond it, the blocked routines of LAPACK are faster.
NARROW_WIDTH = 256
_REFLECTOR_BLOCK = 32
# The condition number of a whitened Gram matrix, which is the factor by which rounding grows.
_MOST_SPREAD = 30


def _scratch(width: int) -> tuple[Array, Array]:
    return aligned_zeros(width * RUN, np.float64), np.empty(width)


def triangular_factor(
    block: Block, shift: Array, sqrt_weights: Array | None, workers: int
) -> tuple[Array, Array, Array]:
    """R of sqrt_weights·[1, block − shift] in float64, with each column's extremes."""
    n_rows, width = block.shape
    if isinstance(block, Sparse):
        return _of_sparse(block, shift, sqrt_weights, workers)
    routine = tiles.packer(block.dtype, np.dtype(np.float64))
    source = routine, block.lines, block.by_row, block.dtype.itemsize
    sqrt_weights = np.empty(0) if sqrt_weights is None else sqrt_weights

    def run(start: int, stop: int) -> tuple[Array, Array, Array]:
        factor = np.zeros((width + 1, width + 1))
        extremes = aligned_zeros(2 * width * RUN, np.float64).reshape(2, -1)
        extremes[0], extremes[1] = np.inf, -np.inf

        def reflect(first: int, last: int) -> None:
            scratch = _scratch(width + 1)
            householder.triangularise(
                source, first, last, shift, sqrt_weights, factor, extremes, *scratch
            )

        # Enough rows to show the shape of the rest, which is a whole number of tiles.
        head = max(_HEAD_ROWS, 8 * width)
        middle = start + head + (stop - start - head) % whitened.ROWS
        if stop - start < _LEAST_HEADS * head or width > NARROW_WIDTH:
            middle = stop
        reflect(start, middle)
        if middle < stop:
            rest = source, middle, stop, shift, sqrt_weights
            if (better := _by_whitening(factor, rest, extremes)) is None:
                reflect(middle, stop)
            else:
                factor = better
        lows, highs = extremes.reshape(2, width, RUN)
        return factor, lows.min(axis=1), highs.max(axis=1)

    # Each further factor costs a merge of d rows, so a thread needs many times that to pay.
    workers = min(useful_workers(workers, n_rows * width), max(1, n_rows // (4 * width)))
    factors, lows, highs = zip(*run_all(run, spans(n_rows, workers, RUN)), strict=True)
    return with_rows(*factors), np.min(lows, axis=0), np.max(highs, axis=0)


def _by_whitening(factor: Array, rest: tuple[Any, ...], extremes: Array) -> Array | None:
    """The factor with the `rest` of the rows added, at half the cost of reflections, if safe.

    Rows whitened by `factor` have a Gram matrix near a multiple of I. Where that is so, its
    Cholesky factor loses nothing to the squaring, however ill conditioned the data is.
    """
    size, diagonal = len(factor), np.abs(np.diagonal(factor))
    norms = np.sqrt(np.einsum("ij,ij->j", factor, factor))
    constant = norms == 0
    if not np.all(constant | (diagonal > 1e-9 * norms)):
        return None
    R = factor + np.diag(constant.astype(float))
    lower = R.T.copy()
    np.fill_diagonal(lower, 1 / np.diagonal(R))
    blocks = -(-size // 3)
    rows, columns = np.tril_indices(blocks)
    sums = aligned_zeros(len(rows) * 9 * whitened.LANES, np.float64)
    tile = aligned_zeros(3 * blocks * whitened.PITCH, np.float64)
    whitened.whitened_gram(*rest, lower, extremes, tile, sums)
    if not np.abs(sums).max() < 1e100:
        return None

    grid = np.zeros((blocks, 3, blocks, 3))
    grid[rows, :, columns] = sums.reshape(-1, 3, 3, whitened.LANES).sum(axis=3)
    gram = np.tril(grid.reshape(3 * blocks, -1)[:size, :size]) + np.diag(~constant * 1.0)
    live = np.flatnonzero(~constant)
    if not len(live) or np.diagonal(gram)[constant].any():
        return None
    gram, scales = gram[np.ix_(live, live)], np.sqrt(np.diagonal(gram)[live])
    values = np.linalg.eigvalsh(gram / scales / scales[:, None])
    if not values[-1] < _MOST_SPREAD * values[0]:
        return None
    result = np.zeros((size, size))
    result[live] = np.linalg.cholesky(gram).T @ factor[live]
    return result


def _of_sparse(
    block: Sparse, shift: Array, sqrt_weights: Array | None, workers: int
) -> tuple[Array, Array, Array]:
    """Reflections fill the rows in, so they are written out, a bounded number at a time."""
    n_rows, width = block.shape
    step = max(2**22 // width, 4 * width)

    def of_tile(start: int) -> tuple[Array, Array, Array]:
        tile = Dense.of(block.slice(start, start + step).to_array())
        own = None if sqrt_weights is None else sqrt_weights[start : start + step]
        return triangular_factor(tile, shift, own, workers)

    R, lows, highs = of_tile(0)
    for factor, low, high in map(of_tile, range(step, n_rows, step)):
        R, lows, highs = with_rows(R, factor), np.minimum(lows, low), np.maximum(highs, high)
    return R, lows, highs


def with_rows(factor: Array, *blocks: Array) -> Array:
    """The triangular factor of the square, upper triangular `factor` stacked on `blocks`."""
    if len(factor) > 2 * NARROW_WIDTH:
        return _by_lapack(factor, np.vstack(blocks), 0) if blocks else factor
    factor = np.array(factor, order="C")
    for rows in blocks:
        householder.add_rows(factor, np.require(rows, None, ["C", "W"]), *_scratch(len(factor)))
    return factor


def merged_factors(first: Array, second: Array, row: Array) -> Array:
    """As `with_rows`, for a second triangular factor and one more row."""
    if len(first) <= NARROW_WIDTH:
        return with_rows(first, np.vstack([second, row]))
    return _by_lapack(first, np.vstack([row, second]), len(second))


def _by_lapack(factor: Array, rows: Array, triangular_rows: int) -> Array:
    from scipy.linalg.lapack import dtpqrt

    return np.ascontiguousarray(dtpqrt(triangular_rows, _REFLECTOR_BLOCK, factor, rows)[0])
