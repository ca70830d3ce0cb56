"""The loss, gradient and Hessian of a logistic or Poisson regression, in one read of the rows."""

import math

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.compile import helper, kernel
from streamsketch._linalg.kernels.householder import RUN
from streamsketch._linalg.kernels.simd import accumulate, load_register, load_run, store
from streamsketch._linalg.kernels.tiles import pack
from streamsketch._linalg.kernels.whitened import LANES, PITCH, ROWS, add_products

# A step that reaches this is refused for its loss, which must not overflow first.
LARGEST_LOG_MEAN = 340.0


@helper
def _row_terms(
    y: Array, count: int, weights: Array, is_poisson: bool, work: Array, totals: Array
) -> None:
    """From the predictors in `work`, its weighted residuals and roots of weighted variances."""
    loss = squares = targets = predictors = 0.0
    # Without weights, one logarithm of a product serves the whole tile.
    product = 1.0
    for i in range(count):
        work[ROWS + i] = math.exp(min(work[i], LARGEST_LOG_MEAN) if is_poisson else -abs(work[i]))
    for i in range(count):
        predictor, power, weight = work[i], work[ROWS + i], weights[i] if len(weights) else 1.0
        if is_poisson:
            residual, variance = y[i] - power, power
            loss += weight * (power - y[i] * predictor)
        else:
            smaller, sign = power / (1.0 + power), math.copysign(1.0, predictor)
            miss = y[i] - (sign + 1.0) / 2
            residual, variance = miss + sign * smaller, smaller * (1.0 - smaller)
            loss -= weight * miss * predictor
            if len(weights):
                loss += weight * math.log1p(power)
            else:
                product *= 1.0 + power
        work[i], work[ROWS + i] = weight * residual, math.sqrt(weight * variance)
        squares += weight * residual * residual
        targets += weight * y[i]
        predictors += weight * predictor
    for i in range(count, ROWS):
        work[i] = work[ROWS + i] = 0.0
    totals[0] += loss + math.log(product)
    totals[1] += squares
    totals[2] += targets
    totals[3] += predictors


@kernel
def add_likelihood(
    source: tuple[int, Array, bool, int], shift: Array, coef: Array, target: int, weights: Array,
    is_poisson: bool, scratch: tuple[Array, Array], totals: Array, gradient: Array, sums: Array,
) -> None:  # fmt: skip
    """Add the sums of the rows [A − shift, 1], of which the column `target` is y.

    `totals` gets the weighted sums of the loss, the squared residual, y and the predictor.
    `gradient` has LANES numbers for each column, and `sums` is as in `whitened_gram`.
    """
    routine, lines, by_row, n_rows = source
    (tile, work), width = scratch, len(shift)
    for row in range(0, n_rows, ROWS):
        count = min(ROWS, n_rows - row)
        pack(routine, lines, tile, 0, (not by_row, 0, width, row, count, PITCH))
        for i in range(ROWS):
            tile[width * PITCH + i] = 1.0
        for run in range(0, ROWS, RUN):
            predictor = load_run(tile, width * PITCH + run) * coef[width]
            for j in range(width):
                column = load_run(tile, j * PITCH + run) - shift[j]
                store(tile, j * PITCH + run, column)
                predictor = predictor + column * coef[j]
            store(work, run, predictor)
        _row_terms(tile[target * PITCH :], count, weights[row:], is_poisson, work, totals)
        for j in range(width + 1):
            slope = load_register(work, 0) * 0.0
            for i in range(0, ROWS, LANES):
                part = load_register(tile, j * PITCH + i)
                slope = slope + part * load_register(work, i)
                store(tile, j * PITCH + i, part * load_register(work, ROWS + i))
            accumulate(gradient, j * LANES, slope)
        at = 0
        for j in range(0, width + 1, 3):
            for k in range(0, j + 1, 3):
                add_products(tile, j, k, sums, at)
                at += 9 * LANES
