"""Products and moments of compressed rows or columns, at the cost of the stored entries.

Each kernel gathers along a line, so threads that split the lines write to nothing in common.
"""

from typing import Any

from numba import uint64

from streamsketch._base.types import Array
from streamsketch._linalg.kernels.compile import helper, kernel
from streamsketch._linalg.kernels.simd import address_of, loader_of_bytes, pointer, prefetch, store

# Where each line starts, and each entry's index and value.
Entries = tuple[Array, Array, Array]

# Entries point at rows all over a dense matrix, which are fetched this many entries early.
_AHEAD = 12


def _gatherer(n_bytes: int) -> Any:
    load = loader_of_bytes(n_bytes)

    @helper
    def gather(entries: Entries, line: int, matrix: Array, lane: int, out: Array) -> int:
        """Add the columns from `lane` on, two vectors a walk, and give the first that is left.

        The second vector may overlap the first, which saves a walk for the last few columns.
        """
        starts, indices, values = entries
        size, end, lanes = matrix.shape[1], len(indices) - 1, n_bytes // out.itemsize
        while size - lane > lanes:
            other = min(lane + lanes, size - lanes)
            low, high = load(out, line * size + lane), load(out, line * size + other)
            for at in range(starts[line], starts[line + 1]):
                if lane == 0:
                    later = address_of(matrix, indices[uint64(min(at + _AHEAD, end))] * size)
                    for distance in range(0, size * matrix.itemsize, 64):
                        prefetch(later + distance)
                row, value = indices[uint64(at)] * size, values[uint64(at)]
                low = low + load(matrix, row + lane) * value
                high = high + load(matrix, row + other) * value
            store(out, line * size + lane, low)
            store(out, line * size + other, high)
            lane = other + lanes
        return lane

    return gather


_gather_128, _gather_64, _gather_32, _gather_16 = map(_gatherer, (128, 64, 32, 16))


@kernel
def times_dense(entries: Entries, first: int, last: int, matrix: Array, out: Array) -> None:
    """Add lines `first` to `last` of X·matrix to those of `out`."""
    starts, indices, values = entries
    size = out.shape[1]
    for line in range(first, last):
        if starts[line] == starts[line + 1]:
            continue
        done = _gather_128(entries, line, matrix, 0, out)
        done = _gather_64(entries, line, matrix, done, out)
        done = _gather_32(entries, line, matrix, done, out)
        done = _gather_16(entries, line, matrix, done, out)
        for lane in range(done, size):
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


@kernel
def gram_rows(
    columns: Entries, first: int, last: int, rows: Entries, weights: Array, out: Array
) -> None:
    """Add rows `first` to `last` of the lower triangle of XᵀWX, given X both ways."""
    (column_starts, row_of, column_values), (starts, column_of, values) = columns, rows
    for j in range(first, last):
        line = out[j]
        for entry in range(column_starts[j], column_starts[j + 1]):
            row = uint64(row_of[uint64(entry)])
            factor = weights[row] * column_values[uint64(entry)]
            for at in range(starts[row], starts[row + uint64(1)]):
                if column_of[uint64(at)] > j:
                    break
                line[uint64(column_of[uint64(at)])] += factor * values[uint64(at)]
