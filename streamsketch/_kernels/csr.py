"""Products and moments of compressed sparse rows, at the cost of the stored entries."""

from streamsketch._kernels.compile import helper, kernel
from streamsketch._kernels.simd import accumulate, address_of, load_eight, pointer, prefetch
from streamsketch._types import Array

Entries = tuple[Array, Array, Array]
# Entries point at rows all over a dense matrix, which are fetched this many entries early.
_AHEAD = 8


@helper
def _add_row(out: Array, to: int, matrix: Array, row: int, value: float) -> None:
    size = out.shape[1]
    for k in range(0, size & -8, 8):
        accumulate(out, to * size + k, load_eight(matrix, row * size + k) * value)
    target, source = (
        pointer(address_of(out, to * size), out),
        pointer(address_of(matrix, row * size), out),
    )
    for k in range(size & -8, size):
        target[k] += value * source[k]


@helper
def _fetch_row(matrix: Array, row: int) -> None:
    for k in range(0, matrix.shape[1], 8):
        prefetch(address_of(matrix, row * matrix.shape[1] + k))


@kernel
def times_dense(entries: Entries, first: int, last: int, operator: Array, out: Array) -> None:
    """Add rows `first` to `last` of X·operator to those of `out`."""
    starts, columns, values = entries
    for i in range(first, last):
        for at in range(starts[i], starts[i + 1]):
            _fetch_row(operator, columns[min(at + _AHEAD, len(columns) - 1)])
            _add_row(out, i, operator, columns[at], values[at])


@kernel
def times_scatter(
    entries: Entries, first: int, last: int, targets: Array, signs: Array, out: Array
) -> None:
    starts, columns, values = entries
    for i in range(first, last):
        for at in range(starts[i], starts[i + 1]):
            j = columns[at]
            for z in range(targets.shape[1]):
                out[i, targets[j, z]] += values[at] * signs[j, z]


@kernel
def sweep_columns(
    entries: Entries,
    span: tuple[int, int],
    shift: Array,
    weights: Array,
    measures: Array,
    dense: tuple[Array, Array],
    sparse: tuple[Array, Array, Array],
) -> None:
    """For the columns in `span`, add the stored entries' moments, Xᵀ·basis and scatter·X.

    `measures` is d × 4: sums, squares, minima and maxima. Threads split the columns, so none needs
    a result of its own.
    """
    starts, columns, values = entries
    basis, product = dense
    targets, signs, embedded = sparse
    for i in range(len(weights)):
        for at in range(starts[i], starts[i + 1]):
            j = columns[at]
            later = columns[min(at + _AHEAD, len(columns) - 1)]
            if span[0] <= later < span[1]:
                _fetch_row(product, later)
            if not span[0] <= j < span[1]:
                continue
            value = values[at] - shift[j]
            measures[j, 0] += weights[i] * value
            measures[j, 1] += weights[i] * value * value
            measures[j, 2] = min(measures[j, 2], values[at])
            measures[j, 3] = max(measures[j, 3], values[at])
            _add_row(product, j, basis, i, value)
            for z in range(targets.shape[1]):
                embedded[targets[i, z], j] += value * signs[i, z]
