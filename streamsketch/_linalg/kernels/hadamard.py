"""The fast Walsh–Hadamard transform, and the SRHT's sample of it, which is part of the format."""

import math

from numba import int64, uint64

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.compile import helper, kernel
from streamsketch._linalg.kernels.philox import philox
from streamsketch._linalg.kernels.simd import STRIP_BYTES, load_strip, store

# This many float64 vectors are transformed side by side.
LANES = STRIP_BYTES // 8
# Rounds of butterflies within this many numbers finish while they are in the first cache.
_CACHED = 256 * LANES


@kernel
def draw_sample(key: int, block: int, place: int, pool: Array, picks: Array, gains: Array) -> None:
    """For each output, a row of H and ±1/√size. No row is drawn again until all have been."""
    order, magnitude = len(pool), 1.0 / math.sqrt(len(picks))
    for i in range(order):
        pool[i] = i
    for first in range(0, len(picks), 4):
        # Draw 0 gives the inputs their signs.
        words = philox(key, block, place, 1 + first // 4)
        for j in range(first, min(first + 4, len(picks))):
            word, at = words[j - first], j & (order - 1)
            other = at + int64(((word >> uint64(1)) * uint64(order - at)) >> uint64(31))
            pool[at], pool[other] = pool[other], pool[at]
            picks[j] = pool[at]
            gains[j] = -magnitude if word & uint64(1) else magnitude


@kernel
def explicit_entries(
    blocks: tuple[Array, Array, Array], positions: Array, signs: Array, pool: Array, picks: Array,
    gains: Array, out: Array,
) -> None:  # fmt: skip
    """Each input's row of the operator, given its block's stream and its position there."""
    keys, numbers, places = blocks
    for i in range(len(keys)):
        stream = keys[i], numbers[i], places[i]
        if i == 0 or stream != (keys[i - 1], numbers[i - 1], places[i - 1]):
            draw_sample(keys[i], numbers[i], places[i], pool, picks, gains)
        position, sign, row = positions[i], signs[i], out[i]
        for j in range(len(picks)):
            bits = picks[j] & position
            for width in (32, 16, 8, 4, 2, 1):
                bits ^= bits >> width
            row[j] = sign * gains[j] * (1 - 2 * (bits & 1))


@helper
def _butterflies(work: Array, start: int, length: int, step: int) -> None:
    """The rounds from distance `step` up, within `length` numbers; two at a time where possible."""
    while 4 * step <= length:
        for group in range(start, start + length, 4 * step):
            for i in range(group, group + step, LANES):
                a, b = load_strip(work, i), load_strip(work, i + step)
                c, d = load_strip(work, i + 2 * step), load_strip(work, i + 3 * step)
                a, b, c, d = a + b, a - b, c + d, c - d
                store(work, i, a + c)
                store(work, i + step, b + d)
                store(work, i + 2 * step, a - c)
                store(work, i + 3 * step, b - d)
        step *= 4
    if step < length:
        for i in range(start, start + step, LANES):
            a, b = load_strip(work, i), load_strip(work, i + step)
            store(work, i, a + b)
            store(work, i + step, a - b)


@kernel
def add_transform(
    X: Array, shifts: tuple[Array, Array], inputs: tuple[Array, Array],
    sample: tuple[Array, Array], work: Array, out: Array, first: int,
) -> None:  # fmt: skip
    """Add gains·H[picks, positions]·signs·(X − shifts) to the columns of `out` from `first`.

    `shifts` has a number for each row of X and one for each column. `work` holds order × LANES.
    """
    (row_shift, column_shift), (positions, signs), (picks, gains) = shifts, inputs, sample
    cached = min(_CACHED, len(work))
    for lane in range(0, X.shape[1], LANES):
        lanes, origin = min(LANES, X.shape[1] - lane), column_shift[lane:]
        work[:] = 0.0
        for i in range(len(X)):
            at, sign, shift = uint64(positions[i] * LANES), signs[i], row_shift[i]
            for k in range(lanes):
                work[at + uint64(k)] += sign * (X[i, uint64(lane + k)] - shift - origin[k])
        for start in range(0, len(work), cached):
            _butterflies(work, start, cached, LANES)
        _butterflies(work, 0, len(work), cached)
        for j in range(len(picks)):
            at, gain = uint64(picks[j] * LANES), gains[j]
            for k in range(lanes):
                out[j, uint64(first + lane + k)] += gain * work[at + uint64(k)]
