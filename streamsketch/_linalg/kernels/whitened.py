"""The Gram matrix of rows that an earlier triangular factor has made nearly orthonormal."""

from streamsketch._base.types import Array
from streamsketch._linalg.kernels import simd
from streamsketch._linalg.kernels.compile import helper, kernel
from streamsketch._linalg.kernels.householder import RUN
from streamsketch._linalg.kernels.simd import accumulate, load_register, load_run, store
from streamsketch._linalg.kernels.tiles import pack

LANES = simd.REGISTER_BYTES // 8
ROWS = 64
# Columns a cache line further apart than they are long do not compete for the same cache sets.
PITCH = ROWS + 8


@helper
def add_products(tile: Array, j: int, k: int, sums: Array, at: int) -> None:
    """Add to `sums` the products of columns j to j + 2 with columns k to k + 2, lane by lane."""
    zero = load_register(tile, 0) * 0.0
    aa = ab = ac = ba = bb = bc = ca = cb = cc = zero
    for i in range(0, ROWS, LANES):
        left, right = j * PITCH + i, k * PITCH + i
        a, b = load_register(tile, left), load_register(tile, left + PITCH)
        c, x = load_register(tile, left + 2 * PITCH), load_register(tile, right)
        aa, ba, ca = aa + a * x, ba + b * x, ca + c * x
        x = load_register(tile, right + PITCH)
        ab, bb, cb = ab + a * x, bb + b * x, cb + c * x
        x = load_register(tile, right + 2 * PITCH)
        ac, bc, cc = ac + a * x, bc + b * x, cc + c * x
    accumulate(sums, at, aa)
    accumulate(sums, at + LANES, ab)
    accumulate(sums, at + 2 * LANES, ac)
    accumulate(sums, at + 3 * LANES, ba)
    accumulate(sums, at + 4 * LANES, bb)
    accumulate(sums, at + 5 * LANES, bc)
    accumulate(sums, at + 6 * LANES, ca)
    accumulate(sums, at + 7 * LANES, cb)
    accumulate(sums, at + 8 * LANES, cc)


@kernel
def whitened_gram(
    source: tuple[int, Array, bool, int], start: int, stop: int, shift: Array, sqrt_weights: Array,
    lower: Array, extremes: Array, tile: Array, sums: Array,
) -> None:  # fmt: skip
    """Add to `sums` the Gram matrix of roots·[1, A − shift]·R⁻¹, for a whole number of tiles.

    `lower` is Rᵀ with its diagonal inverted. `sums` has 3 × 3 × LANES numbers for each block on or
    below the diagonal, row by row. The other arguments are those of `triangularise`.
    """
    routine, lines, by_row, itemsize = source
    width = len(shift)
    lows, highs = extremes[0], extremes[1]
    for row in range(start, stop, ROWS):
        pack(routine, lines, tile, PITCH, (not by_row, 0, width, row, ROWS, PITCH))
        for i in range(ROWS):
            tile[i] = sqrt_weights[row + i] if len(sqrt_weights) else 1.0
        for run in range(0, ROWS, RUN):
            for j in range(width):
                at = (j + 1) * PITCH + run
                raw = load_run(tile, at)
                store(lows, j * RUN, simd.least(load_run(lows, j * RUN), raw))
                store(highs, j * RUN, simd.greatest(load_run(highs, j * RUN), raw))
                store(tile, at, (raw - shift[j]) * load_run(tile, run))
            # Substitution, unlike a product with R⁻¹, is backward stable.
            for j in range(width + 1):
                column, factors = load_run(tile, j * PITCH + run), lower[j]
                for k in range(j):
                    column = column - load_run(tile, k * PITCH + run) * factors[k]
                store(tile, j * PITCH + run, column * factors[j])
                if j < width and row + ROWS < stop:
                    # A share of the next tile, whichever way its lines run.
                    for step in range(0, RUN * itemsize, 64):
                        if by_row:
                            simd.prefetch(
                                lines[row + ROWS] + (run * width + j * RUN) * itemsize + step
                            )
                        else:
                            simd.prefetch(lines[j] + (row + ROWS + run) * itemsize + step)
        at = 0
        for j in range(0, width + 1, 3):
            for k in range(0, j + 1, 3):
                add_products(tile, j, k, sums, at)
                at += 9 * LANES
