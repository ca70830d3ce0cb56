"""The triangular factor of a block, by Householder reflections, over every core."""

import numpy as np

from streamsketch._columns.dense import Dense
from streamsketch._columns.products import aligned_zeros
from streamsketch._columns.sparse import Block, Sparse
from streamsketch._kernels import householder, tiles
from streamsketch._kernels.householder import RUN
from streamsketch._threads import run_all, spans, useful_workers
from streamsketch._types import Array


def _scratch(width: int) -> tuple[Array, Array]:
    return aligned_zeros(width * RUN, np.float64), np.empty(width)


def triangular_factor(
    block: Block, shift: Array, roots: Array | None, workers: int
) -> tuple[Array, Array, Array]:
    """R of roots·[1, block − shift] in float64, with the block's column minima and maxima."""
    n_rows, width = block.shape
    if isinstance(block, Sparse):
        return _of_sparse(block, shift, roots, workers)
    routine = tiles.packer(block.dtype, np.dtype(np.float64))
    source = routine, block.lines, block.by_row, block.dtype.itemsize
    roots = np.empty(0) if roots is None else roots

    def run(start: int, stop: int) -> tuple[Array, Array, Array]:
        factor = np.zeros((width + 1, width + 1))
        extremes = aligned_zeros(2 * width * RUN, np.float64).reshape(2, -1)
        extremes[0], extremes[1] = np.inf, -np.inf
        householder.triangularise(
            source, start, stop, shift, roots, factor, extremes, *_scratch(width + 1)
        )
        lows, highs = extremes.reshape(2, width, RUN)
        return factor, lows.min(axis=1), highs.max(axis=1)

    # Each further factor costs a merge of d rows, so a thread needs many times that to pay.
    workers = min(useful_workers(workers, n_rows * width), max(1, n_rows // (4 * width)))
    factors, lows, highs = zip(*run_all(run, spans(n_rows, workers, RUN)), strict=True)
    return with_rows(*factors), np.min(lows, axis=0), np.max(highs, axis=0)


def _of_sparse(
    block: Sparse, shift: Array, roots: Array | None, workers: int
) -> tuple[Array, Array, Array]:
    """Reflections fill the rows in, so they are written out, a bounded number at a time."""
    (n_rows, width), found = block.shape, None
    step = max(2**22 // width, 4 * width)
    for start in range(0, n_rows, step):
        tile = Dense.of(block.slice(start, start + step).to_array())
        own = None if roots is None else roots[start : start + step]
        R, low, high = triangular_factor(tile, shift, own, workers)
        if found is not None:
            R, low, high = (
                with_rows(found[0], R),
                np.minimum(found[1], low),
                np.maximum(found[2], high),
            )
        found = R, low, high
    assert found is not None
    return found


def with_rows(factor: Array, *blocks: Array) -> Array:
    """The triangular factor of the square, upper triangular `factor` stacked on `blocks`."""
    factor = np.array(factor, order="C")
    for rows in blocks:
        householder.add_rows(factor, np.require(rows, None, ["C", "W"]), *_scratch(len(factor)))
    return factor
