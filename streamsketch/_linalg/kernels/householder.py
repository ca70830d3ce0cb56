"""Householder QR of a tall block, a cache-sized tile of rows at a time."""

import math

from streamsketch._base.types import Array
from streamsketch._linalg.kernels import simd
from streamsketch._linalg.kernels.compile import helper, kernel
from streamsketch._linalg.kernels.simd import dot, load_run, store
from streamsketch._linalg.kernels.tiles import pack

RUN = simd.RUN_BYTES // 8
# Below this a squared norm has lost its digits to underflow, and the column counts as zero.
_NEGLIGIBLE = 1e-305


@helper
def reflect_into(factor: Array, tile: Array, dots: Array) -> None:
    """Replace `factor` by the triangular factor of [factor; tile]. `tile` is column-major.

    Each reflection is applied, and the next one's inner products are taken, in a single read of
    the tile, with both Householder vectors held in registers.
    """
    width = len(factor)
    pivot = load_run(tile, 0)
    for k in range(width):
        dots[k] = dot(pivot, load_run(tile, k * RUN))
    for j in range(width):
        row, later = factor[j, j + 1 :], dots[j + 1 :]
        if dots[j] < _NEGLIGIBLE:
            for k in range(len(later)):
                later[k] = 0.0
        else:
            diagonal = factor[j, j]
            norm = -math.copysign(math.sqrt(diagonal * diagonal + dots[j]), diagonal)
            scale, tau = 1.0 / (diagonal - norm), (norm - diagonal) / norm
            factor[j, j] = norm
            for k in range(len(later)):
                change = tau * (row[k] + scale * later[k])
                row[k] -= change
                later[k] = change * scale
        if j + 1 < width:
            following = load_run(tile, (j + 1) * RUN) - pivot * dots[j + 1]
            dots[j + 1] = dot(following, following)
            for k in range(j + 2, width):
                column = load_run(tile, k * RUN) - pivot * dots[k]
                store(tile, k * RUN, column)
                dots[k] = dot(following, column)
            pivot = following


@kernel
def triangularise(
    source: tuple[int, Array, bool, int],
    start: int,
    stop: int,
    shift: Array,
    sqrt_weights: Array,
    factor: Array,
    extremes: Array,
    tile: Array,
    dots: Array,
) -> None:
    """Fold rows `start` to `stop` of roots·[1, A − shift] into `factor`.

    `roots` holds the square roots of the weights, or nothing. `extremes` is 2 × d·RUN: running
    minima and maxima, which the caller reduces.
    """
    routine, lines, by_row, itemsize = source
    width = len(shift)
    lows, highs = extremes[0], extremes[1]
    for row in range(start, stop, RUN):
        rows = min(RUN, stop - row)
        pack(routine, lines, tile, RUN, (not by_row, 0, width, row, rows, RUN))
        for i in range(RUN):
            tile[i] = 0.0 if i >= rows else sqrt_weights[row + i] if len(sqrt_weights) else 1.0
        if rows < RUN:
            # A repeated row leaves the extremes alone, and its zero weight removes it.
            for k in range(1, width + 1):
                for i in range(rows, RUN):
                    tile[k * RUN + i] = tile[k * RUN]
        weights = load_run(tile, 0)
        for k in range(width):
            raw = load_run(tile, (k + 1) * RUN)
            store(lows, k * RUN, simd.least(load_run(lows, k * RUN), raw))
            store(highs, k * RUN, simd.greatest(load_run(highs, k * RUN), raw))
            store(tile, (k + 1) * RUN, (raw - shift[k]) * weights)
            if not by_row:
                for distance in range(0, RUN * itemsize, 64):
                    simd.prefetch(lines[k] + (row + RUN) * itemsize + distance)
        reflect_into(factor, tile, dots)


@kernel
def add_rows(factor: Array, rows: Array, tile: Array, dots: Array) -> None:
    """Replace `factor` by the triangular factor of [factor; rows]."""
    for start in range(0, len(rows), RUN):
        for k in range(len(factor)):
            for i in range(RUN):
                tile[k * RUN + i] = rows[start + i, k] if start + i < len(rows) else 0.0
        reflect_into(factor, tile, dots)
