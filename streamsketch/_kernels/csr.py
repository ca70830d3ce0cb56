"""Products and moments of compressed rows or columns, at the cost of the stored entries.

Each kernel gathers along a line, so threads that split the lines write to nothing in common.
"""

from typing import Any

from numba import uint64

from streamsketch._kernels.compile import helper, kernel
from streamsketch._kernels.simd import (
    RUN_BYTES,
    STRIP_BYTES,
    address_of,
    load_eight,
    load_run,
    load_strip,
    pointer,
    prefetch,
    store,
)
from streamsketch._types import Array

# Where each line starts, and each entry's index and value.
Entries = tuple[Array, Array, Array]

# Entries point at rows all over a dense matrix, which are fetched this many entries early.
_AHEAD = 12


def _gatherer(load: Any) -> Any:
    @helper
    def gather(entries: Entries, line: int, matrix: Array, lane: int, out: Array) -> None:
        starts, indices, values = entries
        size, end = matrix.shape[1], len(indices) - 1
        total = load(out, line * size + lane)
        for at in range(starts[line], starts[line + 1]):
            if lane == 0:
                later = address_of(matrix, indices[uint64(min(at + _AHEAD, end))] * size)
                for distance in range(0, size * matrix.itemsize, 64):
                    prefetch(later + distance)
            total = total + load(matrix, indices[uint64(at)] * size + lane) * values[uint64(at)]
        store(out, line * size + lane, total)

    return gather


_gather_run, _gather_strip, _gather_eight = map(_gatherer, (load_run, load_strip, load_eight))


@kernel
def times_dense(entries: Entries, first: int, last: int, matrix: Array, out: Array) -> None:
    """Add lines `first` to `last` of X·matrix to those of `out`."""
    starts, indices, values = entries
    size, run, strip = out.shape[1], RUN_BYTES // out.itemsize, STRIP_BYTES // out.itemsize
    for line in range(first, last):
        if starts[line] == starts[line + 1]:
            continue
        for lane in range(0, size & -run, run):
            _gather_run(entries, line, matrix, lane, out)
        for lane in range(size & -run, size & -strip, strip):
            _gather_strip(entries, line, matrix, lane, out)
        for lane in range(size & -strip, size & -8, 8):
            _gather_eight(entries, line, matrix, lane, out)
        for lane in range(size & -8, size):
            column, total = pointer(address_of(matrix, lane), matrix), out[line, lane]
            for at in range(starts[line], starts[line + 1]):
                total += column[indices[uint64(at)] * size] * values[uint64(at)]
            out[line, lane] = total


@kernel
def times_scatter(
    entries: Entries, first: int, last: int, targets: Array, signs: Array, out: Array
) -> None:
    """The same for a sparse operator."""
    starts, indices, values = entries
    for line in range(first, last):
        for at in range(starts[line], starts[line + 1]):
            index = indices[at]
            for z in range(targets.shape[1]):
                out[line, targets[index, z]] += values[at] * signs[index, z]


@kernel
def measure(
    entries: Entries, first: int, last: int, shift: Array, weights: Array, out: Array
) -> None:
    """Each column's sum and sum of squares about its shift, and its extremes, in `out` (4 × d)."""
    starts, rows, values = entries
    for j in range(first, last):
        start, stop = starts[j], starts[j + 1]
        total = squares = 0.0
        low = high = values[start] if stop - start == len(weights) else 0.0
        for at in range(start, stop):
            value = values[uint64(at)]
            weighted = weights[uint64(rows[uint64(at)])] * (value - shift[j])
            total, squares = total + weighted, squares + weighted * (value - shift[j])
            low, high = min(low, value), max(high, value)
        out[0, j], out[1, j], out[2, j], out[3, j] = total, squares, low, high
